//! Notices what the fast path would bypass: firewalls, policy rules, IPsec and traffic control.
//!
//! Each guard reads one part of the kernel and reports [`Finding`]s, whose traffic then goes to
//! Linux. A guard that cannot read its part claims all traffic.

mod ipsec;
mod iptables;
mod ndp_proxy;
mod nftables;
mod rules;
mod stacked;
mod tc;
mod watch;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::Link;

pub use watch::{Watcher, read_once};

use crate::kernel::Family;

/// The netfilter hooks that a forwarded packet passes.
const FORWARDING_HOOKS: [u32; 3] = [
    libc::NF_INET_PRE_ROUTING as u32,
    libc::NF_INET_FORWARD as u32,
    libc::NF_INET_POST_ROUTING as u32,
];
const FIREWALL_REMEDY: &str = "keep rules in input and output chains only, or set \
    `bypass_firewall = true` under [dataplane] to forward without them";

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

/// Which packets a finding concerns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Everything,
    Arriving(Device),
    Leaving(Device),
    Crossing(Device),
    To(IpNet),
}

/// An interface, as the kernel's part in question names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Index(u32),
    Named(String),
}

impl Device {
    pub fn is(&self, link: &Link) -> bool {
        match self {
            Self::Index(index) => *index == link.index,
            Self::Named(name) => *name == link.name,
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

    pub fn device(&self) -> Option<&Device> {
        match self {
            Self::Arriving(device) | Self::Leaving(device) | Self::Crossing(device) => Some(device),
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
