//! What `ripwire trace` asks of the fast path, and what it is told.

use bytemuck::{Pod, Zeroable};

use crate::ethernet::Framing;
use crate::{Departure, Frame, Ip, Ipv4, Ipv6, Reason, WideAddress};

/// How much of each frame is kept.
pub const SNAP_LENGTH: usize = 256;

/// A prefix of either family. All zero matches any frame, IP or not.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Range {
    pub address: WideAddress,
    pub mask: WideAddress,
}

impl Range {
    #[inline(always)]
    fn holds(&self, address: WideAddress) -> bool {
        let difference = |half: usize| (address.0[half] ^ self.address.0[half]) & self.mask.0[half];
        difference(0) | difference(1) == 0
    }
}

/// The one entry of `rw_trace_filter`. A frame must meet every part.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Filter {
    /// One bit for each [`Reason`] that is wanted.
    pub reasons: u64,
    /// The ingress port, or 0 for any.
    pub ifindex: u32,
    /// 0 for any.
    pub ethertype: u32,
    pub source: Range,
    pub destination: Range,
    /// Source or destination.
    pub either: Range,
}

const _: () = assert!(Reason::ALL.len() <= u64::BITS as usize);

impl Filter {
    #[inline(always)]
    pub fn matches(&self, frame: &impl Frame, ifindex: u32, reason: Reason) -> bool {
        if self.reasons >> reason as u8 & 1 == 0 || (self.ifindex != 0 && self.ifindex != ifindex) {
            return false;
        }
        // Ranges come with the family that they are of.
        if self.ethertype == 0 {
            return true;
        }
        let Some(framing) =
            Framing::of(frame).filter(|framing| u32::from(framing.ethertype) == self.ethertype)
        else {
            return false;
        };
        match framing.ethertype {
            Ipv4::ETHERTYPE => self.matches_addresses::<Ipv4>(frame, framing.length.into()),
            _ => self.matches_addresses::<Ipv6>(frame, framing.length.into()),
        }
    }

    #[inline(always)]
    fn matches_addresses<V: Ip>(&self, frame: &impl Frame, offset: usize) -> bool {
        let Some([source, destination]) = V::addresses(frame, offset) else {
            return false;
        };
        let (source, destination) = (V::widen(source), V::widen(destination));
        self.source.holds(source)
            && self.destination.holds(destination)
            && (self.either.holds(source) || self.either.holds(destination))
    }
}

/// One frame's fate.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Verdict {
    /// On `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    pub next_hop: WideAddress,
    /// Zero unless the frame is forwarded.
    pub egress_ifindex: u32,
    pub ingress_ifindex: u32,
    pub queue: u32,
    pub length: u32,
    pub next_hop_mac: [u8; 6],
    pub reason: u8,
    pub by_worker: u8,
}

impl Verdict {
    /// Without the time and the queue, which only the engine knows.
    #[inline(always)]
    pub fn new(
        frame: &impl Frame,
        ingress_ifindex: u32,
        decision: Result<&Departure<'_>, Reason>,
    ) -> Self {
        let reason = decision.err().unwrap_or(Reason::Forwarded) as u8;
        let mut verdict = Self {
            ingress_ifindex,
            length: frame.whole_length() as u32,
            reason,
            ..Self::zeroed()
        };
        if let Ok(departure) = decision {
            let neighbor = departure.neighbor.owner();
            verdict.next_hop = neighbor.address;
            verdict.egress_ifindex = neighbor.ifindex;
            verdict.next_hop_mac = departure.to.mac;
        }
        verdict
    }
}

/// An entry of `rw_trace`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    pub verdict: Verdict,
    /// The frame as it arrived, up to `verdict.length`.
    pub head: [u8; SNAP_LENGTH],
}
