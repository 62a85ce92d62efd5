//! From the configured names to the devices that carry them.

use linux::netlink::Link;

const ETHERTYPE_VLAN: u16 = 0x8100;

#[derive(Debug)]
pub struct Wanted<'a> {
    pub name: &'a str,
    pub link: Option<&'a Link>,
    /// The configured interfaces that this port carries.
    pub interfaces: Vec<String>,
}

pub fn wanted_ports<'a>(names: &'a [String], links: &'a [Link]) -> Vec<Wanted<'a>> {
    let mut ports: Vec<Wanted<'a>> = Vec::new();
    for configured in names {
        let link = links
            .iter()
            .find(|link| link.name == *configured)
            .map(|link| port_under(link, links).unwrap_or(link));
        let name = link.map_or(configured, |link| &link.name);
        match ports.iter_mut().find(|port| port.name == name) {
            Some(port) => port.interfaces.push(configured.clone()),
            None => ports.push(Wanted {
                name,
                link,
                interfaces: vec![configured.clone()],
            }),
        }
    }
    ports
}

fn port_under<'a>(link: &Link, links: &'a [Link]) -> Option<&'a Link> {
    let vlan = link
        .vlan
        .as_ref()
        .filter(|vlan| vlan.protocol == ETHERTYPE_VLAN)?;
    links
        .iter()
        .find(|parent| parent.index == vlan.parent && parent.vlan.is_none())
}

/// Why the program cannot serve this device at all.
pub fn why_unsupported(link: &Link) -> Option<&'static str> {
    if !link.ethernet {
        Some("it is not an Ethernet device")
    } else if link.vlan.is_some() {
        Some("only a single 802.1Q tag on a port of this namespace takes the fast path")
    } else if !matches!(link.kind.as_deref(), None | Some("veth" | "tun")) {
        // Its frames have been through Linux already, which keeps their VLAN tags and checksums out of XDP's sight.
        Some(
            "bridges, bonds, macvlans, tunnels and other virtual devices do not take the fast path",
        )
    } else {
        None
    }
}
