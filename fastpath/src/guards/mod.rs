//! Notices what the fast path would bypass: firewalls, IPsec and traffic control.
//!
//! Each guard reads one part of the kernel and reports [`Finding`]s, whose traffic then goes to
//! Linux. A guard that cannot read its part claims all traffic.

mod ebtables;
mod exceptions;
mod guard;
mod ipsec;
mod iptables;
mod ndp_proxy;
mod nftables;
mod rule_set;
mod stacked;
mod tc;
mod watch;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::Link;

pub use guard::wait;
pub use rule_set::read_rule_set;
pub use watch::{Watcher, read_once};

use crate::Settings;
use linux::Family;

/// The netfilter hooks that a forwarded packet passes.
const FORWARDING_HOOKS: [u32; 3] = [
    libc::NF_INET_PRE_ROUTING as u32,
    libc::NF_INET_FORWARD as u32,
    libc::NF_INET_POST_ROUTING as u32,
];
const FIREWALL_REMEDY: &str = "keep rules in input and output chains only, or set \
    `bypass_firewall = true` under [dataplane] to forward without them";
const BRIDGE_REMEDY: &str = "keep a bridge's rules in forward chains of nftables only, or set \
    `bypass_firewall = true` under [dataplane] to route without them";
const NAT_REMEDY: &str = "none is needed; but if these rules translate no packet that the fast path \
    would carry, set `bypass_nat = true` under [dataplane]";
/// The same two for the chains that the evaluator covers.
const ACCELERATE_REMEDY: &str = "set `accelerate_firewall = true` under [dataplane] to obey these \
    rules on the fast path, or `bypass_firewall = true` to forward without them";
const ACCELERATE_NAT_REMEDY: &str = "set `accelerate_firewall = true` under [dataplane] to translate \
    on the fast path; or, if these rules translate no packet that it would carry, `bypass_nat = true`";

/// Something that must see some of the forwarded packets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub reason: Reason,
    /// `None` stands for both.
    pub family: Option<Family>,
    pub scope: Scope,
    pub cause: String,
    pub remedy: String,
}

impl Finding {
    /// Whether it is a chain that `accelerate_firewall` answers for.
    pub fn can_be_accelerated(&self) -> bool {
        [ACCELERATE_REMEDY, ACCELERATE_NAT_REMEDY].contains(&self.remedy.as_str())
    }

    /// Whether it also concerns the interfaces that stand on its device. What only routing reads does not.
    pub fn holds_above(&self) -> bool {
        match self.reason {
            Reason::TrafficControl
            | Reason::Firewall
            | Reason::KernelSetting
            | Reason::BondHash => true,
            // Another device takes frames there. To be a member is no obstacle for the master.
            Reason::Enslaved => !matches!(self.scope, Scope::Crossing(_)),
            _ => false,
        }
    }

    /// Whether it is of firewall rules that may mark a packet before it is routed. NAT marks only a first packet.
    pub fn may_mark(&self) -> bool {
        const EARLY: [&str; 3] = ["prerouting hook", "ingress hook", "chain PREROUTING"];
        match self.remedy.as_str() {
            FIREWALL_REMEDY | ACCELERATE_REMEDY => EARLY.iter().any(|it| self.cause.contains(it)),
            BRIDGE_REMEDY => !matches!(self.scope, Scope::Leaving(_)),
            NAT_REMEDY | ACCELERATE_NAT_REMEDY => false,
            _ => self.reason == Reason::Firewall,
        }
    }

    /// Whether the configuration lets the fast path skip it. A packet that misses a filter still
    /// arrives, but one that misses its translation leaks an address and gets no answer.
    pub fn is_bypassed(&self, settings: &Settings) -> bool {
        match self.remedy.as_str() {
            FIREWALL_REMEDY | BRIDGE_REMEDY | ACCELERATE_REMEDY => settings.bypass_firewall,
            NAT_REMEDY | ACCELERATE_NAT_REMEDY => settings.bypass_nat,
            // Rules that cannot be read may be of either kind.
            _ => self.reason == Reason::Firewall && settings.bypass_firewall && settings.bypass_nat,
        }
    }
}

/// Which packets a finding concerns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Everything,
    Arriving(Device),
    Leaving(Device),
    Crossing(Device),
    /// Those that arrive there and whose route has several paths.
    Spread(Device),
    To(IpNet),
}

/// An interface, as the kernel's part in question names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Index(u32),
    Named(String),
    EveryBridge,
}

impl Device {
    pub fn is(&self, link: &Link) -> bool {
        match self {
            Self::Index(index) => *index == link.index,
            Self::Named(name) => link.answers_to(name),
            Self::EveryBridge => link.bridge().is_some(),
        }
    }
}

impl Scope {
    /// The packets to a prefix, which may be all of them.
    fn towards(prefix: IpNet) -> Self {
        if prefix.prefix_len() == 0 {
            Self::Everything
        } else {
            Self::To(prefix.trunc())
        }
    }

    pub fn covers_arriving(&self) -> bool {
        matches!(self, Self::Arriving(_) | Self::Crossing(_))
    }

    pub fn covers_leaving(&self) -> bool {
        matches!(self, Self::Leaving(_) | Self::Crossing(_))
    }

    pub fn device(&self) -> Option<&Device> {
        match self {
            Self::Arriving(device)
            | Self::Leaving(device)
            | Self::Crossing(device)
            | Self::Spread(device) => Some(device),
            Self::Everything | Self::To(_) => None,
        }
    }
}

fn hook_name(hook: u32) -> &'static str {
    const NAMES: [&str; 6] = [
        "prerouting",
        "input",
        "forward",
        "output",
        "postrouting",
        "ingress",
    ];
    NAMES.get(hook as usize).copied().unwrap_or("unknown")
}
