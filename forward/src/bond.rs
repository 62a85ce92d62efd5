//! Which of its slaves a bond sends a frame on: Linux's `bond_xmit_hash`.

use crate::layout::{Exit, LinkState, Station};
use crate::protocol::{AUTHENTICATION, DCCP, ESP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};
use crate::{Frame, Ip, Ipv4, Ipv6, WideAddress};

/// What a bond hashes of an IP packet: the addresses, folded into the high half, and the ports. Both are in the
/// host's reading of the bytes on the wire, as in Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BondDigest(pub u64);

impl BondDigest {
    /// Linux looks deeper into this packet. The one flow whose digest this is goes to Linux too.
    pub const UNKNOWN: Self = Self(u64::MAX);

    /// Of a sound packet whose header begins at `offset`.
    #[inline(always)]
    pub fn of(frame: &impl Frame, is_ipv4: bool, offset: usize) -> Self {
        let digest = if is_ipv4 {
            Self::of_family::<Ipv4>(frame, offset)
        } else {
            Self::of_family::<Ipv6>(frame, offset)
        };
        digest.unwrap_or(Self::UNKNOWN)
    }

    #[inline(always)]
    fn of_family<V: Ip>(frame: &impl Frame, offset: usize) -> Option<Self> {
        let fields = V::check(frame, offset).ok()?;
        let payload = offset + V::HEADER_LENGTH;
        let word = |at: usize| {
            (V::HEADER_LENGTH + 8 <= fields.length as usize).then_some(())?;
            frame.read::<u32>(payload + at)
        };
        let ports = match fields.protocol {
            Some(TCP | UDP | DCCP | ESP | SCTP | UDP_LITE) => word(0)?,
            Some(AUTHENTICATION) => word(4)?,
            Some(ICMP | ICMPV6) => {
                let [kind, code, ..] = word(0)?.to_ne_bytes();
                let [high, low, ..] = word(4)?.to_ne_bytes();
                // Only echoes. An error goes by the packet that it quotes.
                matches!(kind, 0 | 8 | 128 | 129).then_some(())?;
                let [first, second] = u16::from_be_bytes([high, low]).max(1).to_ne_bytes();
                u32::from_ne_bytes([kind, code, first, second])
            }
            _ => 0,
        };
        let [source, destination] = [V::widen(fields.source), V::widen(fields.destination)];
        Some(Self::of_flow(source, destination, u32::from_be(ports)))
    }

    /// The source port is in the high half of `ports`.
    #[inline(always)]
    pub fn of_flow(source: WideAddress, destination: WideAddress, ports: u32) -> Self {
        // The prefixes of two IPv4-mapped addresses cancel out.
        let both = source.0[0] ^ source.0[1] ^ destination.0[0] ^ destination.0[1];
        let addresses = (both ^ both >> 32) as u32;
        Self(u64::from(addresses.to_be()) << 32 | u64::from(ports.to_be()))
    }
}

/// The position among the usable slaves, or `None` where only Linux can tell.
#[inline(always)]
pub(crate) fn position<V: Ip>(
    exit: Exit,
    from: Station,
    to: LinkState,
    digest: impl FnOnce() -> BondDigest,
) -> Option<u32> {
    let mut hash = u32::from(from.mac[5] ^ to.mac[5]) ^ u32::from(V::ETHERTYPE);
    if exit.kind != Exit::LAYER2 {
        let digest = digest();
        if digest == BondDigest::UNKNOWN {
            return None;
        }
        let hashes_ports = exit.kind == Exit::LAYER3_4;
        if hashes_ports {
            hash = digest.0 as u32;
        }
        hash ^= (digest.0 >> 32) as u32;
        hash ^= hash >> 16;
        hash ^= hash >> 8;
        hash >>= u32::from(hashes_ports);
    }
    hash.checked_rem(exit.detail.into())
}
