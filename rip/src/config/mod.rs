//! Everything that an administrator can set.

mod bfd;
mod filter;
mod key;
mod refusal;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::{NonZeroU8, NonZeroU32};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use self::bfd::{BfdAlgorithm, BfdConfig, BfdKey};
pub use self::filter::{Attributes, Filter, NewNextHop, Offset, Passed, Rewrite, Rule, Subject};
pub use self::key::{Algorithm, Key, Lifetime, Secret};
pub use self::refusal::Refusal;
use crate::family::can_hold_routers;
use crate::{ConfigError, Metric, RIP_GROUP, RIP_PORT, RIPNG_GROUP, RIPNG_PORT};

const LONGEST_TIMER: Duration = Duration::from_secs(24 * 60 * 60);
/// RIP's administrative distance on other routers.
pub const DEFAULT_KERNEL_METRIC: u32 = 120;
/// RFC 2453's 512 bytes, with the headers of UDP and IP.
pub const DEFAULT_RIP_MTU: u16 = 540;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub timers: Timers,
    pub limits: Limits,
    pub redistribute: Vec<Redistribute>,
    /// Announced whatever the kernel's FIB holds, and not installed.
    /// A prefix of length 0 originates the default route.
    pub routes: Vec<StaticRoute>,
    /// Who may send requests from off the link.
    pub allow_queries_from: Vec<IpNet>,
    /// That of the routes for which no import filter states one.
    pub kernel_metric: Option<u32>,
    pub interfaces: Vec<InterfaceConfig>,
}

impl Config {
    pub fn timers_of<'a>(&'a self, interface: &'a InterfaceConfig) -> &'a Timers {
        interface.timers.as_ref().unwrap_or(&self.timers)
    }

    /// One timer on each interface that speaks or, if none does, the router's own.
    pub fn each_timer(&self, timer: fn(&Timers) -> Duration) -> RangeInclusive<Duration> {
        let speaking = self.interfaces.iter().filter(|it| !it.passive);
        let all = speaking.map(|it| timer(self.timers_of(it)));
        let own = timer(&self.timers);
        all.clone().min().unwrap_or(own)..=all.max().unwrap_or(own)
    }

    /// The prefixes that announced routes depend on.
    pub fn watched(&self) -> impl Iterator<Item = IpNet> {
        let defaults = self.interfaces.iter().flat_map(|it| &it.default_routes);
        (self.routes.iter().chain(defaults)).flat_map(|route| route.when.iter().copied())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timers {
    pub update_interval: Duration,
    pub timeout: Duration,
    pub garbage_collection: Duration,
    /// The pause after a triggered update is drawn from this range.
    pub trigger_delay: RangeInclusive<Duration>,
    /// How many triggered updates may go out during pauses. The RFCs allow none.
    pub trigger_burst: u8,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            update_interval: Duration::from_secs(30),
            timeout: Duration::from_secs(180),
            garbage_collection: Duration::from_secs(120),
            trigger_delay: Duration::from_secs(1)..=Duration::from_secs(5),
            trigger_burst: 6,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Learned prefixes, both families together.
    pub max_routes: usize,
    pub max_routes_per_neighbor: usize,
    /// ECMP next hops for one prefix.
    pub max_paths: NonZeroU8,
    /// Routes sent per second on each link. Without it the pace follows the RIB's size.
    pub send_rate: Option<NonZeroU32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_routes: 500_000,
            max_routes_per_neighbor: 250_000,
            max_paths: const { NonZeroU8::new(16).unwrap() },
            send_rate: None,
        }
    }
}

/// A source of routes from outside RIP, and what they are announced with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redistribute {
    /// [`Self::CONNECTED`], `static`, or the name of a kernel routing protocol.
    pub source: String,
    pub metric: Metric,
    pub tag: u16,
    pub filter: Filter,
}

impl Redistribute {
    /// The networks of the interfaces that the configuration does not list.
    pub const CONNECTED: &str = "connected";

    pub fn new(source: impl Into<String>) -> Self {
        Self {
            source: source.into(),
            metric: Metric::ONE,
            tag: 0,
            filter: Filter::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub prefix: IpNet,
    pub metric: Metric,
    pub tag: u16,
    /// If any are given, it is announced only while one of these has a route.
    pub when: Vec<IpNet>,
}

impl StaticRoute {
    pub fn new(prefix: IpNet) -> Self {
        Self {
            prefix,
            metric: Metric::ONE,
            tag: 0,
            when: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceConfig {
    pub name: String,
    pub cost: Metric,
    /// Announce its networks elsewhere, but speak no RIP on it.
    pub passive: bool,
    /// For IPv4 only, as is `receive`.
    pub send: SendMode,
    /// Without it: both versions, or version 2 alone once there are keys.
    pub receive: Option<ReceiveMode>,
    pub ripng: bool,
    /// Send no RIPng.
    pub ripng_listens_only: bool,
    /// When given, only the link's addresses inside these take part.
    pub networks: Option<Vec<IpNet>>,
    /// In place of the router's.
    pub timers: Option<Timers>,
    pub rip_port: u16,
    pub ripng_port: u16,
    pub rip_group: Ipv4Addr,
    pub ripng_group: Ipv6Addr,
    /// The largest IP packet of RIPv2.
    pub rip_mtu: u16,
    /// For IPv4 only: RIPng always has it.
    pub ttl_security: TtlSecurity,
    /// Refuse version 1 packets whose reserved fields are not zero.
    pub check_zero: bool,
    /// Of the packets that are sent.
    pub dscp: u8,
    /// Of those packets in the kernel's queues.
    pub priority: u32,
    /// IPv4 addresses that are reached directly on this link, although in none of its subnets.
    pub onlink: Vec<IpNet>,
    /// Announced here alone, in place of the RIB's. Each has a prefix of length 0.
    pub default_routes: Vec<StaticRoute>,
    /// RIPng packets fill the link's MTU only up to this: FRR cuts a much larger one short.
    pub ripng_mtu: u16,
    pub split_horizon: SplitHorizon,
    pub import: Filter,
    pub export: Filter,
    /// Each is announced here in place of the routes inside it.
    pub summaries: Vec<IpNet>,
    /// When given, only these routers are listened to.
    pub accept_from: Option<Vec<IpNet>>,
    /// Routers that get each update by unicast.
    pub neighbors: Vec<IpAddr>,
    /// Send updates to `neighbors` alone, and none to the whole link.
    pub unicast_only: bool,
    /// For IPv4 only: RIPng leaves security to IPsec.
    pub keys: Vec<Key>,
    /// RFC 2091: acknowledged changes in place of periodic updates.
    pub demand_circuit: bool,
    pub bfd: Option<BfdConfig>,
}

impl InterfaceConfig {
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            cost: Metric::ONE,
            passive: false,
            send: SendMode::default(),
            receive: None,
            ripng: true,
            ripng_listens_only: false,
            networks: None,
            timers: None,
            rip_port: RIP_PORT,
            ripng_port: RIPNG_PORT,
            rip_group: RIP_GROUP,
            ripng_group: RIPNG_GROUP,
            rip_mtu: DEFAULT_RIP_MTU,
            ttl_security: TtlSecurity::Off,
            check_zero: true,
            // Network control (RFC 4594 section 3.2).
            dscp: 48,
            priority: 6,
            onlink: Vec::new(),
            default_routes: Vec::new(),
            ripng_mtu: 1500,
            split_horizon: SplitHorizon::default(),
            import: Filter::default(),
            export: Filter::default(),
            summaries: Vec::new(),
            accept_from: None,
            neighbors: Vec::new(),
            unicast_only: false,
            keys: Vec::new(),
            demand_circuit: false,
            bfd: None,
        }
    }

    /// The receive switch in force.
    pub fn receive_mode(&self) -> ReceiveMode {
        match self.receive {
            Some(mode) => mode,
            None if self.keys.is_empty() => ReceiveMode::Both,
            None => ReceiveMode::V2,
        }
    }

    pub fn port(&self, ipv6: bool) -> u16 {
        if ipv6 { self.ripng_port } else { self.rip_port }
    }

    pub fn group(&self, ipv6: bool) -> IpAddr {
        match ipv6 {
            true => self.ripng_group.into(),
            false => self.rip_group.into(),
        }
    }

    /// Whether one of the link's own addresses takes part.
    pub fn covers(&self, own: IpAddr) -> bool {
        (self.networks.as_ref()).is_none_or(|networks| networks.iter().any(|it| it.contains(&own)))
    }

    pub fn is_onlink(&self, address: IpAddr) -> bool {
        address.is_ipv4()
            && can_hold_routers(address.into())
            && self.onlink.iter().any(|it| it.contains(&address))
    }

    pub fn speaks_ipv4(&self) -> bool {
        self.send != SendMode::None || self.receive_mode() != ReceiveMode::None
    }

    /// The mode in force. On a demand circuit nothing would end a loop by timing out, so RFC 2091
    /// allows none without split horizon.
    pub fn split_horizon_mode(&self) -> SplitHorizon {
        match self.split_horizon {
            SplitHorizon::None if self.demand_circuit => SplitHorizon::Poison,
            mode => mode,
        }
    }

    /// Finds settings that contradict each other.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let sends_version_1 = matches!(self.send, SendMode::V1 | SendMode::Both);
        if sends_version_1 && !self.keys.is_empty() {
            return Err(ConfigError::KeysWithVersion1);
        }
        if self.unicast_only && self.neighbors.is_empty() {
            return Err(ConfigError::NoNeighbors);
        }
        let one_way = (self.send == SendMode::None) != (self.receive == Some(ReceiveMode::None));
        let version_1 = sends_version_1 || self.receive == Some(ReceiveMode::V1);
        if self.demand_circuit && (one_way || version_1 || self.ripng_listens_only) {
            return Err(ConfigError::DemandCircuitSwitches);
        }
        for (position, key) in self.keys.iter().enumerate() {
            key.validate()?;
            if self.keys[..position].iter().any(|other| other.id == key.id) {
                return Err(ConfigError::DuplicateKey(key.id));
            }
        }
        Ok(())
    }
}

/// The compatibility switch of RFC 1723 section 4.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SendMode {
    V1,
    /// Version 2 by broadcast, with only the routes that version 1 can express.
    V1Compatible,
    #[default]
    V2,
    None,
    /// Version 2 by broadcast, with every route.
    V2Broadcast,
    /// Version 2 by multicast, and version 1 by broadcast.
    Both,
}

/// RFC 5082: a packet that arrives with a TTL of 255 has crossed no router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TtlSecurity {
    Off,
    SendOnly,
    On,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReceiveMode {
    V1,
    V2,
    Both,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SplitHorizon {
    #[default]
    Poison,
    Simple,
    None,
}

impl Timers {
    pub fn validate(&self) -> Result<(), ConfigError> {
        let in_range = |timer| (Duration::from_millis(10)..=LONGEST_TIMER).contains(&timer);
        for (name, timer) in [
            ("update_interval", self.update_interval),
            ("timeout", self.timeout),
            ("garbage_collection", self.garbage_collection),
        ] {
            if !in_range(timer) {
                return Err(ConfigError::Timer(name));
            }
        }
        if self.timeout <= self.update_interval {
            return Err(ConfigError::TimeoutTooShort);
        }
        if self.trigger_delay.is_empty() || *self.trigger_delay.end() > LONGEST_TIMER {
            return Err(ConfigError::TriggerDelay);
        }
        Ok(())
    }
}
