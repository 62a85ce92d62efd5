//! The tester's maps. The lab compiles this file too.

use bytemuck::{Pod, Zeroable};

/// The TTL that frames leave with.
pub const TTL: u8 = 64;
/// The program reads the clock once for so many frames.
pub const FRAMES_PER_MARK: u64 = 256;
/// How many frames one spark becomes: two of NAPI's batches, and half of a veth's ring.
pub const COPIES: u32 = 128;
pub const BLOCK_ENTRIES: usize = 1024;

/// A part of the script. One system call writes it.
pub type Block = [Entry; BLOCK_ENTRIES];

/// What differs from frame to frame, in network order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Entry {
    /// Both IPv4 addresses, or the first half of the IPv6 destination.
    pub addresses: u64,
    pub ports: u32,
    /// Travels as IPv4's identification or IPv6's flow label, to be compared with the MAC address
    /// that the router picks.
    pub gateway: u16,
    pub udp_checksum: u16,
}

/// The two MAC addresses of a frame, as they lie in it.
#[repr(C, packed)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Macs {
    pub head: u64,
    pub tail: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Settings {
    pub leaving: Macs,
    /// But for the gateway's number.
    pub returning: Macs,
    /// The port that frames leave by.
    pub ifindex: u32,
    /// Of the script.
    pub entries: u32,
    /// The IPv4 source that frames must return with, or 0 for any.
    pub translated_source: u32,
    /// 0 for a router that picks no gateway.
    pub gateway_mask: u16,
    pub returning_ttl: u8,
    /// Whether a frame that returns is answered, and the answer makes way for the next.
    pub answers: u8,
    pub warm_up_ns: u64,
    /// With the warm-up.
    pub longest_ns: u64,
}

/// How many frames had been sent at some time.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Mark {
    pub ns: u64,
    pub sent: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct State {
    pub settings: Settings,
    /// The program sends nothing more once it has sent so many. It lowers this when time is up.
    pub budget: u64,
    /// How many of a spark's copies to drop first. The last must leave, since only it wakes the router.
    pub surplus: u64,
    /// The script's next entry.
    pub cursor: u64,
    pub sent: u64,
    pub returned: u64,
    pub wrong: u64,
    pub began_ns: u64,
    /// The last mark of the warm-up.
    pub warm: Mark,
    pub last: Mark,
}
