//! One socket for each link and family that speaks RIP. A flood on one link thus fills no other
//! link's buffer, and the links that ripwire leaves alone stay free for another daemon.

use std::collections::{BTreeMap, HashMap};
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use linux::udp::{MAX_DATAGRAM, Received, Socket};
use rip::{Datagram, InterfaceConfig, Transmit, TtlSecurity};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tracing::{info, warn};

use super::obstacles::is_usable;
use crate::kernel;

/// BIRD and FRR send a table in one burst. Doubled by the kernel, this holds 250,000 routes.
const RECEIVE_BUFFER: usize = 8 << 20;
/// Answers that wait for an address to resolve count against this, and must not crowd out updates.
const SEND_BUFFER: usize = 2 << 20;
const DATAGRAMS_PER_TURN: usize = 32;
const RETRY: Duration = Duration::from_secs(1);
/// How long after its last packet a socket closes when its interface no longer speaks RIP.
const LINGER: Duration = Duration::from_secs(2);

pub type Shared = Arc<AsyncFd<Socket>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub link: u32,
    pub ipv6: bool,
}

impl Endpoint {
    pub fn new(link: u32, address: IpAddr) -> Self {
        let ipv6 = address.is_ipv6();
        Self { link, ipv6 }
    }

    pub fn port(self) -> u16 {
        if self.ipv6 {
            rip::RIPNG_PORT
        } else {
            rip::RIP_PORT
        }
    }
}

/// What went wrong beneath the protocol on one interface.
#[derive(Debug, Default, Clone, Copy)]
pub struct Faults {
    pub send_errors: u64,
    pub receive_overruns: u64,
}

/// What an interface's configuration says about a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Options {
    port: u16,
    group: IpAddr,
    dscp: u8,
    priority: u32,
    multicast_ttl: u8,
}

impl Options {
    fn new(config: &InterfaceConfig, ipv6: bool) -> Self {
        Self {
            port: config.port(ipv6),
            group: config.group(ipv6),
            dscp: config.dscp,
            priority: config.priority,
            multicast_ttl: match config.ttl_security {
                TtlSecurity::Off => 1,
                TtlSecurity::SendOnly | TtlSecurity::On => u8::MAX,
            },
        }
    }

    fn apply(self, endpoint: Endpoint, socket: &Socket) -> io::Result<()> {
        if !endpoint.ipv6 {
            socket.set_multicast_ttl(self.multicast_ttl)?;
        }
        socket.set_class(self.dscp, self.priority)
    }
}

struct Open {
    socket: Shared,
    options: Options,
    overruns: u32,
    /// Set once it is kept only to send the last withdrawals.
    closes_at: Option<Duration>,
}

#[derive(Default)]
pub struct Sockets {
    wanted: BTreeMap<Endpoint, Options>,
    open: BTreeMap<Endpoint, Open>,
    failed: BTreeMap<Endpoint, String>,
    retry_at: Duration,
    names: HashMap<u32, String>,
    /// By name, so that they outlive a link.
    faults: HashMap<String, Faults>,
    buffer: Vec<u8>,
}

impl Sockets {
    /// Opens and closes sockets to suit the configuration and the links.
    pub fn arrange(&mut self, config: &rip::Config, links: &[kernel::Interface], now: Duration) {
        let running = || links.iter().filter(|each| is_usable(&each.link, links));
        self.names = running()
            .map(|each| (each.link.index, each.link.name.clone()))
            .collect();
        let mut wanted = BTreeMap::new();
        for kernel::Interface { link, addresses } in running() {
            if let Some(config) = config.interfaces.iter().find(|each| each.name == link.name) {
                let endpoints = addresses
                    .iter()
                    .filter(|it| config.covers(it.local))
                    .map(|it| Endpoint::new(link.index, it.local));
                let spoken = endpoints.filter(|endpoint| speaks(config, endpoint.ipv6));
                wanted.extend(spoken.map(|it| (it, Options::new(config, it.ipv6))));
            }
        }
        self.open.retain(|endpoint, open| {
            let unwanted = !wanted.contains_key(endpoint);
            open.closes_at = unwanted.then(|| open.closes_at.unwrap_or(now + LINGER));
            let new = wanted.get(endpoint).copied().unwrap_or(open.options);
            let old = std::mem::replace(&mut open.options, new);
            let is_adapted = || {
                (old.port, old.group) == (new.port, new.group)
                    && new.apply(*endpoint, open.socket.get_ref()).is_ok()
            };
            self.names.contains_key(&endpoint.link) && (old == new || is_adapted())
        });
        self.failed
            .retain(|endpoint, _| wanted.contains_key(endpoint));
        self.wanted = wanted.clone();
        for endpoint in wanted.into_keys() {
            if !self.open.contains_key(&endpoint) && !self.failed.contains_key(&endpoint) {
                self.try_open(endpoint, now);
            }
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let retry = (!self.failed.is_empty()).then_some(self.retry_at);
        let closings = self.open.values().filter_map(|open| open.closes_at);
        closings.chain(retry).min()
    }

    /// Returns the endpoints that have opened at last.
    pub fn handle_timeout(&mut self, now: Duration) -> Vec<Endpoint> {
        self.open
            .retain(|_, open| open.closes_at.is_none_or(|at| now < at));
        let due = self.failed.keys().filter(|_| now >= self.retry_at);
        let mut retried = Vec::from_iter(due.copied());
        retried.retain(|&endpoint| {
            self.try_open(endpoint, now);
            self.open.contains_key(&endpoint)
        });
        retried
    }

    fn try_open(&mut self, endpoint: Endpoint, now: Duration) {
        let Some(&options) = self.wanted.get(&endpoint) else {
            return;
        };
        let (interface, port) = (self.name(endpoint.link).to_owned(), options.port);
        match open(endpoint, options) {
            Ok(socket) => {
                if self.failed.remove(&endpoint).is_some() {
                    info!(interface, "UDP port {port} is open now");
                }
                let (overruns, closes_at) = (0, None);
                self.open.insert(
                    endpoint,
                    Open {
                        socket,
                        options,
                        overruns,
                        closes_at,
                    },
                );
            }
            Err(error) => {
                let message = why_not_open(port, "RIP", &error);
                if self.failed.get(&endpoint) != Some(&message) {
                    warn!(interface, "{message}; trying again every second");
                }
                self.failed.insert(endpoint, message);
                self.retry_at = now + RETRY;
            }
        }
    }

    /// Waits until some socket may have a datagram.
    pub async fn readable(&self) {
        poll_fn(|context| {
            let mut sockets = self.open.values();
            if sockets.any(|open| open.socket.poll_read_ready(context).is_ready()) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// Delivers a few datagrams from each socket that has any.
    pub fn receive(&mut self, mut deliver: impl FnMut(Datagram<'_>)) {
        self.buffer.resize(MAX_DATAGRAM, 0);
        for (endpoint, open) in &mut self.open {
            let overruns_before = open.overruns;
            for _ in 0..DATAGRAMS_PER_TURN {
                let receive = |socket: &Socket| socket.receive(&mut self.buffer);
                let Ok(received) = open.socket.try_io(Interest::READABLE, receive) else {
                    break;
                };
                open.overruns = received.overruns;
                deliver(datagram(received, &self.buffer));
            }
            if let overruns @ 1.. = open.overruns.wrapping_sub(overruns_before)
                && let Some(name) = self.names.get(&endpoint.link)
            {
                let faults = self.faults.entry(name.clone()).or_default();
                faults.receive_overruns += u64::from(overruns);
            }
        }
    }

    /// A packet that finds no room is lost, as it might be on the wire; RIP repeats itself.
    pub fn send(&mut self, packet: &Transmit, now: Duration) -> io::Result<()> {
        // Without a socket, the link is down or the failure to open one has been logged.
        let Some(open) = self
            .open
            .get_mut(&Endpoint::new(packet.interface, packet.source))
        else {
            return Ok(());
        };
        open.closes_at = open.closes_at.map(|_| now + LINGER);
        let socket = open.socket.get_ref();
        let outcome = if packet.on_link {
            socket.send_on_link(&packet.payload, packet.source, packet.destination)
        } else {
            socket.send(&packet.payload, Some(packet.source), packet.destination)
        };
        if outcome.is_err() {
            let name = self.name(packet.interface).to_owned();
            self.faults.entry(name).or_default().send_errors += 1;
        }
        outcome
    }

    /// The socket of an endpoint, for a query to send through.
    pub fn share(&self, endpoint: Endpoint) -> Option<Shared> {
        let open = self.open.get(&endpoint)?;
        open.closes_at.is_none().then(|| open.socket.clone())
    }

    /// Why a socket of this link is not open.
    pub fn failure(&self, link: u32) -> Option<&str> {
        let mut failed = self.failed.iter();
        failed.find_map(|(endpoint, message)| (endpoint.link == link).then_some(message.as_str()))
    }

    pub fn faults(&self, interface: &str) -> Faults {
        self.faults.get(interface).copied().unwrap_or_default()
    }

    fn name(&self, link: u32) -> &str {
        self.names.get(&link).map_or("", String::as_str)
    }
}

pub fn why_not_open(port: u16, protocol: &str, error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::AddrInUse {
        format!("another program, perhaps a {protocol} daemon, has UDP port {port}")
    } else {
        format!("cannot open UDP port {port}: {error}")
    }
}

fn speaks(config: &InterfaceConfig, ipv6: bool) -> bool {
    !config.passive
        && if ipv6 {
            config.ripng
        } else {
            config.speaks_ipv4()
        }
}

fn open(endpoint: Endpoint, options: Options) -> io::Result<Shared> {
    let socket = bind(endpoint.ipv6, Some(endpoint.link), options.port)?;
    options.apply(endpoint, socket.get_ref())?;
    socket.get_ref().join(options.group)?;
    Ok(socket)
}

pub fn bind(ipv6: bool, link: Option<u32>, port: u16) -> io::Result<Shared> {
    let socket = Socket::new(ipv6, link)?;
    socket.set_buffers(RECEIVE_BUFFER, SEND_BUFFER)?;
    socket.bind(port)?;
    #[allow(unsafe_code)]
    // SAFETY: a `Socket` owns one descriptor, which it neither closes nor replaces while it lives.
    let watched = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) };
    Ok(Arc::new(watched?))
}

pub fn datagram(received: Received, buffer: &[u8]) -> Datagram<'_> {
    Datagram {
        interface: received.link,
        source: received.source,
        destination: received.destination,
        hop_limit: received.hop_limit,
        payload: &buffer[..received.length],
    }
}
