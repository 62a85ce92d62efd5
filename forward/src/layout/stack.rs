//! `rw_stacks`: the ways through macvlans, bridges and bonds, flattened. Written by the control process.
//!
//! The program runs on the cards alone. So a frame's port, tag and MAC addresses must tell which interface Linux would
//! route it from, and a neighbour's [`Exit`] must tell which card Linux would send on.

use bytemuck::{Pod, Zeroable};

use super::shared::words;
use super::{InterfaceKey, Shared};
use crate::Reason;

pub const STACK_SLOTS: u32 = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct StackEntry {
    /// An index, and above it a [`Role`]. Zero in a free slot.
    pub device: u64,
    /// A MAC address, lowest byte first, and above it a VLAN. Or a member's position.
    pub address: u64,
    pub target: Target,
    /// Set by the fast path when a frame comes from this source. The control process clears it.
    pub used: u64,
}

words!(StackEntry {
    DEVICE: u64 = device,
    ADDRESS: u64 = address,
    TARGET: Target = target,
    USED: u64 = used,
});

/// What an entry says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    /// Frames to this address on this port and VLAN are for the interface in the target's slot.
    Entrance = 1,
    /// The bridge above this port and VLAN has learned this address there.
    Source,
    /// This port and VLAN lead to some stacked interface.
    Served,
    /// The target is the card at this position among those that a bond sends on.
    Slave,
    /// The target is one of the cards below an interface. No packet reads these.
    Card,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StackKey {
    pub device: u64,
    pub address: u64,
}

impl StackKey {
    /// `mac` is a word as it lies in a frame: a MAC address, and two bytes that do not count.
    #[inline(always)]
    pub fn on_wire(role: Role, at: InterfaceKey, mac: u64) -> Self {
        let address = u64::from_le(mac) << 16 >> 16 | u64::from(at.vlan) << 48;
        Self::new(role, at.port_ifindex, address)
    }

    pub fn of_mac(role: Role, at: InterfaceKey, [a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self::on_wire(role, at, u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]))
    }

    #[inline(always)]
    pub fn new(role: Role, ifindex: u32, address: u64) -> Self {
        let device = u64::from(ifindex) | (role as u64) << 32;
        Self { device, address }
    }

    /// The slots where it may stand.
    #[inline(always)]
    pub fn slots(self) -> impl Iterator<Item = u32> {
        super::probe(super::mix(self.address ^ self.device << 20), STACK_SLOTS)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Target {
    /// A slot of `rw_interfaces`, or a card's index.
    pub value: u32,
    /// The [`Reason`] that frames which take this way go to Linux, or 0.
    pub hand_off: u16,
    /// 1 if the way leads through a bridge, which must know each frame's source.
    pub bridged: u16,
}

impl Target {
    pub fn new(value: u32, hand_off: Option<Reason>, is_bridged: bool) -> Self {
        Self {
            value,
            hand_off: hand_off.map_or(0, |reason| reason as u16),
            bridged: is_bridged.into(),
        }
    }

    #[inline(always)]
    pub fn refusal(reason: Reason) -> Self {
        Self {
            value: 0,
            hand_off: reason as u16,
            bridged: 0,
        }
    }

    #[inline(always)]
    pub fn allowed(self) -> Result<u32, Reason> {
        match self.hand_off {
            0 => Ok(self.value),
            reason => Err(Reason::from_stored(reason as u8)),
        }
    }
}

impl Shared<StackEntry> {
    #[inline(always)]
    pub fn key(&self) -> StackKey {
        StackKey {
            device: self.get(StackEntry::DEVICE),
            address: self.get(StackEntry::ADDRESS),
        }
    }

    /// Writes only when the mark is clear, so that the line stays shared between cores.
    #[inline(always)]
    pub fn mark_used(&self) {
        if self.get(StackEntry::USED) == 0 {
            self.set(StackEntry::USED, 1);
        }
    }
}

/// Where the frames for a neighbour on a stacked interface leave. All zero for any other neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Exit {
    /// Of a card, or of a bond that chooses one for each frame.
    pub ifindex: u32,
    /// The 802.1Q identifier, or 0 for untagged frames.
    pub vlan: u16,
    /// One of the constants below.
    pub kind: u8,
    /// A [`Reason`], or the number of slaves that a bond sends on.
    pub detail: u8,
}

impl Exit {
    pub const UNKNOWN: u8 = 0;
    pub const LINUX: u8 = 1;
    pub const CARD: u8 = 2;
    /// These are a bond's `xmit_hash_policy`.
    pub const LAYER2: u8 = 3;
    pub const LAYER2_3: u8 = 4;
    pub const LAYER3_4: u8 = 5;

    pub fn linux(reason: Reason) -> Self {
        Self {
            kind: Self::LINUX,
            detail: reason as u8,
            ..Self::default()
        }
    }

    /// Why no frame can take it.
    #[inline(always)]
    pub fn refusal(self) -> Option<Reason> {
        match self.kind {
            Self::UNKNOWN => Some(Reason::Unresolved),
            Self::LINUX => Some(Reason::from_stored(self.detail)),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn by(self, port_ifindex: u32) -> InterfaceKey {
        InterfaceKey {
            port_ifindex,
            vlan: self.vlan.into(),
        }
    }
}
