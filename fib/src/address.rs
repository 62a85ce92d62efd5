//! The two address families, as types.

use std::fmt::Debug;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

use crate::lookup::Bits;

/// A family's addresses and prefixes.
pub trait Addressing: Send + Sync + 'static {
    /// An address as look-ups take it: integers in the host's byte order.
    type Address: Bits + Copy + Debug + Default + Eq + Send + Sync;
    type Prefix: Copy + Debug + Ord + Send + Sync;
    /// The length of an address.
    const BITS: u8;

    /// The address whose bits are the first of `bits`.
    fn address(bits: u128) -> Self::Address;
    /// The prefix of the first `len` bits of `bits`, or of a whole address if that is shorter.
    fn prefix(bits: u128, len: u8) -> Self::Prefix;
    /// A prefix's network address, moved to the top of 128 bits, and its length.
    fn bits(prefix: Self::Prefix) -> (u128, u8);
}

#[derive(Clone, Copy, Debug)]
pub struct V4;

#[derive(Clone, Copy, Debug)]
pub struct V6;

impl Addressing for V4 {
    type Address = u32;
    type Prefix = Ipv4Net;
    const BITS: u8 = 32;

    fn address(bits: u128) -> u32 {
        (bits >> 96) as u32
    }

    fn prefix(bits: u128, len: u8) -> Ipv4Net {
        Ipv4Net::new_assert(Ipv4Addr::from(Self::address(bits)), len.min(Self::BITS)).trunc()
    }

    fn bits(prefix: Ipv4Net) -> (u128, u8) {
        let network = u128::from(prefix.network().to_bits());
        (network << 96, prefix.prefix_len())
    }
}

impl Addressing for V6 {
    type Address = [u64; 2];
    type Prefix = Ipv6Net;
    const BITS: u8 = 128;

    fn address(bits: u128) -> [u64; 2] {
        [(bits >> 64) as u64, bits as u64]
    }

    fn prefix(bits: u128, len: u8) -> Ipv6Net {
        Ipv6Net::new_assert(Ipv6Addr::from(bits), len.min(Self::BITS)).trunc()
    }

    fn bits(prefix: Ipv6Net) -> (u128, u8) {
        (prefix.network().to_bits(), prefix.prefix_len())
    }
}
