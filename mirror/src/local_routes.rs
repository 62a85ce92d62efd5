//! What the machine takes in for itself without having an address for it.

use ipnet::IpNet;
use linux::netlink::route::RouteNetlinkMessage::GetRoute;
use linux::netlink::route::route::RouteMessage;
use linux::netlink::{Error, Socket, request};
use rustix::io::Errno;

use crate::{Entry, TableId};
use linux::Family;

/// The prefixes of the `local` routes that go with a table. A VRF's are in its own table, and the
/// main table's in the table `local`.
pub fn local_routes(family: Family, table: TableId) -> Result<Vec<IpNet>, Error> {
    let table = match table {
        TableId::MAIN => TableId::LOCAL,
        of_a_vrf => of_a_vrf,
    };
    let mut socket = Socket::route()?;
    socket.filter_dumps()?;
    let mut filter = RouteMessage::default();
    filter.header.address_family = family.into();
    let request = GetRoute(request::in_table(filter, table.0));
    let routes = socket.dump(&request, |message| {
        let Entry { prefix, route, .. } = Entry::parse(message)?;
        (route.kind == libc::RTN_LOCAL).then_some(prefix)
    });
    match routes {
        // Linux makes a table with its first route.
        Err(error) if error.errno() == Errno::NOENT => Ok(Vec::new()),
        routes => routes,
    }
}
