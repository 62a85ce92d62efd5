//! What `ripwire trace` asks of the fast path, and what it is told.

mod filter;
mod headers;

use bytemuck::{Pod, Zeroable};

pub use self::filter::{Filter, Ports, Range};
pub use self::headers::{Bytes, has_ports};
use crate::{Departure, Reason, WideAddress};

/// The most that is kept of a frame. A [`Record`] and two frames must fit the 32 KiB of a per-CPU map's entry.
pub const MAX_SNAP_LENGTH: usize = 16_320;

/// One frame's fate.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Verdict {
    /// This, the egress and the MAC address mean something only if the frame is forwarded.
    pub next_hop: WideAddress,
    /// The interface that the route names.
    pub egress_ifindex: u32,
    /// The port below it.
    pub egress_port: u32,
    pub ingress_ifindex: u32,
    /// The ingress port's, in `rw_ports`.
    pub ingress_slot: u32,
    pub next_hop_mac: [u8; 6],
    pub reason: u8,
    pub by_worker: u8,
}

impl Verdict {
    #[inline(always)]
    pub fn new(
        ingress_ifindex: u32,
        ingress_slot: u32,
        decision: Result<&Departure<'_>, Reason>,
    ) -> Self {
        let mut verdict = Self {
            ingress_ifindex,
            ingress_slot,
            reason: decision.err().unwrap_or(Reason::Forwarded) as u8,
            ..Self::zeroed()
        };
        if let Ok(departure) = decision {
            let neighbor = departure.neighbor.owner();
            verdict.next_hop = neighbor.address;
            verdict.egress_ifindex = neighbor.ifindex;
            verdict.egress_port = departure.interface.port_ifindex;
            verdict.next_hop_mac = departure.to.mac;
        }
        verdict
    }
}

/// A frame at one moment. All zero where none was taken.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sighting {
    /// On `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    /// Of the whole frame.
    pub length: u32,
    /// How many of its bytes were copied.
    pub kept: u32,
}

/// Begins an entry of `rw_trace`. The bytes kept of `before` follow, and then those of `after`. Since they are one
/// entry, neither is ever lost without the other.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    pub verdict: Verdict,
    pub queue: u64,
    /// The frame as it arrived.
    pub before: Sighting,
    /// The frame as it left.
    pub after: Sighting,
}
