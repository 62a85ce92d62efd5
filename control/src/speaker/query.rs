//! Asks another router for its table.
//!
//! A neighbour is asked from the RIP port where that is possible, since BIRD answers no other.
//! Nor does BIRD answer about single prefixes, so after a silence they are looked up in its whole
//! table.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use linux::udp::{MAX_DATAGRAM, Socket};
use mirror::TableId;
use rip::{Datagram, Entry, Metric, Router};
use tokio::io::Interest;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::report::Query;
use super::sockets::{self, Endpoint, Shared, Sockets};
use super::{Error, Settings, now, translate};
use crate::kernel;
use crate::vrf::{self, Vrf};

const RETRY: Duration = Duration::from_millis(500);
/// Nothing marks the end of an answer but a silence this long.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const MOST_ROUTES: usize = 2_000_000;
const QUEUED_PACKETS: usize = 16_384;
const RESPONSE: u8 = 2;

/// Asks without a control process, with the keys that `settings` has for the router's link.
pub async fn query_alone(settings: Option<&Settings>, query: Query) -> Result<Vec<Entry>, Error> {
    let links = kernel::read_interfaces()?;
    let vrf = Vrf::meant(query.vrf.as_deref(), query.interface.as_deref(), &links)?;
    let table = vrf.map_or(TableId::MAIN, |it| it.table);
    let config = settings.map(|it| it.in_vrf(table, &links).rip);
    let links = vrf::members(table, &links);
    let mut router = Router::new(config.unwrap_or_default(), now(), 0);
    router.set_links(now(), translate::links(&links));
    let (inquiry, _) = Inquiry::new(query, table, &router, &links, &Sockets::default())?;
    inquiry.run().await
}

/// Recognises the answers to a query among all else that reaches a socket.
#[derive(Clone, Copy)]
struct Answerer {
    address: IpAddr,
    link: Option<u32>,
}

impl Answerer {
    fn sent(self, datagram: &Datagram<'_>) -> bool {
        let source = datagram.source.ip();
        // RIPng answers the RIP port from a link-local address, whichever address was asked.
        let alias = self.address.is_ipv6() && !is_link_local(self.address) && is_link_local(source);
        (source == self.address || alias)
            && self.link.is_none_or(|link| link == datagram.interface)
            && !datagram.destination.is_multicast()
            && datagram.payload.first() == Some(&RESPONSE)
    }
}

/// Passes a query its answers from one of the speaker's sockets.
pub struct Tap {
    answerer: Answerer,
    answers: mpsc::Sender<Vec<u8>>,
    /// Answers about named prefixes ignore split horizon, so the router must not learn from them.
    exclusive: bool,
}

impl Tap {
    /// Whether the datagram is the query's alone.
    pub fn takes(&self, datagram: &Datagram<'_>) -> bool {
        self.answerer.sent(datagram)
            && self.answers.try_send(datagram.payload.to_vec()).is_ok()
            && self.exclusive
    }

    pub fn is_in_use(&self) -> bool {
        !self.answers.is_closed()
    }
}

pub struct Inquiry {
    query: Query,
    answerer: Answerer,
    as_asked: rip::Query,
    whole_table: rip::Query,
    source: Option<IpAddr>,
    socket: Shared,
    /// Where the answers come from when the socket is the speaker's.
    tapped: Option<mpsc::Receiver<Vec<u8>>>,
}

impl Inquiry {
    pub fn new(
        mut query: Query,
        table: TableId,
        router: &Router,
        links: &[kernel::Interface],
        sockets: &Sockets,
    ) -> Result<(Self, Option<Tap>), Error> {
        let address = query.router;
        let other_family = |prefix: &&IpNet| prefix.addr().is_ipv6() != address.is_ipv6();
        if let Some(&prefix) = query.prefixes.iter().find(other_family) {
            return Err(Error::OtherFamily(address, prefix));
        }
        query.prefixes = query.prefixes.iter().map(IpNet::trunc).collect();
        let link = link_of(&query, router.config(), links)?;
        let endpoint = link.map(|it| Endpoint::new(it.link.index, address));
        let answerer = Answerer {
            address,
            link: endpoint.map(|it| it.link),
        };
        let (socket, tapped, tap) = match endpoint.and_then(|it| sockets.share(it)) {
            Some(socket) => {
                let (answers, tapped) = mpsc::channel(QUEUED_PACKETS);
                let exclusive = !query.prefixes.is_empty();
                (
                    socket,
                    Some(tapped),
                    Some(Tap {
                        answerer,
                        answers,
                        exclusive,
                    }),
                )
            }
            None => {
                let device = Vrf::with_table(table, links).map(|it| it.index);
                let bind = |port| sockets::bind(address.is_ipv6(), answerer.link.or(device), port);
                let socket = bind(endpoint.map_or(0, Endpoint::port)).or_else(|_| bind(0));
                (
                    socket.map_err(|error| Error::CannotAsk(address, error))?,
                    None,
                    None,
                )
            }
        };
        let mut own = link.iter().flat_map(|it| &it.addresses).map(|it| it.local);
        let inquiry = Self {
            as_asked: router.query(now(), address, &query.prefixes),
            whole_table: router.query(now(), address, &[]),
            source: own.find(|&own| address.is_ipv6() && is_link_local(own)),
            query,
            answerer,
            socket,
            tapped,
        };
        Ok((inquiry, tap))
    }

    pub async fn run(mut self) -> Result<Vec<Entry>, Error> {
        let address = self.query.router;
        let started = Instant::now();
        let give_up = started + Duration::from_millis(self.query.timeout_ms).min(LONGEST_WAIT);
        let mut routes = BTreeMap::new();
        let mut failure = Error::NoAnswer(address);
        let mut answered = false;
        let mut deadline = give_up.min(started + RETRY);
        self.send(&self.as_asked)?;
        loop {
            match timeout_at(deadline, self.receive()).await {
                Ok(payload) => match self.as_asked.read(&payload?) {
                    Ok(entries) => {
                        (answered, deadline) = (true, Instant::now() + QUIET);
                        self.note(entries, &mut routes);
                    }
                    Err(reason) => failure = Error::BadAnswer(address, reason),
                },
                Err(_) if answered => break,
                Err(_) if deadline == give_up => return Err(failure),
                Err(_) => {
                    deadline = give_up.min(deadline + RETRY);
                    self.send(&self.whole_table)?;
                }
            }
            let named = &self.query.prefixes;
            if !named.is_empty() && named.iter().all(|prefix| routes.contains_key(prefix)) {
                break;
            }
            if routes.len() > MOST_ROUTES || started.elapsed() > LONGEST_WAIT {
                return Err(Error::EndlessAnswer(address));
            }
        }
        for &prefix in &self.query.prefixes {
            let metric = Metric::INFINITY;
            routes.entry(prefix).or_insert(Entry {
                prefix,
                metric,
                tag: 0,
                next_hop: None,
            });
        }
        Ok(routes.into_values().collect())
    }

    fn note(&self, entries: Vec<Entry>, routes: &mut BTreeMap<IpNet, Entry>) {
        let named = &self.query.prefixes;
        let wanted = |entry: &Entry| named.is_empty() || named.contains(&entry.prefix);
        routes.extend(entries.into_iter().filter(wanted).map(|it| (it.prefix, it)));
    }

    fn send(&self, question: &rip::Query) -> Result<(), Error> {
        let socket = self.socket.get_ref();
        let send = |request: &Vec<u8>| socket.send(request, self.source, question.destination());
        let sent = question.requests().iter().try_for_each(send);
        sent.map_err(|error| Error::CannotAsk(self.query.router, error))
    }

    async fn receive(&mut self) -> Result<Vec<u8>, Error> {
        match &mut self.tapped {
            Some(tapped) => tapped.recv().await.ok_or(Error::Stopped),
            None => receive_from(self.answerer, &self.socket)
                .await
                .map_err(|error| Error::CannotAsk(self.query.router, error)),
        }
    }
}

async fn receive_from(answerer: Answerer, socket: &Shared) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let receive = |socket: &Socket| socket.receive(&mut buffer);
        let received = socket.async_io(Interest::READABLE, receive).await?;
        let datagram = sockets::datagram(received, &buffer);
        if answerer.sent(&datagram) {
            return Ok(datagram.payload.to_vec());
        }
    }
}

/// The link that the router is on, unless it is further away.
fn link_of<'a>(
    query: &Query,
    config: &rip::Config,
    links: &'a [kernel::Interface],
) -> Result<Option<&'a kernel::Interface>, Error> {
    if let Some(name) = &query.interface {
        let named = links.iter().find(|it| it.link.name == *name);
        return named
            .map(Some)
            .ok_or_else(|| Error::NoSuchInterface(name.clone()));
    }
    let speaks_ripng = |name: &str| {
        let mut configs = config.interfaces.iter();
        configs.any(|it| it.name == name && it.ripng && !it.passive)
    };
    let ambiguous = is_link_local(query.router);
    let mut candidates = links.iter().filter(|it| {
        let on_link = |own: &kernel::Address| own.network.contains(&query.router);
        it.link.is_running()
            && it.addresses.iter().any(on_link)
            && (!ambiguous || speaks_ripng(&it.link.name))
    });
    match (candidates.next(), candidates.next()) {
        (None, _) | (_, Some(_)) if ambiguous => Err(Error::WhichInterface(query.router)),
        (first, _) => Ok(first),
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
