//! Between the kernel's words and the state machine's.

use ipnet::IpNet;

use super::obstacles::is_usable;
use crate::kernel::{self, Gateway, Target};

pub fn links(interfaces: &[kernel::Interface]) -> Vec<rip::Link> {
    let address = |address: &kernel::Address| rip::Address {
        local: address.local,
        network: address.network,
    };
    let link = |kernel::Interface { link, addresses }: &kernel::Interface| rip::Link {
        index: link.index,
        name: link.name.clone(),
        up: is_usable(link, interfaces),
        mtu: link.mtu,
        multicast: link.has(libc::IFF_MULTICAST),
        addresses: (addresses.iter().filter(|it| !it.host_only))
            .map(address)
            .collect(),
    };
    interfaces.iter().map(link).collect()
}

pub fn route_change(change: rip::RouteChange) -> (IpNet, Option<Target>) {
    let gateway = |hop: rip::NextHop| Gateway {
        ifindex: hop.interface,
        address: hop.address,
    };
    let target = change.forwarding.map(|forwarding| match forwarding {
        rip::Forwarding::Via(hops) => Target::Via(
            hops.into_iter().map(gateway).collect(),
            change.kernel_metric,
        ),
        rip::Forwarding::Discard => Target::Discard,
    });
    (change.prefix, target)
}
