//! `rw_next_hops` and `rw_hosts`: neighbours' MAC addresses. Written by the control process.
//!
//! A gateway stands where its hops say. A host on a connected network is found by its address.

use bytemuck::{Pod, Zeroable};

use super::shared::words;
use super::{Exit, Shared};
use crate::WideAddress;

pub const NEXT_HOP_SLOTS: u32 = 65_536;
pub const HOST_SLOTS: u32 = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Adjacency {
    pub link: LinkState,
    /// Set by the fast path when a packet wants this neighbour, resolved or not. The control process clears it.
    pub used: u64,
    /// Zero in a free slot.
    pub ifindex: u64,
    /// An IPv4 address stands here as `::ffff:a.b.c.d`.
    pub address: [u8; 16],
    pub exit: Exit,
}

words!(Adjacency {
    LINK: LinkState = link,
    USED: u64 = used,
    IFINDEX: u64 = ifindex,
    EXIT: Exit = exit,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct LinkState {
    pub mac: [u8; 6],
    /// Bit 0: the MAC address is good. The rest is the generation, which changes whenever the slot is assigned.
    pub state: u16,
}

impl LinkState {
    pub fn new(generation: u16, mac: Option<[u8; 6]>) -> Self {
        Self {
            mac: mac.unwrap_or_default(),
            state: generation << 1 | u16::from(mac.is_some()),
        }
    }

    #[inline(always)]
    pub fn generation(self) -> u16 {
        self.state >> 1
    }

    #[inline(always)]
    pub fn is_resolved(self) -> bool {
        self.state & 1 == 1
    }

    #[inline(always)]
    pub(crate) fn is_resolved_in(self, generation: u16) -> bool {
        u32::from(self.state) == u32::from(generation) << 1 | 1
    }
}

/// A slot in one generation. A snapshot that names an older generation leaves its packet to Linux, so a slot can be
/// assigned again without waiting for readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct AdjacencyId {
    pub slot: u16,
    pub generation: u16,
}

/// Whose MAC address a slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner {
    pub ifindex: u32,
    pub address: WideAddress,
}

impl Shared<Adjacency> {
    #[inline(always)]
    pub fn owner(&self) -> Owner {
        const ADDRESS: usize = core::mem::offset_of!(Adjacency, address) / 8;
        let address = [self.load_word(ADDRESS), self.load_word(ADDRESS + 1)];
        Owner {
            ifindex: self.get(Adjacency::IFINDEX) as u32,
            address: WideAddress::from_wire(address),
        }
    }

    /// The exit that belongs to `link`, which has been read from this slot.
    #[inline(always)]
    pub fn exit_for(&self, link: LinkState) -> Option<Exit> {
        let exit = self.get(Adjacency::EXIT);
        let word = bytemuck::must_cast::<LinkState, u64>;
        (word(self.get(Adjacency::LINK)) == word(link)).then_some(exit)
    }

    /// Writes only when the mark is clear, so that the line stays shared between cores.
    #[inline(always)]
    pub fn mark_used(&self) {
        if self.get(Adjacency::USED) == 0 {
            self.set(Adjacency::USED, 1);
        }
    }
}

/// The control process's side.
impl Shared<Adjacency> {
    pub fn is_free(&self) -> bool {
        self.get(Adjacency::IFINDEX) == 0
    }

    /// Gives the slot to a neighbour, and returns the generation that hops must name.
    pub fn assign(&self, owner: Owner, mac: Option<[u8; 6]>) -> u16 {
        self.free();
        let link = LinkState::new(self.get(Adjacency::LINK).generation().wrapping_add(1), mac);
        self.store(Adjacency {
            link,
            used: 0,
            ifindex: owner.ifindex.into(),
            address: owner.address.octets(),
            exit: Exit::default(),
        });
        link.generation()
    }

    /// `None` sends the neighbour's packets to Linux.
    pub fn set_mac(&self, mac: Option<[u8; 6]>) {
        self.set(
            Adjacency::LINK,
            LinkState::new(self.get(Adjacency::LINK).generation(), mac),
        );
    }

    /// No reader gets the old MAC address with the new exit, or the other way round.
    pub fn set_way(&self, mac: Option<[u8; 6]>, exit: Exit) {
        if self.get(Adjacency::EXIT) != exit {
            self.set_mac(None);
            self.set(Adjacency::EXIT, exit);
        }
        self.set_mac(mac);
    }

    pub fn free(&self) {
        self.set_mac(None);
        self.set(Adjacency::IFINDEX, 0);
    }

    /// Whether a packet has wanted this neighbour since the last call.
    pub fn take_used(&self) -> bool {
        let used = self.get(Adjacency::USED) != 0;
        if used {
            self.set(Adjacency::USED, 0);
        }
        used
    }
}

/// The slots of `rw_hosts` where a host may stand.
#[inline(always)]
pub fn host_slots(host: Owner) -> impl Iterator<Item = u32> {
    super::probe(
        super::mix(host.address.fold() ^ u64::from(host.ifindex) << 20),
        HOST_SLOTS,
    )
}
