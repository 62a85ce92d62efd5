//! Frames to send, sound and broken, and the form in which those that come back are compared.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use lab::{Datagram, Family, IpNet, internet_checksum};

use super::addresses::{KNOWN_HOSTS, PORTS, behind, host, host_mac, port_mac};

/// What the node behind the routers owns. Every address in a frame lies in one of these.
pub const OWNED: [&str; 15] = [
    "10.0.0.0/8",
    "0.0.0.0/24",
    "169.254.0.0/24",
    "224.0.0.0/24",
    "239.1.1.0/24",
    "240.0.0.0/24",
    "255.255.255.255/32",
    "fd00::/16",
    "fd80::/12",
    "::/120",
    "::ffff:10.0.0.0/104",
    "fe80::/120",
    "fec0::/120",
    "ff00::/12",
    "64:ff9b::10.0.0.0/104",
];
const SPECIAL_V4: [&str; 12] = [
    "0.0.0.0",
    "0.0.0.9",
    "127.0.0.1",
    "127.9.9.9",
    "169.254.0.9",
    "224.0.0.1",
    "224.0.0.99",
    "239.1.1.1",
    "240.0.0.9",
    "255.255.255.255",
    "10.0.2.255",
    "10.0.2.0",
];
const SPECIAL_V6: [&str; 14] = [
    "::",
    "::1",
    "::9",
    "::ffff:10.0.2.2",
    "64:ff9b::10.0.2.2",
    "fe80::1",
    "fe80::9",
    "fec0::9",
    "ff00::9",
    "ff01::1",
    "ff02::1",
    "ff02::2",
    "ff05::9",
    "fd00:2::",
];

/// Where the IP header begins.
const IP: usize = 14;
/// The TTL of the router's own packets, which no forwarded one has here.
const OWN_TTL: u8 = 64;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    pub port: usize,
    pub bytes: Vec<u8>,
}

impl Frame {
    /// A UDP packet of `length` bytes in all, which routers may fragment.
    pub fn udp(port: usize, source: IpAddr, destination: IpAddr, length: usize) -> Self {
        let datagram = Datagram {
            source_mac: host_mac(port, 2),
            destination_mac: port_mac(port),
            source: SocketAddr::new(source, 4000),
            destination: SocketAddr::new(destination, 9),
            ttl: 33,
        };
        let payload =
            (0..(IP + length).saturating_sub(datagram.header_length())).map(|at| at as u8);
        Self {
            port,
            bytes: datagram.frame(&Vec::from_iter(payload)),
        }
    }

    /// An ICMP error that says that `about` is larger than `mtu`.
    pub fn too_big(port: usize, from: IpAddr, to: IpAddr, mtu: u16, about: &Self) -> Self {
        let [high, low] = mtu.to_be_bytes();
        let (kind, code, protocol, header) = match to {
            IpAddr::V4(_) => (3, 4, 1, 20),
            IpAddr::V6(_) => (2, 0, 58, 40),
        };
        let mut message = [
            &[kind, code, 0, 0, 0, 0, high, low],
            &about.bytes[IP..][..64],
        ]
        .concat();
        let mut frame = Self::udp(port, from, to, header + message.len());
        let pseudo_header = match to {
            IpAddr::V4(_) => Vec::new(),
            IpAddr::V6(_) => {
                let rest = [0, message.len() as u8, 0, protocol];
                [&frame.bytes[IP + 8..IP + 40], &rest].concat()
            }
        };
        let checksum = internet_checksum(&[&pseudo_header[..], &message].concat());
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
        frame.bytes[IP + header..].copy_from_slice(&message);
        frame.with([9, 6], &[protocol])
    }

    fn is_v4(&self) -> bool {
        self.bytes[12..IP] == [0x08, 0x00]
    }

    /// Overwrites bytes of the IP header, at one offset for IPv4 and another for IPv6.
    pub fn with(mut self, [v4, v6]: [usize; 2], bytes: &[u8]) -> Self {
        let at = IP + if self.is_v4() { v4 } else { v6 };
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
        self.checksummed()
    }

    fn checksummed(mut self) -> Self {
        if self.is_v4() {
            let end = (IP + usize::from(self.bytes[IP] & 15).max(5) * 4).min(self.bytes.len());
            self.bytes[IP + 10..][..2].fill(0);
            let checksum = internet_checksum(&self.bytes[IP..end]);
            self.bytes[IP + 10..][..2].copy_from_slice(&checksum.to_be_bytes());
        }
        self
    }

    pub fn with_ttl(self, ttl: u8) -> Self {
        self.with([8, 7], &[ttl])
    }

    pub fn with_source_port(self, port: u16) -> Self {
        self.with([20, 40], &port.to_be_bytes())
    }

    pub fn with_destination_port(self, port: u16) -> Self {
        self.with([22, 42], &port.to_be_bytes())
    }

    pub fn with_tos(self, tos: u8) -> Self {
        let bytes = if self.is_v4() {
            [0x45, tos]
        } else {
            [0x60 | tos >> 4, tos << 4]
        };
        self.with([0, 0], &bytes)
    }

    pub fn unfragmentable(self) -> Self {
        if self.is_v4() {
            self.with([6, 0], &[0x40])
        } else {
            self
        }
    }

    pub fn with_length_field(self, length: usize) -> Self {
        self.with([2, 4], &(length as u16).to_be_bytes())
    }

    fn length_field(&self) -> usize {
        self.bytes.len() - IP - if self.is_v4() { 0 } else { 40 }
    }

    /// Inserts IPv4 options, or an IPv6 extension header of this type.
    pub fn with_extension(mut self, kind: u8, extension: &[u8]) -> Self {
        let at = IP + if self.is_v4() { 20 } else { 40 };
        self.bytes.splice(at..at, extension.iter().copied());
        let length = self.length_field();
        let mark = if self.is_v4() {
            0x45 + extension.len() as u8 / 4
        } else {
            kind
        };
        self.with([0, 6], &[mark]).with_length_field(length)
    }

    /// The frame without what chance decides, or `None` if it is the router's own chatter.
    pub fn comparable(mut self) -> Option<Self> {
        let byte = |at: usize| self.bytes.get(IP + at).copied();
        let chatter = match self.bytes[12..IP] {
            [0x08, 0x06] => true,
            [0x08, 0x00] => byte(9) == Some(2) && self.bytes[0] & 1 == 1,
            _ => {
                self.bytes[0] & 1 == 1 || byte(6) == Some(58) && matches!(byte(40), Some(135 | 136))
            }
        };
        // A bridge also passes on frames that are cut short.
        let (ttl, v4_length, v6_length) = (byte(8), byte(3), byte(5));
        if self.is_v4() && ttl == Some(OWN_TTL) && byte(19).is_some() {
            self = self.with([4, 0], &[0, 0]);
        }
        // A card pads a short frame, with bytes that mean nothing.
        if self.is_v4() && self.bytes.len() <= 60 {
            self.bytes
                .truncate(IP + usize::from(v4_length.unwrap_or(0)));
        } else if self.bytes.len() <= 60 {
            self.bytes
                .truncate(IP + 40 + usize::from(v6_length.unwrap_or(0)));
        }
        (!chatter).then_some(self)
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}, {} bytes:", self.port, self.bytes.len())?;
        let (link, packet) = self.bytes.split_at(IP);
        for word in link.chunks(6).chain(packet.chunks(4).take(24)) {
            f.write_str(" ")?;
            word.iter().try_for_each(|byte| write!(f, "{byte:02x}"))?;
        }
        Ok(())
    }
}

/// A seeded source of frames. No two have one sender, since Linux limits its errors to each.
pub struct Generator {
    pub rng: Rng,
    senders: u16,
    neighbors: [[u8; 2]; PORTS],
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            senders: 0,
            neighbors: [[KNOWN_HOSTS.start + 4; 2]; PORTS],
        }
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Any address of a prefix.
    pub fn within(&mut self, prefix: &str) -> IpAddr {
        match prefix.parse().expect("the tests' prefixes are valid") {
            IpNet::V4(net) => {
                (net.network() | net.hostmask() & std::net::Ipv4Addr::from(self.rng.u32(..))).into()
            }
            IpNet::V6(net) => (net.network()
                | net.hostmask() & std::net::Ipv6Addr::from(self.rng.u128(..)))
            .into(),
        }
    }

    /// A new sender behind the gateway on a port.
    pub fn sender(&mut self, family: Family, port: usize) -> IpAddr {
        self.senders = self.senders.wrapping_add(1);
        let [high, low] = self.senders.to_be_bytes();
        match self.within(&behind(family, port)) {
            IpAddr::V4(address) => [10, address.octets()[1], high, low].into(),
            address => address,
        }
    }

    /// A new sender on the port's own network, while there are any.
    pub fn neighbor(&mut self, family: Family, port: usize) -> IpAddr {
        let next = &mut self.neighbors[port][family as usize];
        if *next + 1 == KNOWN_HOSTS.end {
            return self.sender(family, port);
        }
        *next += 1;
        host(family, port, *next)
    }

    pub fn special(&mut self, family: Family) -> IpAddr {
        let choices = if family == Family::V4 {
            &SPECIAL_V4[..]
        } else {
            &SPECIAL_V6[..]
        };
        self.pick(choices)
            .parse()
            .expect("the tests' addresses are valid")
    }

    /// A variation that any router forwards like the plain packet.
    pub fn vary(&mut self, frame: Frame) -> Frame {
        const FRAGMENT: u8 = 44;
        let (v4, byte) = (frame.is_v4(), self.rng.u8(..));
        match self.rng.u8(..10) {
            0 => frame.with_ttl(self.pick(&[2, 3, 128, 255])),
            1 => frame.with_tos(byte),
            2 => frame.unfragmentable(),
            3 => frame.with([9, 6], &[self.pick(&[1, 6, 41, 47, 50, 59, 132, 253])]),
            // The identification, which moves the checksum through all its values; the flow label.
            4 | 5 => frame.with([4, 2], &self.rng.u16(..).to_be_bytes()),
            6 if v4 => frame.with(
                [6, 0],
                &self.pick(&[[0x20, 0], [0x20, 9], [0, 9], [0x80, 0]]),
            ),
            6 => frame.with_extension(FRAGMENT, &[17, 0, 0, byte & 0xF9, 0, 0, 0, byte]),
            7 if !v4 => frame.with_extension(self.pick(&[43, 60]), &[17, 0, 1, 4, 0, 0, 0, 0]),
            _ => frame,
        }
    }

    /// One of the faults and oddities that Linux looks for. The addresses stay as they are.
    pub fn spoil(&mut self, mut frame: Frame) -> Frame {
        const V4_OPTIONS: [[u8; 8]; 5] = [
            [1, 1, 1, 1, 1, 1, 1, 0],
            [7, 7, 4, 0, 0, 0, 0, 0],
            [148, 4, 0, 0, 0, 0, 0, 0],
            [131, 7, 4, 10, 0, 2, 2, 0],
            [7, 200, 4, 0, 0, 0, 0, 0],
        ];
        const HOP_BY_HOP: [[u8; 8]; 5] = [
            [17, 0, 1, 4, 0, 0, 0, 0],
            [17, 0, 5, 2, 0, 0, 1, 0],
            [17, 0, 0x9E, 4, 0, 0, 0, 0],
            [17, 0, 0x5E, 4, 0, 0, 0, 0],
            [17, 0, 194, 4, 0, 1, 0, 0],
        ];
        let (v4, length, size) = (frame.is_v4(), frame.length_field(), frame.bytes.len());
        match self.rng.u8(..13) {
            0 => return frame.with_ttl(self.rng.u8(..2)),
            1 => {
                return frame.with(
                    [0, 0],
                    &[self.pick(&[0x05, 0x40, 0x44, 0x46, 0x4F, 0x55, 0x65, 0x75])],
                );
            }
            2 => return frame.with_length_field(self.pick(&[0, 1, 19, 20, length + 1, 65535])),
            3 => return frame.with_length_field(self.rng.usize(length / 2..length)),
            4 | 5 => {
                return frame
                    .with_extension(0, &self.pick(if v4 { &V4_OPTIONS } else { &HOP_BY_HOP }));
            }
            6 => frame.bytes[IP + if v4 { 10 } else { 1 }] ^= 1 << self.rng.u8(..8),
            7 => frame.bytes.truncate(self.rng.usize(IP..size.min(IP + 50))),
            8 => frame
                .bytes
                .resize(self.rng.usize(size..=size.max(1514)), 0xEE),
            9 => frame.bytes[..6].copy_from_slice(&self.pick(&[
                [0xFF; 6],
                [1, 0, 0x5E, 0, 0, 9],
                [2, 0, 0, 0, 9, 9],
                [0; 6],
            ])),
            10 => frame.bytes[6..12].copy_from_slice(&self.pick(&[
                [0xFF; 6],
                [0; 6],
                port_mac(frame.port),
            ])),
            11 => frame.bytes[12..IP].copy_from_slice(&self.pick(&[
                [0x08, 0x00],
                [0x86, 0xDD],
                [0x88, 0xB5],
                [0, 46],
            ])),
            _ => {
                _ = frame.bytes.splice(
                    12..12,
                    self.pick(&[
                        [0x81, 0, 0, 0],
                        [0x81, 0, 0xA0, 0],
                        [0x81, 0, 0, 99],
                        [0x88, 0xA8, 0, 20],
                    ]),
                )
            }
        }
        frame
    }
}
