//! The devices below an interface, for `show interfaces`.

use dataplane::{Attachment, PortStatus};
use linux::netlink::{Layer, Link, Membership};
use linux::stack::Stack;

use crate::api::report::StackDevice;

pub fn describe(
    stack: &Stack<'_>,
    ports: &[PortStatus],
    link_state: impl Fn(&Link) -> &'static str,
) -> Vec<StackDevice> {
    let describe = |(depth, link): (usize, &Link)| StackDevice {
        name: link.name.clone(),
        depth,
        kind: link.kind.as_deref().unwrap_or("card").to_owned(),
        settings: settings(link),
        link: link_state(link).to_owned(),
        state: link.membership.map(|it| state(it).to_owned()),
        port: ports.iter().find(|it| it.name == link.name).cloned(),
    };
    stack.devices().map(describe).collect()
}

/// The port that stands for all that carry an interface.
pub fn best_port<'a>(interface: &String, ports: &'a [PortStatus]) -> Option<&'a PortStatus> {
    let carriers = ports.iter().filter(|it| it.interfaces.contains(interface));
    carriers.min_by_key(|it| {
        (
            it.attachment != Attachment::Native,
            it.attachment != Attachment::Generic,
        )
    })
}

fn settings(link: &Link) -> Option<String> {
    match link.layer {
        Some(Layer::Bond(bond)) if bond.mode.hashes() => {
            Some(format!("{} {}", bond.mode.name(), bond.hash_policy.name()))
        }
        Some(Layer::Bond(bond)) => Some(bond.mode.name().to_owned()),
        Some(Layer::Bridge(bridge)) => bridge.filters_vlans.then(|| "vlan_filtering".to_owned()),
        Some(Layer::Macvlan(_) | Layer::Macvtap(_)) | None => {
            link.vlan.map(|vlan| vlan.id.to_string())
        }
    }
}

fn state(membership: Membership) -> &'static str {
    match membership {
        Membership::Slave(slave) if slave.is_active => "active",
        Membership::Slave(_) => "backup",
        Membership::Port(port) => port.state.name(),
    }
}
