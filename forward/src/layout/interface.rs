//! `rw_interfaces`: the ports and VLANs that are routed between. Written by the control process.

use bytemuck::{Pod, Zeroable};

use super::shared::words;
use super::{PORT_SLOTS, Shared, Text};
use crate::Reason;

/// The most ports and VLANs that the fast path is made for. The tables are sparse, so that each finds a place.
pub const MAX_INTERFACES: usize = 1024;
/// The ports come first, and then the VLANs and the stacked interfaces.
pub const INTERFACE_SLOTS: u32 = PORT_SLOTS + VLAN_SLOTS;
const VLAN_SLOTS: u32 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Interface {
    pub key: InterfaceKey,
    pub station: Station,
    pub ipv4: Policy,
    pub ipv6: Policy,
    /// Of the interface itself. For a VLAN that is not the port's.
    pub ifindex: u64,
    pub name: Text<16>,
    pub reserved: u64,
}

words!(Interface {
    KEY: InterfaceKey = key,
    STATION: Station = station,
    IPV4: Policy = ipv4,
    IPV6: Policy = ipv6,
    IFINDEX: u64 = ifindex,
});

impl Interface {
    pub fn new(
        name: &str,
        ifindex: u32,
        key: InterfaceKey,
        mac: [u8; 6],
        ipv4: Policy,
        ipv6: Policy,
    ) -> Self {
        let station = Station { mac, reserved: 0 };
        Self {
            key,
            station,
            ipv4,
            ipv6,
            ifindex: ifindex.into(),
            name: super::text(name),
            reserved: 0,
        }
    }
}

impl Shared<Interface> {
    #[inline(always)]
    pub(crate) fn has_key(&self, key: InterfaceKey) -> bool {
        bytemuck::must_cast::<_, u64>(self.get(Interface::KEY)) == bytemuck::must_cast(key)
    }
}

/// What a frame shows of its interface. All zero in a free slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct InterfaceKey {
    pub port_ifindex: u32,
    /// The 802.1Q identifier, or 0 for untagged frames.
    pub vlan: u32,
}

impl InterfaceKey {
    /// In the place of a VLAN, which no frame can name: the interface is reached through `rw_stacks`.
    const STACKED: u32 = 0x1000;

    /// For an interface that no one port and tag lead to.
    pub fn stacked(ifindex: u32) -> Self {
        Self {
            port_ifindex: ifindex,
            vlan: Self::STACKED,
        }
    }

    #[inline(always)]
    pub fn is_stacked(self) -> bool {
        self.vlan == Self::STACKED
    }

    /// The slots where this interface may stand.
    #[inline(always)]
    pub fn slots(self) -> impl Iterator<Item = u32> {
        // A port needs no hash, and no VLAN can take its place.
        let (first, home, slots) = match self.vlan {
            0 => (0, self.port_ifindex, PORT_SLOTS),
            _ => (
                PORT_SLOTS,
                super::mix(bytemuck::must_cast(self)),
                VLAN_SLOTS,
            ),
        };
        super::probe(home, slots).map(move |slot| first + slot)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Station {
    pub mac: [u8; 6],
    pub reserved: u16,
}

/// Linux's `rp_filter`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ReversePath {
    Off,
    Strict,
    Loose,
}

/// What Linux hashes to choose among a route's paths: its `fib_multipath_hash_policy`.
pub struct Hashing;

impl Hashing {
    /// In IPv6, the flow label and the next header too.
    pub const ADDRESSES: u8 = 0;
    pub const PORTS: u8 = 1;
    /// Those inside a tunnel, if there is one.
    pub const INNER_ADDRESSES: u8 = 2;
    /// Something that the fast path cannot see or ask about.
    pub const UNKNOWN: u8 = 3;
}

/// Whether packets take the way through [`crate::filter`].
pub struct Filtering;

impl Filtering {
    pub const NONE: u8 = 0;
    pub const RULES: u8 = 1;
    /// The rules were judged for packets whose source is routed back by their ingress. Linux gets the others.
    pub const RULES_AND_REVERSE_PATH: u8 = 2;
    /// As `RULES`, but the classifier decides most packets, so it is worth asking before the flow table.
    pub const STATELESS_RULES: u8 = 3;
}

/// How an interface treats one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Policy {
    pub mtu: u16,
    /// A [`Hashing`] value, for the packets that arrive here.
    pub hashing: u8,
    /// A [`Filtering`] value, for the packets that arrive here.
    pub firewall: u8,
    /// The [`Reason`] that all arriving packets go to Linux, or 0.
    pub ingress_hand_off: u8,
    /// Likewise for all that would leave here.
    pub egress_hand_off: u8,
    pub rp_filter: u8,
    /// Any of the constants below.
    pub flags: u8,
}

impl Policy {
    pub const SENDS_REDIRECTS: u8 = 1;
    /// Nothing in Linux would see a packet that arrives here before a blackhole route discards it.
    pub const DROPS_BLACKHOLE: u8 = 2;
    /// Likewise for one that fails `rp_filter`.
    pub const DROPS_RP_FILTER: u8 = 4;
    /// Some device's counters would miss this interface's packets, so the fast path counts them: see [`super::Meter`].
    pub const METERED: u8 = 8;
    /// Linux has policy rules to run, when it is asked which of a route's paths it takes.
    pub const HAS_RULES: u8 = 0x20;
    /// `src_valid_mark`: a packet's mark counts in the look-up of its way back.
    pub const VALIDATES_MARK: u8 = 0x40;
    /// The snapshot's [`super::Directory`] has the tries for what arrives here.
    pub const ROUTED_APART: u8 = 0x80;

    pub fn new(
        mtu: u32,
        rp_filter: ReversePath,
        sends_redirects: bool,
        ingress_hand_off: Option<Reason>,
        egress_hand_off: Option<Reason>,
    ) -> Self {
        let stored = |reason: Option<Reason>| reason.map_or(0, |reason| reason as u8);
        Self {
            mtu: u16::try_from(mtu).unwrap_or(u16::MAX),
            hashing: Hashing::ADDRESSES,
            firewall: Filtering::NONE,
            ingress_hand_off: stored(ingress_hand_off),
            egress_hand_off: stored(egress_hand_off),
            rp_filter: rp_filter as u8,
            flags: u8::from(sends_redirects) * Self::SENDS_REDIRECTS,
        }
    }

    #[inline(always)]
    pub fn sends_redirects(self) -> bool {
        self.flags & Self::SENDS_REDIRECTS != 0
    }

    #[inline(always)]
    pub fn is_metered(self) -> bool {
        self.flags & Self::METERED != 0
    }

    #[inline(always)]
    pub fn is_routed_apart(self) -> bool {
        self.flags & Self::ROUTED_APART != 0
    }

    #[inline(always)]
    pub fn mark_of_way_back(self, mark: u32) -> u32 {
        if self.flags & Self::VALIDATES_MARK != 0 {
            mark
        } else {
            0
        }
    }

    /// Whether the fast path may make the drop that `flag` stands for. A firewall's rules come before any.
    #[inline(always)]
    pub fn drops(self, flag: u8) -> bool {
        self.flags & flag != 0 && self.firewall == Filtering::NONE
    }

    #[inline(always)]
    pub fn allows_ingress(self) -> Result<(), Reason> {
        allows(self.ingress_hand_off)
    }

    /// Whether arriving packets need nothing but routing.
    #[inline(always)]
    pub(crate) fn is_plain_ingress(self) -> bool {
        self.ingress_hand_off | self.firewall == 0
    }

    #[inline(always)]
    pub(crate) fn is_filtered_ingress(self) -> bool {
        self.ingress_hand_off == 0
            && matches!(self.firewall, Filtering::RULES | Filtering::STATELESS_RULES)
    }

    #[inline(always)]
    pub fn allows_egress(self) -> Result<(), Reason> {
        allows(self.egress_hand_off)
    }
}

#[inline(always)]
fn allows(hand_off: u8) -> Result<(), Reason> {
    if hand_off == 0 {
        Ok(())
    } else {
        Err(Reason::from_stored(hand_off))
    }
}
