//! Destinations for which the router has itself learned an MTU or a gateway from ICMP. Linux keeps
//! these as exceptions to its routes, applies them to forwarded packets too, and sends no word.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fs, io};

use forward::Reason;
use linux::netlink::route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteLwEnCapType, RouteMetric,
};
use linux::netlink::{Message, Socket, request};

use super::{Finding, Scope};
use linux::Family;

/// The bit of `RTAX_MTU` among the locked metrics.
const MTU_LOCKED: u32 = 1 << 2;
const RTCF_REDIRECTED: u32 = 0x4_0000;
/// Which column of `rt6_stats` counts the exceptions.
const CACHED_ROUTES: usize = 4;

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut destinations = BTreeSet::new();
    for family in Family::BOTH.into_iter().filter(|&it| may_have_any(it)) {
        let mut socket = Socket::route()?;
        socket.filter_dumps()?;
        let request = request::dump_routes(family, |filter| filter.flags = RouteFlags::Cloned);
        // IPv4 lists each once for every route that shares its next hop.
        socket.dump(&request, |message| {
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
    let header = RouteHeader::parse(message.payload).ok()?;
    let context = (header.address_family, header.kind, RouteLwEnCapType::None);
    let (mut address, mut locks_mtu) = (None, false);
    for attribute in message.after(&header).decode_with(context).flatten() {
        match attribute {
            RouteAttribute::Destination(RouteAddress::Inet(it)) => address = Some(IpAddr::V4(it)),
            RouteAttribute::Destination(RouteAddress::Inet6(it)) => address = Some(IpAddr::V6(it)),
            RouteAttribute::Metrics(metrics) => {
                locks_mtu = (metrics.iter())
                    .any(|it| matches!(it, RouteMetric::Lock(locks) if locks & MTU_LOCKED != 0));
            }
            _ => {}
        }
    }
    // IPv4 forwards by a learned MTU only if that is locked, as one below `min_pmtu` is.
    let holds = address?.is_ipv6() || header.flags.bits() & RTCF_REDIRECTED != 0 || locks_mtu;
    address.filter(|_| holds && header.flags.contains(RouteFlags::Cloned))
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
