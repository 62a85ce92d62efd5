//! From the configured names to the devices that carry them.

use linux::netlink::{BondMode, Layer, Link};
use linux::stack::Links;

#[derive(Debug)]
pub struct Wanted<'a> {
    pub name: &'a str,
    pub link: Option<&'a Link>,
    /// The configured interfaces that this port carries.
    pub interfaces: Vec<String>,
    /// It is a configured interface itself, or the parent of one that is a VLAN.
    pub is_named: bool,
    /// Some device above it expects tagged frames.
    pub carries_tags: bool,
}

pub fn wanted_ports<'a>(names: &'a [String], links: &'a [Link]) -> Vec<Wanted<'a>> {
    let all = Links::from_iter(links);
    let expects_tags = |link: &Link| {
        link.bridge().is_some_and(|it| it.filters_vlans)
            || all.uppers(link).iter().any(|it| it.vlan.is_some())
    };
    let mut ports = Vec::new();
    for configured in names {
        let Some(link) = links.iter().find(|link| link.name == *configured) else {
            entry(&mut ports, configured, None)
                .interfaces
                .push(configured.clone());
            continue;
        };
        let stack = all.stack(link);
        for branch in &stack.branches {
            for &card in &branch.cards {
                let port = entry(&mut ports, &card.name, Some(card));
                if !port.interfaces.contains(configured) {
                    port.interfaces.push(configured.clone());
                }
                let layers = [stack.macvlan, stack.bridge, branch.bond]
                    .into_iter()
                    .flatten();
                port.is_named |= stack.flat().is_some();
                port.carries_tags |= layers.chain([card]).any(expects_tags);
            }
        }
    }
    ports
}

fn entry<'a, 'b>(
    ports: &'b mut Vec<Wanted<'a>>,
    name: &'a str,
    link: Option<&'a Link>,
) -> &'b mut Wanted<'a> {
    let place = ports.iter().position(|port| port.name == name);
    let place = place.unwrap_or(ports.len());
    if place == ports.len() {
        ports.push(Wanted {
            name,
            link,
            interfaces: Vec::new(),
            is_named: false,
            carries_tags: false,
        });
    }
    &mut ports[place]
}

/// Why the program cannot serve this device at all.
pub fn why_unsupported(link: &Link) -> Option<String> {
    let why = if !link.ethernet {
        "it is not an Ethernet device"
    } else if link.vlan.is_some() {
        "only a single 802.1Q tag on a port of this namespace takes the fast path"
    } else if let Some(BondMode::Other(mode)) = link.bond().map(|it| it.mode) {
        return Some(format!(
            "a bond in mode {mode} does not take the fast path; use active-backup, 802.3ad or balance-xor"
        ));
    } else if link
        .layer
        .is_some_and(|it| !matches!(it, Layer::Macvtap(_)))
    {
        "its lower device is in another namespace, or it is stacked in an order that the fast path does not follow"
    } else if !matches!(link.kind.as_deref(), None | Some("veth" | "tun")) {
        // Its frames have been through Linux already, which keeps their VLAN tags and checksums out of XDP's sight.
        "tunnels and other virtual devices do not take the fast path"
    } else {
        return None;
    };
    Some(why.to_owned())
}
