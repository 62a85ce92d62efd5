//! The headers of the tester's frames, whose payload is all zeros. Fields are in network order.

use crate::layout::{Entry, Macs, Settings, TTL};

const UDP: u8 = 17;

pub trait Headers {
    /// Whether the frame is as a router should return it.
    fn is_right(&self, settings: &Settings) -> bool;
    /// Makes it the frame of a script's entry.
    fn renew(&mut self, settings: &Settings, entry: &Entry);
    /// Makes it the answer to itself, which changes no checksum.
    fn reverse(&mut self);
}

#[repr(C, packed)]
pub struct Ethernet {
    macs: Macs,
    pub kind: u16,
}

#[repr(C, packed)]
struct Udp {
    ports: u32,
    length: u16,
    checksum: u16,
}

#[repr(C, packed)]
pub struct Ipv4 {
    ethernet: Ethernet,
    version_to_length: u32,
    gateway: u16,
    fragment: u16,
    ttl_and_protocol: u16,
    checksum: u16,
    addresses: u64,
    udp: Udp,
}

#[repr(C, packed)]
pub struct Ipv6 {
    ethernet: Ethernet,
    version: u16,
    gateway: u16,
    length: u16,
    protocol_and_ttl: u16,
    source: [u64; 2],
    destination: [u64; 2],
    udp: Udp,
}

impl Ethernet {
    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.macs.head & 1 != 0
    }

    #[inline(always)]
    fn is_for(&self, gateway: u16, settings: &Settings) -> bool {
        let gateway = u64::from(gateway & settings.gateway_mask) << 32;
        self.macs.head == settings.returning.head | gateway
            && self.macs.tail == settings.returning.tail
    }

    #[inline(always)]
    fn reverse(&mut self) {
        let Macs { head, tail } = self.macs;
        self.macs = Macs {
            head: head >> 48 | u64::from(tail) << 16 | head << 48,
            tail: (head >> 16) as u32,
        };
    }
}

impl Udp {
    #[inline(always)]
    fn adds_up(&self, sum_of_addresses: u64) -> bool {
        let pseudo_header = sum_of_addresses + pair(0, UDP) as u64 + self.length as u64;
        let own = self.ports as u64 + self.length as u64 + self.checksum as u64;
        fold(pseudo_header + own) == u16::MAX
    }

    #[inline(always)]
    fn renew(&mut self, entry: &Entry) {
        (self.ports, self.checksum) = (entry.ports, entry.udp_checksum);
    }

    #[inline(always)]
    fn reverse(&mut self) {
        self.ports = { self.ports }.rotate_left(16);
    }
}

impl Ipv4 {
    #[inline(always)]
    fn sum_without_checksum(&self) -> u64 {
        let small = self.gateway as u64 + self.fragment as u64 + self.ttl_and_protocol as u64;
        self.version_to_length as u64 + small + halves(self.addresses)
    }
}

impl Headers for Ipv4 {
    #[inline(always)]
    fn is_right(&self, settings: &Settings) -> bool {
        let source = settings.translated_source;
        self.ethernet.is_for(self.gateway, settings)
            && self.ttl_and_protocol == pair(settings.returning_ttl, UDP)
            && (source == 0 || source == self.addresses as u32)
            && fold(self.sum_without_checksum() + self.checksum as u64) == u16::MAX
            && self.udp.adds_up(halves(self.addresses))
    }

    #[inline(always)]
    fn renew(&mut self, settings: &Settings, entry: &Entry) {
        self.ethernet.macs = settings.leaving;
        self.gateway = entry.gateway;
        self.ttl_and_protocol = pair(TTL, UDP);
        self.addresses = entry.addresses;
        self.checksum = !fold(self.sum_without_checksum());
        self.udp.renew(entry);
    }

    #[inline(always)]
    fn reverse(&mut self) {
        self.ethernet.reverse();
        self.addresses = { self.addresses }.rotate_left(32);
        self.udp.reverse();
    }
}

impl Headers for Ipv6 {
    #[inline(always)]
    fn is_right(&self, settings: &Settings) -> bool {
        let ([a, b], [c, d]) = (self.source, self.destination);
        self.ethernet.is_for(self.gateway, settings)
            && self.protocol_and_ttl == pair(UDP, settings.returning_ttl)
            && (self.udp).adds_up(halves(a) + halves(b) + halves(c) + halves(d))
    }

    #[inline(always)]
    fn renew(&mut self, settings: &Settings, entry: &Entry) {
        self.ethernet.macs = settings.leaving;
        self.gateway = entry.gateway;
        self.protocol_and_ttl = pair(UDP, TTL);
        self.destination[0] = entry.addresses;
        self.udp.renew(entry);
    }

    #[inline(always)]
    fn reverse(&mut self) {
        self.ethernet.reverse();
        (self.source, self.destination) = (self.destination, self.source);
        self.udp.reverse();
    }
}

#[inline(always)]
fn pair(first: u8, second: u8) -> u16 {
    u16::from_ne_bytes([first, second])
}

#[inline(always)]
fn halves(word: u64) -> u64 {
    (word >> 32) + (word & 0xffff_ffff)
}

/// The ones' complement sum (RFC 1071) of a number below 2⁴⁷.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = ((sum >> 16) + (sum & 0xffff)) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}
