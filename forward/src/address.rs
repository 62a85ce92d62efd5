//! Addresses, as the tables hold them.

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};
use fib::Memory;

/// The addresses of one version of IP.
pub trait Addressing {
    /// As the trie takes it.
    type Address: Pod;

    fn lookup(trie: &impl Memory, address: Self::Address) -> u16;
    fn widen(address: Self::Address) -> WideAddress;
    /// The reverse of [`Addressing::widen`].
    fn narrow(address: WideAddress) -> Self::Address;
}

/// An address of either family: the high and low halves of an IPv6 address, with IPv4 as `::ffff:a.b.c.d`.
#[derive(Clone, Copy, Debug, Default, Hash, Eq, Pod, Zeroable)]
#[repr(C)]
#[expect(
    clippy::derived_hash_with_manual_eq,
    reason = "`eq` is the derived one, spelt so that BPF needs no memcmp"
)]
pub struct WideAddress(pub [u64; 2]);

impl PartialEq for WideAddress {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.0[0] == other.0[0] && self.0[1] == other.0[1]
    }
}

impl WideAddress {
    /// From sixteen bytes in network order, read as two words.
    #[inline(always)]
    pub fn from_wire([high, low]: [u64; 2]) -> Self {
        Self([u64::from_be(high), u64::from_be(low)])
    }

    pub fn octets(self) -> [u8; 16] {
        bytemuck::must_cast(self.0.map(u64::to_be))
    }

    #[inline(always)]
    pub(crate) fn fold(self) -> u64 {
        self.0[0].wrapping_mul(0xD6E8_FEB8_6659_FD93) ^ self.0[1]
    }
}

impl From<IpAddr> for WideAddress {
    fn from(address: IpAddr) -> Self {
        let wide = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        Self::from_wire(bytemuck::must_cast(wide.octets()))
    }
}

impl From<WideAddress> for IpAddr {
    fn from(address: WideAddress) -> Self {
        Ipv6Addr::from(address.octets()).to_canonical()
    }
}
