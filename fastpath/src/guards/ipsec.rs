//! IPsec policies that forwarded packets must pass.

use std::io;
use std::net::IpAddr;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::{Message, Socket, XFRM};
use netlink_packet_xfrm::constants::{
    XFRM_POLICY_FWD, XFRM_POLICY_OUT, XFRM_USERPOLICY_BLOCK, XFRMA_IF_ID,
};
use netlink_packet_xfrm::{UserPolicyDefault, UserPolicyInfo, XfrmMessage};
use rustix::io::Errno;

use super::{Finding, Scope};
use linux::Family;

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut socket = match Socket::open(XFRM) {
        Err(error) if error.errno() == Errno::PROTONOSUPPORT => return Ok(Vec::new()),
        socket => socket?,
    };
    let mut prefixes = socket.dump(&XfrmMessage::GetPolicy(Default::default()), destination)?;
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
        let default = UserPolicyDefault::parse(reply.payload).ok()?;
        Some([default.forward, default.output].contains(&XFRM_USERPOLICY_BLOCK))
    };
    if socket.get(&XfrmMessage::GetPolicyDefault(Default::default()), blocks)? == Some(true) {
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
    let policy = UserPolicyInfo::parse(message.payload).ok()?;
    // A policy with an interface id holds only for what passes that XFRM interface.
    if !matches!(policy.direction, XFRM_POLICY_OUT | XFRM_POLICY_FWD)
        || message.after(&policy).get(XFRMA_IF_ID).is_some()
    {
        return None;
    }
    let selector = policy.selector;
    let address = match selector.family.into() {
        libc::AF_INET => IpAddr::V4(selector.daddr.to_ipv4()),
        libc::AF_INET6 => IpAddr::V6(selector.daddr.to_ipv6()),
        _ => return None,
    };
    Some(IpNet::new(address, selector.prefixlen_d).ok()?.trunc())
}
