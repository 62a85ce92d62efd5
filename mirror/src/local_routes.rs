//! What the machine takes in for itself without having an address for it.

use ipnet::IpNet;
use linux::netlink::{Error, Raw, Socket};

use crate::{Entry, ROUTE_HEADER_LEN};
use linux::Family;

/// The prefixes of the `local` routes in the table of that name.
pub fn local_routes(family: Family) -> Result<Vec<IpNet>, Error> {
    let mut socket = Socket::route()?;
    socket.filter_dumps()?;
    let mut header = [0; ROUTE_HEADER_LEN];
    (header[0], header[4]) = (family.number(), libc::RT_TABLE_LOCAL);
    socket.dump(&Raw::new(libc::RTM_GETROUTE, &header), |message| {
        let Entry { prefix, route, .. } = Entry::parse(message)?;
        (route.kind == libc::RTN_LOCAL).then_some(prefix)
    })
}
