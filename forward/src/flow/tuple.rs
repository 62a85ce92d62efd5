//! What tells one flow from another.

use core::net::SocketAddr;

use crate::WideAddress;
use crate::layout::{FlowHeader, Shared};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub source: WideAddress,
    pub destination: WideAddress,
    /// The source port in the high half.
    pub ports: u32,
    pub protocol: u8,
    pub is_ipv4: bool,
}

impl Tuple {
    pub fn new(protocol: u8, source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            source: source.ip().into(),
            destination: destination.ip().into(),
            ports: u32::from(source.port()) << 16 | u32::from(destination.port()),
            protocol,
            is_ipv4: source.is_ipv4(),
        }
    }

    /// Source and destination.
    pub fn ends(&self) -> [SocketAddr; 2] {
        [
            SocketAddr::new(self.source.into(), (self.ports >> 16) as u16),
            SocketAddr::new(self.destination.into(), self.ports as u16),
        ]
    }

    #[inline(always)]
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            ports: self.ports.rotate_left(16),
            ..*self
        }
    }

    /// Both addresses of an IPv4 tuple.
    #[inline(always)]
    pub(crate) fn ipv4(&self) -> u64 {
        self.source.0[1] << 32 | self.destination.0[1] & 0xFFFF_FFFF
    }

    /// UMAC's NH (RFC 4418 section 5.2.2), which takes one multiplication for eight bytes, and then a mix of its bits.
    #[inline(always)]
    pub fn hash(&self, header: &Shared<FlowHeader>) -> u64 {
        let term = |place: usize, word: u64| {
            let secret = header.secret(place);
            let low = (word as u32).wrapping_add(secret as u32);
            let high = ((word >> 32) as u32).wrapping_add((secret >> 32) as u32);
            u64::from(low) * u64::from(high)
        };
        let addresses = if self.is_ipv4 {
            term(1, self.ipv4())
        } else {
            (term(1, self.source.0[0]).wrapping_add(term(2, self.source.0[1])))
                .wrapping_add(term(3, self.destination.0[0]))
                .wrapping_add(term(4, self.destination.0[1]))
        };
        let transport = u64::from(self.protocol) << 32 | u64::from(self.ports);
        let sum = addresses.wrapping_add(term(0, transport));
        let mixed = (sum ^ sum >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed ^ mixed >> 32
    }
}
