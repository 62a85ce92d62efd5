//! Addresses for which Linux answers neighbour discovery. It takes such messages out of the
//! forwarded traffic, and sends no word when the list changes.

use std::io;

use forward::Reason;
use linux::netlink::Socket;
use linux::netlink::route::RouteNetlinkMessage::GetNeighbour;
use linux::netlink::route::neighbour::{NeighbourFlags, NeighbourHeader, NeighbourMessage};

use super::{Finding, Scope};
use linux::{Family, sysctl};

pub fn scan() -> io::Result<Vec<Finding>> {
    if !sysctl::is_on(Family::V6, "all", "proxy_ndp") {
        return Ok(Vec::new());
    }
    let mut filter = NeighbourMessage::default();
    (filter.header.family, filter.header.flags) = (Family::V6.into(), NeighbourFlags::Proxy);
    Ok(Socket::route()?.dump(&GetNeighbour(filter), |entry| {
        let header = NeighbourHeader::parse(entry.payload).ok()?;
        let address = entry.after(&header).get(libc::NDA_DST)?.address()?;
        Some(Finding {
            reason: Reason::KernelSetting,
            family: Some(Family::V6),
            scope: Scope::To(address.into()),
            cause: format!("Linux answers neighbour discovery for {address}"),
            remedy: "route the address here in place of its `ip -6 neigh show proxy` entry"
                .to_owned(),
        })
    })?)
}
