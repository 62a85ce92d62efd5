//! Destinations for which the router has itself learned an MTU or a gateway from ICMP. Linux keeps
//! these as exceptions to its routes, applies them to forwarded packets too, and sends no word.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fs, io};

use forward::Reason;
use linux::netlink::{Attribute, Message, Raw, Socket};

use super::{Finding, Scope};
use linux::Family;
use mirror::{ROUTE_HEADER_LEN, RTAX_MTU};

/// Where `rtm_flags` lies in `struct rtmsg`.
const FLAGS: usize = 8;
const RTAX_LOCK: u16 = 1;
const RTCF_REDIRECTED: u32 = 0x4_0000;
/// Which column of `rt6_stats` counts the exceptions.
const CACHED_ROUTES: usize = 4;

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut destinations = BTreeSet::new();
    for family in Family::BOTH.into_iter().filter(|&it| may_have_any(it)) {
        let mut socket = Socket::route()?;
        socket.filter_dumps()?;
        let mut header = [0; ROUTE_HEADER_LEN];
        header[0] = family.number();
        header[FLAGS..].copy_from_slice(&libc::RTM_F_CLONED.to_ne_bytes());
        // IPv4 lists each once for every route that shares its next hop.
        socket.dump(&Raw::new(libc::RTM_GETROUTE, &header), |message| {
            destinations.extend(destination(message));
            None::<()>
        })?;
    }
    Ok(destinations.into_iter().map(finding).collect())
}

/// The dump walks every route, which these counters mostly spare.
fn may_have_any(family: Family) -> bool {
    let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    match family {
        Family::V4 => read("snmp").map_or(true, |text| {
            let mut rows = text.lines().filter(|row| row.starts_with("Icmp:"));
            let mut row = || rows.next().unwrap_or_default().split(' ');
            (row().zip(row())).any(|(name, count)| {
                matches!(name, "InDestUnreachs" | "InRedirects") && count != "0"
            })
        }),
        Family::V6 => {
            read("rt6_stats").is_ok_and(|text| text.split(' ').nth(CACHED_ROUTES) != Some("0000"))
        }
    }
}

/// Of an exception that may hold for forwarded packets.
fn destination(message: Message<'_>) -> Option<IpAddr> {
    let flags = message.u32_at(FLAGS)?;
    let attributes = message.attributes(ROUTE_HEADER_LEN);
    let address = attributes.get(libc::RTA_DST)?.address()?;
    let metrics = attributes.get(libc::RTA_METRICS).map(Attribute::nested);
    let locks = metrics.and_then(|metrics| metrics.get(RTAX_LOCK)?.u32());
    // IPv4 forwards by a learned MTU only if that is locked, as one below `min_pmtu` is.
    let holds = address.is_ipv6() || flags & RTCF_REDIRECTED != 0 || locks? & 1 << RTAX_MTU != 0;
    (holds && flags & libc::RTM_F_CLONED != 0).then_some(address)
}

fn finding(destination: IpAddr) -> Finding {
    let family = Family::of(destination);
    let ip = if family == Family::V4 { "ip" } else { "ip -6" };
    Finding {
        reason: Reason::KernelSetting,
        family: Some(family),
        scope: Scope::To(destination.into()),
        cause: format!("Linux has learned an MTU or a gateway for {destination} from ICMP"),
        remedy: format!("wait until it expires, or run `{ip} route flush cache`"),
    }
}
