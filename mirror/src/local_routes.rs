//! What the machine takes in for itself without having an address for it.

use ipnet::IpNet;
use linux::netlink::{Error, Socket, request};

use crate::Entry;
use linux::Family;

/// The prefixes of the `local` routes in the table of that name.
pub fn local_routes(family: Family) -> Result<Vec<IpNet>, Error> {
    let mut socket = Socket::route()?;
    socket.filter_dumps()?;
    let request = request::dump_routes(family, |filter| filter.table = libc::RT_TABLE_LOCAL);
    socket.dump(&request, |message| {
        let Entry { prefix, route, .. } = Entry::parse(message)?;
        (route.kind == libc::RTN_LOCAL).then_some(prefix)
    })
}
