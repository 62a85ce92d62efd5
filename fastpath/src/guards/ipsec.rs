//! IPsec policies that forwarded packets must pass.

use std::io;
use std::net::IpAddr;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::{Message, Raw, Socket, XFRM};
use rustix::io::Errno;

use super::{Finding, Scope};
use linux::Family;

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_FWD: u8 = 2;
const XFRMA_IF_ID: u16 = 31;
/// Offsets in `struct xfrm_userpolicy_info`, which begins with the destination, and its size.
const FAMILY: usize = 40;
const DESTINATION_LENGTH: usize = 42;
const DIRECTION: usize = 160;
const POLICY_LEN: usize = 168;

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut socket = match Socket::open(XFRM) {
        Err(error) if error.errno() == Errno::PROTONOSUPPORT => return Ok(Vec::new()),
        socket => socket?,
    };
    let mut prefixes = socket.dump(&Raw::new(XFRM_MSG_GETPOLICY, &[]), destination)?;
    prefixes.sort_unstable();
    prefixes.dedup();
    let mut findings: Vec<_> = (prefixes.into_iter())
        .map(|prefix| Finding {
            reason: Reason::Ipsec,
            family: Some(Family::of(prefix.addr())),
            scope: Scope::towards(prefix),
            cause: format!("an IPsec policy covers packets to {prefix}"),
            remedy: "narrow its destination (`ip xfrm policy`), or route into an XFRM interface"
                .to_owned(),
        })
        .collect();
    let blocks = |reply: Message<'_>| {
        let &[_incoming, forwarded, outgoing] = reply.payload.first_chunk()?;
        Some([forwarded, outgoing].contains(&XFRM_USERPOLICY_BLOCK))
    };
    if socket.get(&Raw::new(XFRM_MSG_GETDEFAULT, &[0; 3]), blocks)? == Some(true) {
        findings.push(Finding {
            reason: Reason::Ipsec,
            family: None,
            scope: Scope::Everything,
            cause: "IPsec blocks the packets that match no policy".to_owned(),
            remedy: "ip xfrm policy setdefault fwd accept out accept".to_owned(),
        });
    }
    Ok(findings)
}

/// The destinations of a policy that applies to plain forwarded packets.
fn destination(message: Message<'_>) -> Option<IpNet> {
    let policy: &[u8; POLICY_LEN] = message.payload.first_chunk()?;
    // A policy with an interface id holds only for what passes that XFRM interface.
    if !matches!(policy[DIRECTION], XFRM_POLICY_OUT | XFRM_POLICY_FWD)
        || message.attributes(POLICY_LEN).get(XFRMA_IF_ID).is_some()
    {
        return None;
    }
    let family = u16::from_ne_bytes([policy[FAMILY], policy[FAMILY + 1]]);
    let address = match Family::numbered(family as u8)? {
        Family::V4 => IpAddr::from(*policy.first_chunk::<4>()?),
        Family::V6 => IpAddr::from(*policy.first_chunk::<16>()?),
    };
    Some(
        IpNet::new(address, policy[DESTINATION_LENGTH])
            .ok()?
            .trunc(),
    )
}
