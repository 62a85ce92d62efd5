//! One family's immutable table: a header, the hops, the trie, any that policy rules add, and the firewall's classifier.

use bytemuck::{Pod, Zeroable};
use fib::Memory;

use super::{AdjacencyId, Directory};
use crate::{Addressing, Reason, WideAddress};

/// The kernel does not inline look-ups in inner maps, and each costs as much as a cache miss. So the
/// elements of a snapshot's array are large enough that the first holds the Internet's IPv4 table.
pub const PAGE: usize = 4 << 20;
pub type Page = [u8; PAGE];

/// A snapshot up to this size is also copied into `rw_copies`, where the program reaches it with no call at all.
pub const COPY: usize = 1 << 20;
/// Each family writes to two slots in turn. One is written again only after a later snapshot's swap has waited for
/// every program that could still read it.
pub const COPY_SLOTS: u32 = 4;
/// Stands for the slot of a snapshot that has no copy.
pub const NO_COPY: u64 = COPY_SLOTS as u64;

/// `BPF_F_MMAPABLE | BPF_F_INNER_MAP`.
pub const SNAPSHOT_MAP_FLAGS: u32 = 1 << 10 | 1 << 12;

pub const MAX_MULTIPATH: usize = 32;

const FILTER_WORDS: usize = 64;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub generation: u64,
    /// Of the whole snapshot, in bytes.
    pub length: u64,
    /// Of the first trie, which routes what no policy rule sets apart. A multiple of a cache line.
    pub trie_offset: u32,
    /// Not zero when whole ranges are local, which the filter cannot hold.
    pub looks_up_every_source: u16,
    /// Not zero when some route has several paths.
    pub has_multipath: u16,
    /// A one-hash Bloom filter of the router's own addresses. It spares nearly every packet a look-up of its source,
    /// and lets the program keep the router's own traffic out of the workers' queues.
    own_addresses: [u64; FILTER_WORDS],
    /// The firewall's generation that the classifier was compiled from.
    pub classifier_generation: u64,
    /// A multiple of a cache line.
    pub classifier_offset: u32,
    /// Where a look-up in the classifier begins. Zero, which stands for unknown, if there is none.
    pub classifier_root: u32,
    pub directory: Directory,
}

impl Header {
    pub fn add_own_address(&mut self, address: WideAddress) {
        let (word, bit) = filter_position(address);
        self.own_addresses[word] |= 1 << bit;
    }

    #[inline(always)]
    pub fn may_be_own(&self, address: WideAddress) -> bool {
        let (word, bit) = filter_position(address);
        self.own_addresses[word] >> bit & 1 != 0
    }

    /// Whether the address is surely not the router's, with no look-up.
    #[inline(always)]
    pub fn is_foreign(&self, address: WideAddress) -> bool {
        self.looks_up_every_source == 0 && !self.may_be_own(address)
    }
}

#[inline(always)]
fn filter_position(address: WideAddress) -> (usize, u32) {
    // In 32 bits, where an IPv4 address takes one multiplication.
    let folded = address.fold();
    let hash = (folded as u32)
        .wrapping_add((folded >> 32) as u32)
        .wrapping_mul(0x9E37_79B9);
    ((hash >> 26) as usize % FILTER_WORDS, hash >> 20 & 63)
}

/// What a [`Hop`] asks for.
pub struct HopKind;

impl HopKind {
    pub const LINUX: u8 = 0;
    pub const GATEWAY: u8 = 1;
    pub const CONNECTED: u8 = 2;
    pub const MULTIPATH: u8 = 3;
}

/// What to do with the packets of a prefix. The trie's leaves are indices of these; index 0 stands for no route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Hop {
    pub kind: u8,
    /// For Linux: the [`Reason`]. For multipath: how many members there are.
    pub detail: u8,
    /// The egress interface's slot. For Linux: 1 in a blackhole. For multipath: 1 if no path is left out.
    pub interface: u16,
    /// The route's own MTU, or 65,535.
    pub mtu: u16,
    /// Not zero in the last member of a multipath route.
    pub is_last: u16,
    /// The egress interface's index, which a hop to Linux may lack. For multipath: the index of the first member among the hops.
    pub target: u32,
    pub gateway: AdjacencyId,
}

impl Hop {
    /// Where the first hop stands in a snapshot.
    pub const TABLE_OFFSET: usize = size_of::<Header>().next_multiple_of(64);

    #[inline(always)]
    pub fn offset(index: u32) -> u32 {
        (index.wrapping_mul(size_of::<Self>() as u32)).wrapping_add(Self::TABLE_OFFSET as u32)
    }

    pub fn linux(reason: Reason) -> Self {
        Self {
            kind: HopKind::LINUX,
            detail: reason as u8,
            ..Self::zeroed()
        }
    }

    /// Its packets go to Linux unless their ingress may drop them.
    pub fn blackhole() -> Self {
        Self {
            interface: 1,
            ..Self::linux(Reason::RejectRoute)
        }
    }

    /// Of a hop to Linux.
    #[inline(always)]
    pub fn is_blackhole(self) -> bool {
        self.interface != 0
    }

    /// A route's only way out is an interface that the fast path does not serve.
    pub fn unserved(ifindex: u32) -> Self {
        Self {
            target: ifindex,
            ..Self::linux(Reason::EgressNotServed)
        }
    }

    /// The destination is itself a neighbour on that interface.
    pub fn connected(interface_slot: u16, ifindex: u32, mtu: Option<u16>) -> Self {
        let mtu = mtu.unwrap_or(u16::MAX);
        Self {
            kind: HopKind::CONNECTED,
            interface: interface_slot,
            target: ifindex,
            mtu,
            ..Self::zeroed()
        }
    }

    pub fn gateway(
        interface_slot: u16,
        ifindex: u32,
        mtu: Option<u16>,
        gateway: AdjacencyId,
    ) -> Self {
        Self {
            kind: HopKind::GATEWAY,
            gateway,
            ..Self::connected(interface_slot, ifindex, mtu)
        }
    }

    /// Stands for the `count` hops from index `first` on, as made by [`Hop::members`].
    pub fn multipath(first: u32, count: u8) -> Self {
        Self {
            kind: HopKind::MULTIPATH,
            detail: count,
            target: first,
            ..Self::zeroed()
        }
    }

    /// Says of a multipath hop whether its members are all the paths that its route has.
    pub fn with_every_path(self, has_every_path: bool) -> Self {
        Self {
            interface: has_every_path.into(),
            ..self
        }
    }

    #[inline(always)]
    pub fn has_every_path(self) -> bool {
        self.interface != 0
    }

    /// The paths of a multipath route, as they stand among the hops.
    pub fn members(paths: &[Self]) -> impl Iterator<Item = Self> {
        (1..).zip(paths).map(|(count, &path)| Self {
            is_last: (count == paths.len()).into(),
            ..path
        })
    }
}

/// A snapshot as a packet reads it.
pub struct Snapshot<'a, M: ?Sized> {
    pub header: &'a Header,
    /// The whole snapshot, from the header on.
    pub memory: &'a M,
}

impl<M: Memory + ?Sized> Snapshot<'_, M> {
    /// In the first trie.
    #[inline(always)]
    pub fn lookup<V: Addressing>(&self, address: V::Address) -> u16 {
        self.lookup_in::<V>(self.header.trie_offset, address)
    }

    #[inline(always)]
    pub fn lookup_in<V: Addressing>(&self, trie: u32, address: V::Address) -> u16 {
        V::lookup(
            &TrieBytes {
                memory: self.memory,
                start: trie,
            },
            address,
        )
    }

    #[inline(always)]
    pub fn hop(&self, index: u32) -> Result<Hop, Reason> {
        self.memory
            .read(Hop::offset(index))
            .ok_or(Reason::NoSnapshot)
    }
}

impl<'a> Snapshot<'a, [u8]> {
    /// Those that [`Snapshot::hop`] reads one by one.
    #[inline(always)]
    pub fn hops(&self) -> &'a [Hop] {
        let bytes = self
            .memory
            .get(Hop::TABLE_OFFSET..self.header.trie_offset as usize);
        (bytes.and_then(|bytes| bytemuck::try_cast_slice(bytes).ok())).unwrap_or_default()
    }
}

struct TrieBytes<'a, M: ?Sized> {
    memory: &'a M,
    start: u32,
}

impl<M: Memory + ?Sized> Memory for TrieBytes<'_, M> {
    const MAX_STEPS: u32 = M::MAX_STEPS;

    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        self.memory.read(self.start.wrapping_add(offset))
    }
}
