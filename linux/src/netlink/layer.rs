//! What a link message says of macvlans, bonds, bridges and their members. The numbers are from `linux/if_link.h`.

use super::message::{Attribute, Attributes};

/// The settings of a device that stands on others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Macvlan(MacvlanMode),
    /// A macvlan whose frames go to a program, such as a virtual machine.
    Macvtap(MacvlanMode),
    Bond(Bond),
    Bridge(Bridge),
}

/// A device's state within its master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Slave(Slave),
    Port(BridgePort),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MacvlanMode {
    /// `private` and `vepa`: every frame leaves by the lower device.
    Apart,
    /// Frames for another such macvlan stay in the machine.
    Bridge,
    /// `passthru` and `source` pick frames by more than their destination.
    Greedy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bond {
    pub mode: BondMode,
    pub hash_policy: HashPolicy,
    pub active_slave: Option<u32>,
    /// Its ARP monitor takes any frame that arrives on an active slave for a sign of life.
    pub watches_traffic: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BondMode {
    ActiveBackup,
    BalanceXor,
    Lacp,
    /// By the name that `ip link` gives it.
    Other(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HashPolicy {
    Layer2,
    Layer23,
    Layer34,
    Other(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slave {
    pub is_active: bool,
    /// In the eyes of the bond's monitor.
    pub is_up: bool,
    /// Frames that are mapped to a queue can be steered to it.
    pub has_queue_id: bool,
    pub aggregator: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bridge {
    pub filters_vlans: bool,
    /// The EtherType of the tags that it filters by.
    pub vlan_protocol: u16,
    /// Multiple Spanning Tree, under which the ports' own states mean nothing.
    pub has_mst: bool,
    /// `nf_call_iptables` and `nf_call_ip6tables`.
    pub calls_netfilter: [bool; 2],
    /// `fdb_max_learned` is set.
    pub limits_learning: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BridgePort {
    pub state: StpState,
    pub learns: bool,
    /// It lets in only the stations that the FDB has for it.
    pub is_locked: bool,
    pub maps_tunnels: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StpState(pub u8);

fn is_set(data: &Attributes<'_>, kind: u16) -> bool {
    (data.get(kind)).is_some_and(|it| it.value.iter().any(|&byte| byte != 0))
}

impl Layer {
    /// `data` is `IFLA_INFO_DATA`.
    pub(super) fn parse(kind: &str, data: &Attributes<'_>) -> Option<Self> {
        match kind {
            "macvlan" => MacvlanMode::parse(data).map(Self::Macvlan),
            "macvtap" => MacvlanMode::parse(data).map(Self::Macvtap),
            "bond" => Bond::parse(data).map(Self::Bond),
            "bridge" => Some(Self::Bridge(Bridge::parse(data))),
            _ => None,
        }
    }
}

impl Membership {
    /// `data` is `IFLA_INFO_SLAVE_DATA`.
    pub(super) fn parse(master_kind: &str, data: &Attributes<'_>) -> Option<Self> {
        match master_kind {
            "bond" => Slave::parse(data).map(Self::Slave),
            "bridge" => BridgePort::parse(data).map(Self::Port),
            _ => None,
        }
    }
}

impl MacvlanMode {
    /// Of a macvlan's or a macvtap's `IFLA_INFO_DATA`.
    pub fn parse(data: &Attributes<'_>) -> Option<Self> {
        const MODE: u16 = 1;
        Some(match data.get(MODE)?.u32()? {
            1 | 2 => Self::Apart,
            4 => Self::Bridge,
            _ => Self::Greedy,
        })
    }
}

impl Bond {
    fn parse(data: &Attributes<'_>) -> Option<Self> {
        const MODE: u16 = 1;
        const ACTIVE_SLAVE: u16 = 2;
        const ARP_INTERVAL: u16 = 7;
        const ARP_VALIDATE: u16 = 9;
        const XMIT_HASH_POLICY: u16 = 14;
        const VALIDATES_ACTIVE: u32 = 1;
        Some(Self {
            mode: match data.get(MODE)?.u8()? {
                0 => BondMode::Other("balance-rr"),
                1 => BondMode::ActiveBackup,
                2 => BondMode::BalanceXor,
                3 => BondMode::Other("broadcast"),
                4 => BondMode::Lacp,
                5 => BondMode::Other("balance-tlb"),
                6 => BondMode::Other("balance-alb"),
                _ => BondMode::Other("unknown"),
            },
            hash_policy: match data.get(XMIT_HASH_POLICY)?.u8()? {
                0 => HashPolicy::Layer2,
                1 => HashPolicy::Layer34,
                2 => HashPolicy::Layer23,
                3 => HashPolicy::Other("encap2+3"),
                4 => HashPolicy::Other("encap3+4"),
                5 => HashPolicy::Other("vlan+srcmac"),
                _ => HashPolicy::Other("unknown"),
            },
            active_slave: data.get(ACTIVE_SLAVE).and_then(Attribute::u32),
            watches_traffic: is_set(data, ARP_INTERVAL)
                && data.get(ARP_VALIDATE)?.u32()? & VALIDATES_ACTIVE == 0,
        })
    }
}

impl BondMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::ActiveBackup => "active-backup",
            Self::BalanceXor => "balance-xor",
            Self::Lacp => "802.3ad",
            Self::Other(name) => name,
        }
    }

    pub fn hashes(self) -> bool {
        matches!(self, Self::BalanceXor | Self::Lacp)
    }
}

impl HashPolicy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Layer2 => "layer2",
            Self::Layer23 => "layer2+3",
            Self::Layer34 => "layer3+4",
            Self::Other(name) => name,
        }
    }
}

impl Slave {
    fn parse(data: &Attributes<'_>) -> Option<Self> {
        const STATE: u16 = 1;
        const MII_STATUS: u16 = 2;
        const QUEUE_ID: u16 = 5;
        const AD_AGGREGATOR_ID: u16 = 6;
        Some(Self {
            is_active: data.get(STATE)?.u8()? == 0,
            is_up: data.get(MII_STATUS)?.u8()? == 0,
            has_queue_id: is_set(data, QUEUE_ID),
            aggregator: data.get(AD_AGGREGATOR_ID).and_then(Attribute::u16),
        })
    }
}

impl Bridge {
    fn parse(data: &Attributes<'_>) -> Self {
        const VLAN_FILTERING: u16 = 7;
        const VLAN_PROTOCOL: u16 = 8;
        const NF_CALL_IPTABLES: u16 = 36;
        const NF_CALL_IP6TABLES: u16 = 37;
        const MULTI_BOOLOPT: u16 = 46;
        const FDB_MAX_LEARNED: u16 = 49;
        const MST_ENABLE: u32 = 1 << 2;
        let options = data.get(MULTI_BOOLOPT).and_then(Attribute::u32);
        Self {
            filters_vlans: is_set(data, VLAN_FILTERING),
            vlan_protocol: (data.get(VLAN_PROTOCOL).and_then(Attribute::u16))
                .map_or(0, u16::from_be),
            has_mst: options.is_some_and(|it| it & MST_ENABLE != 0),
            calls_netfilter: [NF_CALL_IPTABLES, NF_CALL_IP6TABLES].map(|kind| is_set(data, kind)),
            limits_learning: is_set(data, FDB_MAX_LEARNED),
        }
    }
}

impl BridgePort {
    /// Of `IFLA_INFO_SLAVE_DATA`, or of the `IFLA_PROTINFO` in a bridge's own news.
    pub fn parse(data: &Attributes<'_>) -> Option<Self> {
        const STATE: u16 = 1;
        const LEARNING: u16 = 8;
        const VLAN_TUNNEL: u16 = 29;
        const LOCKED: u16 = 39;
        Some(Self {
            state: StpState(data.get(STATE)?.u8()?),
            learns: is_set(data, LEARNING),
            is_locked: is_set(data, LOCKED),
            maps_tunnels: is_set(data, VLAN_TUNNEL),
        })
    }
}

impl StpState {
    pub const FORWARDING: Self = Self(3);

    pub fn name(self) -> &'static str {
        const NAMES: [&str; 5] = [
            "disabled",
            "listening",
            "learning",
            "forwarding",
            "blocking",
        ];
        NAMES.get(usize::from(self.0)).unwrap_or(&"unknown")
    }
}
