//! Which slaves a bond receives and sends on.

use std::fs;

use forward::layout::Exit;
use linux::netlink::{Bond, BondMode, HashPolicy, Link};

/// Whether a frame for the bond's address that arrives on this slave is routed.
pub fn receives(bond: &Link, slave: &Link) -> bool {
    // The slave's own address decides whether Linux takes a frame for this host's.
    slave.slave().is_some_and(|it| it.is_active) && slave.mac == bond.mac
}

/// The slaves that it sends on, in the order that its hash counts them. None while only Linux can tell.
pub fn senders<'a>(link: &Link, slaves: &[&'a Link]) -> Vec<&'a Link> {
    let Some(bond) = link.bond() else {
        return Vec::new();
    };
    let can_send = |link: &&Link| {
        link.has(libc::IFF_UP | libc::IFF_LOWER_UP)
            && link.slave().is_some_and(|it| it.is_active && it.is_up)
    };
    let mut usable = Vec::from_iter(slaves.iter().copied().filter(can_send));
    if bond.mode == BondMode::ActiveBackup {
        usable.retain(|slave| bond.active_slave == Some(slave.index));
    }
    if usable.len() < 2 {
        return usable;
    }
    // Two aggregators are active only in the news of a change from one to the other.
    let aggregator = |link: &Link| link.slave()?.aggregator;
    if usable
        .iter()
        .any(|it| aggregator(it) != aggregator(usable[0]))
    {
        return Vec::new();
    }
    let in_order = Vec::from_iter(
        order_of_slaves(link)
            .iter()
            .filter_map(|name| usable.iter().copied().find(|slave| slave.name == *name)),
    );
    if in_order.len() == usable.len() {
        in_order
    } else {
        Vec::new()
    }
}

/// It is the order in which they joined, which netlink does not tell.
fn order_of_slaves(bond: &Link) -> Vec<String> {
    let listing = fs::read(format!("/proc/thread-self/net/bonding/{}", bond.name));
    let listing = listing.unwrap_or_default();
    (String::from_utf8_lossy(&listing).lines())
        .filter_map(|line| Some(line.strip_prefix("Slave Interface: ")?.to_owned()))
        .collect()
}

/// The kind of [`Exit`] that stands for its hash policy.
pub fn exit_kind(bond: Bond) -> Option<u8> {
    match bond.hash_policy {
        HashPolicy::Layer2 => Some(Exit::LAYER2),
        HashPolicy::Layer23 => Some(Exit::LAYER2_3),
        HashPolicy::Layer34 => Some(Exit::LAYER3_4),
        HashPolicy::Other(_) => None,
    }
}
