//! Addresses for which Linux answers neighbour discovery. It takes such messages out of the
//! forwarded traffic, and sends no word when the list changes.

use std::io;

use forward::Reason;
use linux::netlink::{Raw, Socket};

use super::{Finding, Scope};
use linux::{Family, sysctl};
use mirror::NEIGHBOR_HEADER_LEN;

/// Where `ndm_flags` lies in `struct ndmsg`.
const FLAGS: usize = 10;

pub fn scan() -> io::Result<Vec<Finding>> {
    if !sysctl::is_on(Family::V6, "all", "proxy_ndp") {
        return Ok(Vec::new());
    }
    let mut header = [0; NEIGHBOR_HEADER_LEN];
    (header[0], header[FLAGS]) = (Family::V6.number(), libc::NTF_PROXY);
    Ok(
        Socket::route()?.dump(&Raw::new(libc::RTM_GETNEIGH, &header), |entry| {
            let address = entry
                .attributes(NEIGHBOR_HEADER_LEN)
                .get(libc::NDA_DST)?
                .address()?;
            Some(Finding {
                reason: Reason::KernelSetting,
                family: Some(Family::V6),
                scope: Scope::To(address.into()),
                cause: format!("Linux answers neighbour discovery for {address}"),
                remedy: "route the address here in place of its `ip -6 neigh show proxy` entry"
                    .to_owned(),
            })
        })?,
    )
}
