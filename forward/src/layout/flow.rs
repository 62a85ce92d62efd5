//! `rw_flow_table`: the connections that the fast path forwards. The control process makes it when it is needed, and
//! replaces it by a larger one when it is full.
//!
//! It is an array of [`Block`]s: one [`FlowHeader`], the [`Sample`]s, the [`Bucket`]s of a hash index, their
//! [`Summary`]s, and the [`Connection`]s. Those are handed out from the first on, so that few connections take few pages.

use bytemuck::{Pod, Zeroable};

use super::Shared;
use super::shared::words;

/// How long the fast path trusts the table after the control process has last heard from conntrack.
pub const FLOW_LEASE_NS: u64 = 1_000_000_000;
pub const SAMPLES: u32 = 4096;
/// So many misses make a sample worth a look.
pub const BUSY: u64 = 8;
pub const BUCKET_SLOTS: usize = 16;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Block(pub [u64; 16]);

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct FlowHeader {
    /// On `CLOCK_MONOTONIC`. It is renewed often, and so is also the clock by which connections are marked.
    pub trusted_until_ns: u64,
    /// Raised to withdraw every connection at once. See [`Stamp::generation`].
    pub doubts: u64,
    /// One less than the number of buckets, which is a power of two.
    pub bucket_mask: u64,
    /// Of the hash. It is random, so that nobody outside can choose flows that collide.
    pub secret: [u64; 5],
    /// Apart from the words above, since it changes often during a flood.
    pub window: Window,
    pub padding: [u64; 7],
}

/// The samples that are worth writing. In a flood of new flows the control process reads few of them, and each that
/// is written costs a cache miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Window {
    pub first: u32,
    /// How many it leaves out, which are those before the first.
    pub skipped: u32,
}

impl Window {
    pub const ALL: Self = Self {
        first: 0,
        skipped: 0,
    };

    #[inline(always)]
    pub fn is_flooded(self) -> bool {
        self.skipped != 0
    }

    #[inline(always)]
    pub fn holds(self, sample: u32) -> bool {
        (sample.wrapping_sub(self.first) % SAMPLES).wrapping_add(self.skipped) < SAMPLES
    }
}

words!(FlowHeader {
    TRUSTED_UNTIL: u64 = trusted_until_ns,
    DOUBTS: u64 = doubts,
    BUCKET_MASK: u64 = bucket_mask,
    WINDOW: Window = window,
});

impl Shared<FlowHeader> {
    #[inline(always)]
    fn buckets(&self) -> u32 {
        (self.get(FlowHeader::BUCKET_MASK) as u32).wrapping_add(1)
    }

    #[inline(always)]
    pub(crate) fn bucket_of(&self, hash: u64) -> u32 {
        (hash & self.get(FlowHeader::BUCKET_MASK)) as u32
    }

    #[inline(always)]
    pub(crate) fn secret(&self, word: usize) -> u64 {
        self.load_word(core::mem::offset_of!(FlowHeader, secret) / 8 + word)
    }
}

/// The last packet that missed the table, of the flows whose hashes lead here. Any CPU writes it with no lock, so it
/// may be a mix of two. That does no harm: it only tells the control process what to look up and judge.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Sample {
    /// Since the control process last cleared it.
    pub misses: u64,
    pub path: Path,
    pub transport: Transport,
    /// Source and destination, each a [`crate::WideAddress`].
    pub addresses: [u64; 4],
    pub padding: [u64; 9],
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Transport {
    /// The source port in the high half.
    pub ports: u32,
    pub protocol: u32,
}

words!(Sample {
    MISSES: u64 = misses,
    PATH: Path = path,
    TRANSPORT: Transport = transport,
});

/// Two interfaces' indices. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Path {
    pub ingress: u32,
    pub egress: u32,
}

/// Each slot is zero, or names one direction of one connection. No two have the same tag.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Bucket(pub [u64; BUCKET_SLOTS]);

impl Shared<Bucket> {
    /// The bits of a slot that hold the connection's number, and below it the direction.
    pub const PLACE: u64 = (1 << 24) - 1;

    /// The other bits of a slot, for a flow with this hash. It is never zero.
    #[inline(always)]
    pub fn tag(hash: u64) -> u64 {
        (hash | 1 << 63) & !Self::PLACE
    }

    #[inline(always)]
    pub fn slot(&self, position: usize) -> u64 {
        self.load_word(position)
    }

    pub fn set_slot(&self, position: usize, slot: u64) {
        self.store_word(position, slot);
    }
}

/// A one-hash Bloom filter of the tags in each few buckets. In a flood nearly every packet misses, and the summaries
/// stay in the cache where the buckets would not.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Summary(pub [u64; 16]);

impl Summary {
    /// So many buckets share a word.
    pub const GROUP: u32 = 4;
    const BUCKETS: u32 = 16 * Self::GROUP;

    /// For a hash, or for a slot that holds its tag.
    #[inline(always)]
    pub fn bit(hash: u64) -> u64 {
        1 << (hash >> 24 & 63)
    }

    #[inline(always)]
    pub(crate) fn word(bucket: u32) -> usize {
        (bucket % Self::BUCKETS / Self::GROUP) as usize
    }
}

/// Both directions of one entry of conntrack: the original, and then the reply. What arrives as one tuple leaves as
/// the reverse of the other. IPv4 reads only the first cache line.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Connection {
    pub stamp: Stamp,
    /// The header's lease as of the last forwarded packet, or zero. Written by the fast path.
    pub used: u64,
    /// The same for the last SYN, FIN or RST. Unless it is zero, Linux gets every packet.
    pub closed: u64,
    /// The way on which the rules accept each direction.
    pub paths: [Path; 2],
    /// The source port in the high half.
    pub ports: [u32; 2],
    /// The source in the high half. The first word that the connection's family leaves unused holds its marks.
    pub ipv4: [u64; 2],
    pub ipv6: [[u64; 4]; 2],
}

/// A reader that finds the same stamp before and after has read one connection's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Stamp {
    /// The entry holds while this is the firewall's generation plus the header's doubts. Both only ever rise.
    pub generation: u32,
    /// Goes up before any other word changes.
    pub version: u16,
    /// Zero in a free entry.
    pub protocol: u8,
    pub flags: u8,
}

impl Stamp {
    pub const IPV4: u8 = 1;
    /// The reply is not the reverse of the original.
    pub const TRANSLATED: u8 = 2;
    /// Some direction has a mark that policy rules read.
    pub const MARKED: u8 = 4;
}

words!(Connection {
    STAMP: Stamp = stamp,
    USED: u64 = used,
    CLOSED: u64 = closed,
    PORTS: [u32; 2] = ports,
});

impl Shared<Connection> {
    const PATHS: usize = core::mem::offset_of!(Connection, paths) / 8;

    #[inline(always)]
    pub fn path(&self, direction: usize) -> Path {
        bytemuck::must_cast(self.load_word(Self::PATHS + (direction & 1)))
    }

    pub fn set_path(&self, direction: usize, path: Path) {
        self.store_word(Self::PATHS + (direction & 1), bytemuck::must_cast(path));
    }
}

/// A flow table's memory, as the XDP program or a process reaches it.
pub trait FlowTable {
    fn block(&self, number: u32) -> Option<&Shared<Block>>;

    #[inline(always)]
    fn header(&self) -> Option<&Shared<FlowHeader>> {
        self.block(0).map(Shared::cast)
    }

    #[inline(always)]
    fn sample(&self, number: u32) -> Option<&Shared<Sample>> {
        self.block(1 + number % SAMPLES).map(Shared::cast)
    }

    #[inline(always)]
    fn bucket(&self, header: &Shared<FlowHeader>, hash: u64) -> Option<&Shared<Bucket>> {
        self.block(header.bucket_of(hash).wrapping_add(1 + SAMPLES))
            .map(Shared::cast)
    }

    #[inline(always)]
    fn summary(&self, header: &Shared<FlowHeader>, hash: u64) -> Option<&Shared<Summary>> {
        let first = header.buckets().wrapping_add(1 + SAMPLES);
        self.block(first.wrapping_add(header.bucket_of(hash) / Summary::BUCKETS))
            .map(Shared::cast)
    }

    /// Call it when a slot in the bucket of this hash has changed.
    fn summarize(&self, header: &Shared<FlowHeader>, hash: u64) -> Option<()> {
        let first = hash & !u64::from(Summary::GROUP - 1);
        let buckets =
            (0..Summary::GROUP).filter_map(|it| self.bucket(header, first + u64::from(it)));
        let slots = buckets.flat_map(|bucket| (0..BUCKET_SLOTS).map(|it| bucket.slot(it)));
        let bits =
            (slots.filter(|&slot| slot != 0)).fold(0, |bits, slot| bits | Summary::bit(slot));
        (self.summary(header, hash)?).store_word(Summary::word(header.bucket_of(hash)), bits);
        Some(())
    }

    #[inline(always)]
    fn connection(&self, header: &Shared<FlowHeader>, number: u32) -> Option<&Shared<Connection>> {
        self.block(flow_blocks(header.buckets(), number))
            .map(Shared::cast)
    }
}

impl FlowTable for [Shared<Block>] {
    #[inline(always)]
    fn block(&self, number: u32) -> Option<&Shared<Block>> {
        self.get(number as usize)
    }
}

/// The length of a table with so many buckets and connections.
#[inline(always)]
pub fn flow_blocks(buckets: u32, connections: u32) -> u32 {
    let summaries = buckets / Summary::BUCKETS + 1;
    (buckets.wrapping_add(summaries).wrapping_add(connections)).wrapping_add(1 + SAMPLES)
}
