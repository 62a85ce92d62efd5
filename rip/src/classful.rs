//! RIPv1 carries no masks: both ends infer them (RFC 1058 section 3.2, RFC 2453 section 4.3).

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

/// The class A, B or C network that the address lies in.
fn network_of(address: Ipv4Addr) -> Ipv4Net {
    let length = match address.octets()[0] {
        0..128 => 8,
        128..192 => 16,
        192.. => 24,
    };
    Ipv4Net::new_assert(address, length).trunc()
}

/// The prefix that an address without a mask stands for, when heard on `link`.
pub fn infer(address: Ipv4Addr, link: Option<IpNet>) -> Ipv4Net {
    if address.is_unspecified() {
        return Ipv4Net::default();
    }
    let network = network_of(address);
    let length = match link {
        Some(IpNet::V4(link)) if network.contains(&link) => link.prefix_len(),
        _ => network.prefix_len(),
    };
    let prefix = Ipv4Net::new_assert(address, length);
    if prefix == prefix.trunc() {
        prefix
    } else {
        address.into()
    }
}

/// The other classful network that stands for the prefix on `link`, if it lies in one.
pub fn summary(prefix: IpNet, link: IpNet) -> Option<IpNet> {
    let IpNet::V4(v4) = prefix else { return None };
    let network = IpNet::V4(network_of(v4.addr()));
    (network.contains(&prefix) && !network.contains(&link)).then_some(network)
}

/// Whether a version 1 router on `link` takes the prefix for what it is.
pub fn is_understood(prefix: IpNet, link: IpNet) -> bool {
    matches!(prefix, IpNet::V4(v4) if infer(v4.addr(), Some(link)) == v4)
        && summary(prefix, link).is_none_or(|network| network == prefix)
}
