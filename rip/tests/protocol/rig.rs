//! The router under test. It is host 1 on each of three links, `eth1` to `eth3`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use ripwire_rip::*;

use crate::packets::{RESPONSE, Rte, decode, encode};

pub const UNIX_START: u64 = 1_800_000_000;

pub fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn metric(value: u32) -> Metric {
    Metric::new(value).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ip {
    V4,
    V6,
}

impl Ip {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    /// A router on one of the links.
    pub fn host(self, interface: u32, host: u8) -> NextHop {
        let address = self.pick(
            format!("10.0.{interface}.{host}"),
            format!("fe80::{interface}:{host}"),
        );
        NextHop {
            interface,
            address: ip(&address),
        }
    }

    pub fn connected(self, link: u32) -> IpNet {
        net(&self.pick(format!("10.0.{link}.0/24"), format!("fd00:{link}::/64")))
    }

    /// A network somewhere else, inside [`Self::all_far`].
    pub fn far(self, number: u32) -> IpNet {
        let [.., high, low] = number.to_be_bytes();
        net(&self.pick(
            format!("10.{}.{low}.0/24", 128 + high),
            format!("fd80:{number:x}::/48"),
        ))
    }

    pub fn all_far(self) -> IpNet {
        net(self.pick("10.128.0.0/9", "fd80::/16"))
    }

    pub fn everything(self) -> IpNet {
        net(self.pick("0.0.0.0/0", "::/0"))
    }

    pub fn version(self) -> u8 {
        self.pick(2, 1)
    }

    fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }
}

pub fn links(own_host: u8) -> Vec<Link> {
    let link = |index| Link {
        index,
        name: format!("eth{index}"),
        up: true,
        mtu: 1500,
        multicast: true,
        addresses: [
            format!("10.0.{index}.{own_host}/24"),
            format!("fe80::{index}:{own_host}/64"),
            format!("fd00:{index}::{own_host}/64"),
        ]
        .map(|address| net(&address).into())
        .into(),
    };
    (1..=3).map(link).collect()
}

pub fn config() -> Config {
    let interfaces = links(1)
        .into_iter()
        .map(|link| InterfaceConfig::new(link.name));
    Config {
        interfaces: interfaces.collect(),
        ..Config::default()
    }
}

/// An update as a neighbour sends it.
pub fn datagram(from: NextHop, payload: &[u8]) -> Datagram<'_> {
    let family = Ip::of(from.address);
    Datagram {
        interface: from.interface,
        source: SocketAddr::new(from.address, family.pick(RIP_PORT, RIPNG_PORT)),
        destination: family.pick(RIP_GROUP.into(), RIPNG_GROUP.into()),
        hop_limit: 255,
        payload,
    }
}

#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Duration,
    pub transmit: Transmit,
}

impl Sent {
    pub fn is_on(&self, family: Ip, link: u32) -> bool {
        self.transmit.interface == link && Ip::of(self.transmit.source) == family
    }

    pub fn command(&self) -> u8 {
        self.transmit.payload[0]
    }

    pub fn entries(&self) -> Vec<Rte> {
        decode(&self.transmit.payload, self.transmit.source.is_ipv6())
    }
}

pub struct Rig {
    pub router: Router,
    pub uptime: Duration,
    pub links: Vec<Link>,
    pub sent: Vec<Sent>,
    pub kernel: BTreeMap<IpNet, Forwarding>,
    pub kernel_metrics: BTreeMap<IpNet, Option<u32>>,
    pub events: Vec<Event>,
}

impl Rig {
    /// A router that has only just sent its first packets.
    pub fn starting(config: Config, links: Vec<Link>) -> Self {
        let now = Now {
            uptime: Duration::ZERO,
            unix_time: UNIX_START,
        };
        let mut rig = Self {
            router: Router::new(config, now, 1),
            uptime: now.uptime,
            links,
            sent: Vec::new(),
            kernel: BTreeMap::new(),
            kernel_metrics: BTreeMap::new(),
            events: Vec::new(),
        };
        rig.change_links(|_| {});
        rig
    }

    /// A router that is past its start, and has no periodic update to send for 20 s.
    pub fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config = config();
        adjust(&mut config);
        let mut rig = Self::starting(config, links(1));
        rig.wait(1.0);
        rig.sent.clear();
        rig
    }

    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn now(&self) -> Now {
        Now {
            uptime: self.uptime,
            unix_time: UNIX_START + self.uptime.as_secs(),
        }
    }

    /// Gives the router an input, and takes its output.
    pub fn act(&mut self, input: impl FnOnce(&mut Router, Now)) {
        let (now, at) = (self.now(), self.uptime);
        input(&mut self.router, now);
        while let Some(transmit) = self.router.poll_transmit(now) {
            self.sent.push(Sent { at, transmit });
        }
        while let Some(RouteChange {
            prefix,
            forwarding,
            kernel_metric,
        }) = self.router.poll_route_change()
        {
            self.kernel_metrics.insert(prefix, kernel_metric);
            match forwarding {
                Some(forwarding) => self.kernel.insert(prefix, forwarding),
                None => self.kernel.remove(&prefix),
            };
        }
        self.events
            .extend(std::iter::from_fn(|| self.router.poll_event()));
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.uptime + Duration::from_secs_f64(seconds);
        while let Some(due) = self.router.poll_timeout().filter(|&due| due <= end) {
            self.uptime = self.uptime.max(due);
            self.act(Router::handle_timeout);
        }
        self.uptime = end;
    }

    pub fn change_links(&mut self, change: impl FnOnce(&mut Vec<Link>)) {
        change(&mut self.links);
        let links = self.links.clone();
        self.act(|router, now| router.set_links(now, links));
    }

    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Config)) {
        let mut config = self.router.config().clone();
        change(&mut config);
        self.act(|router, now| router.reconfigure(now, config));
    }

    pub fn receive(&mut self, datagram: Datagram<'_>) {
        self.act(|router, now| router.handle_datagram(now, datagram));
    }

    pub fn hear(&mut self, from: NextHop, entries: &[Rte]) {
        for entries in entries.chunks(25) {
            let packet = encode(RESPONSE, Ip::of(from.address).version(), entries);
            self.receive(datagram(from, &packet));
        }
    }

    pub fn route(&self, prefix: IpNet) -> Option<RouteReport> {
        self.router
            .routes(self.now(), None)
            .find(|route| route.prefix == prefix)
    }

    pub fn metric(&self, prefix: IpNet) -> Option<u8> {
        self.route(prefix).map(|route| route.metric.get())
    }

    /// The next hops that the kernel has been given.
    pub fn via(&self, prefix: IpNet) -> Vec<NextHop> {
        match self.kernel.get(&prefix) {
            Some(Forwarding::Via(next_hops)) => next_hops.clone(),
            _ => Vec::new(),
        }
    }

    pub fn sent_on(&self, family: Ip, link: u32, command: u8) -> Vec<Sent> {
        let sent = self
            .sent
            .iter()
            .filter(|it| it.is_on(family, link) && it.command() == command);
        sent.cloned().collect()
    }

    /// The last word about each prefix on a link.
    pub fn told(&self, family: Ip, link: u32) -> BTreeMap<IpNet, Rte> {
        let updates = self.sent_on(family, link, RESPONSE);
        updates
            .iter()
            .flat_map(Sent::entries)
            .map(|entry| (entry.prefix, entry))
            .collect()
    }

    /// The last entry for a prefix that reached one router, by unicast or multicast.
    pub fn heard_by(&self, router: NextHop, prefix: IpNet) -> Option<Rte> {
        let updates = self.sent_on(Ip::of(router.address), router.interface, RESPONSE);
        let arrived = updates.iter().filter(|it| {
            let destination = it.transmit.destination.ip();
            destination.is_multicast() || destination == router.address
        });
        (arrived.flat_map(Sent::entries)).rfind(|entry| entry.prefix == prefix)
    }

    pub fn told_metric(&self, family: Ip, link: u32, prefix: IpNet) -> Option<u8> {
        self.told(family, link)
            .get(&prefix)
            .map(|entry| entry.metric)
    }

    /// Waits until `sent` holds a periodic update for each link, and nothing earlier.
    pub fn wait_for_update(&mut self) {
        self.wait(6.0);
        self.sent.clear();
        self.wait(36.0);
    }

    /// How many packets and entries were ignored for each reason, on all links.
    pub fn ignored(&self) -> BTreeMap<Reason, u64> {
        let mut all = BTreeMap::new();
        for interface in self.router.interfaces() {
            let Ignored {
                ignored_packets,
                ignored_entries,
            } = interface.counters.ignored;
            for (reason, count) in ignored_packets.into_iter().chain(ignored_entries) {
                *all.entry(reason).or_default() += count;
            }
        }
        all
    }

    #[track_caller]
    pub fn assert_ignores(&mut self, datagram: Datagram<'_>, reason: Reason) {
        let (mut expected, kernel) = (self.ignored(), self.kernel.clone());
        *expected.entry(reason).or_default() += 1;
        self.receive(datagram);
        assert_eq!(self.ignored(), expected);
        assert_eq!(self.kernel, kernel);
    }
}
