//! Which frames a trace wants.

use bytemuck::{Pod, Zeroable};

use super::headers::{Bytes, Payload, network};
use crate::{Ip, Ipv4, Ipv6, Reason, WideAddress};

/// A prefix of either family. All zero holds any address.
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

/// A range of TCP's or UDP's ports, with both its ends.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

impl Ports {
    #[inline(always)]
    fn holds(&self, port: u16) -> bool {
        self.first <= port && port <= self.last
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
    /// 0 for any. The ranges of addresses come with the family that they are of.
    pub ethertype: u32,
    pub source: Range,
    pub destination: Range,
    /// Source or destination.
    pub either: Range,
    pub source_ports: Ports,
    pub destination_ports: Ports,
    pub either_ports: Ports,
    /// The payload's IP protocol, or that of an extension header.
    pub protocol: u8,
    /// While these are zero, the protocol and the ports do not count.
    pub by_protocol: u8,
    pub by_ports: u8,
    /// Not zero if a forwarded frame is also to be copied as it leaves.
    pub keeps_after: u8,
    /// How much to copy of each frame, from 1 to [`super::MAX_SNAP_LENGTH`].
    pub snap_length: u64,
}

const _: () = assert!(Reason::ALL.len() <= u64::BITS as usize);

impl Filter {
    #[inline(always)]
    pub fn wants_port(&self, ifindex: u32) -> bool {
        self.ifindex == 0 || self.ifindex == ifindex
    }

    #[inline(always)]
    pub fn wants_reason(&self, reason: Reason) -> bool {
        self.reasons >> reason as u8 & 1 != 0
    }

    /// The frame is as it arrived.
    #[inline(always)]
    pub fn wants_frame(&self, frame: &impl Bytes) -> bool {
        self.ethertype == 0 && !self.reads_payload() || self.judge(frame) == Some(true)
    }

    #[inline(always)]
    fn reads_payload(&self) -> bool {
        self.by_protocol | self.by_ports != 0
    }

    #[inline(always)]
    fn judge(&self, frame: &impl Bytes) -> Option<bool> {
        let (ethertype, offset) = network(frame)?;
        if self.ethertype != 0 && self.ethertype != ethertype.into() {
            return Some(false);
        }
        let payload = match ethertype {
            Ipv4::ETHERTYPE => self.between_its_addresses(Payload::of_ipv4(frame, offset)?)?,
            Ipv6::ETHERTYPE => self.between_its_addresses(Payload::of_ipv6(frame, offset)?)?,
            _ => return Some(!self.reads_payload()),
        };
        if !self.reads_payload() {
            return Some(true);
        }
        let mut has_protocol = self.by_protocol == 0;
        let payload = payload.innermost(frame, |it| has_protocol |= it == self.protocol);
        Some(has_protocol && (self.by_ports == 0 || self.has_ports(payload.ports(frame)?)))
    }

    #[inline(always)]
    fn between_its_addresses(
        &self,
        ([source, destination], payload): ([WideAddress; 2], Payload),
    ) -> Option<Payload> {
        let is_between = self.source.holds(source)
            && self.destination.holds(destination)
            && (self.either.holds(source) || self.either.holds(destination));
        is_between.then_some(payload)
    }

    #[inline(always)]
    fn has_ports(&self, [source, destination]: [u16; 2]) -> bool {
        self.source_ports.holds(source)
            && self.destination_ports.holds(destination)
            && (self.either_ports.holds(source) || self.either_ports.holds(destination))
    }
}
