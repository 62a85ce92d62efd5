//! Everything that an administrator can set.

mod filter;
mod key;

use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU32};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use self::filter::{Filter, Offset, Rule};
pub use self::key::{Algorithm, Key, Lifetime, Secret};
use crate::{ConfigError, Metric};

const LONGEST_TIMER: Duration = Duration::from_secs(24 * 60 * 60);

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
    pub interfaces: Vec<InterfaceConfig>,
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
}

impl Redistribute {
    /// The networks of the interfaces that the configuration does not list.
    pub const CONNECTED: &str = "connected";

    pub fn new(source: impl Into<String>) -> Self {
        Self {
            source: source.into(),
            metric: Metric::ONE,
            tag: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub prefix: IpNet,
    pub metric: Metric,
    pub tag: u16,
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
    pub bfd: Option<BfdTimers>,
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
        if self.send == SendMode::V1 && !self.keys.is_empty() {
            return Err(ConfigError::KeysWithVersion1);
        }
        if self.unicast_only && self.neighbors.is_empty() {
            return Err(ConfigError::NoNeighbors);
        }
        let one_way = (self.send == SendMode::None) != (self.receive == Some(ReceiveMode::None));
        let version_1 = self.send == SendMode::V1 || self.receive == Some(ReceiveMode::V1);
        if self.demand_circuit && (one_way || version_1) {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BfdTimers {
    pub interval: Duration,
    pub multiplier: NonZeroU8,
}

impl Default for BfdTimers {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(50),
            multiplier: const { NonZeroU8::new(3).unwrap() },
        }
    }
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
