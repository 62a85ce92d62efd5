//! What the configuration says about the kernel and the fast path.

use std::path::PathBuf;

use ipnet::IpNet;

/// The settings of the kernel thread. All but `pin_dir` may change while it runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub pin_dir: PathBuf,
    /// The configured interfaces, by name.
    pub interfaces: Vec<String>,
    /// Keep the fast path although it skips firewall rules.
    pub bypass_firewall: bool,
    /// The same for NAT rules.
    pub bypass_nat: bool,
    /// Marks the routes that ripwire installs. Every route so marked counts as its own.
    pub protocol: Protocol,
    /// The kernel metric of those routes, if one is stated. At least 1, since IPv6 turns 0 into 1024.
    pub metric: Option<u32>,
    /// The protocols whose routes are offered to RIP.
    pub redistribute: Vec<Protocol>,
    /// The prefixes that RIP announces whatever the kernel holds.
    pub originated: Vec<IpNet>,
    /// Keep a copy of the routes in maps that bpftool shows by prefix.
    pub route_maps: bool,
}

/// Who made a kernel route: the `proto` of `ip route`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Protocol(pub u8);

impl Protocol {
    pub const KERNEL: Self = Self(2);
    pub const BOOT: Self = Self(3);
    pub const STATIC: Self = Self(4);
    pub const RA: Self = Self(9);
    pub const RIP: Self = Self(189);

    /// The names in `linux/rtnetlink.h`, as iproute2 spells them.
    pub const NAMES: [(&str, u8); 21] = [
        ("redirect", 1),
        ("kernel", 2),
        ("boot", 3),
        ("static", 4),
        ("gated", 8),
        ("ra", 9),
        ("mrt", 10),
        ("zebra", 11),
        ("bird", 12),
        ("dnrouted", 13),
        ("xorp", 14),
        ("ntk", 15),
        ("dhcp", 16),
        ("keepalived", 18),
        ("babel", 42),
        ("openr", 99),
        ("bgp", 186),
        ("isis", 187),
        ("ospf", 188),
        ("rip", 189),
        ("eigrp", 192),
    ];

    /// The protocol of this name or number.
    pub fn named(name: &str) -> Option<Self> {
        let known = Self::NAMES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name));
        known
            .map(|&(_, number)| number)
            .or_else(|| name.parse().ok())
            .map(Self)
    }
}

impl std::fmt::Display for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match Self::NAMES.iter().find(|&&(_, number)| number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}
