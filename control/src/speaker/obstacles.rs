//! Why RIP cannot do on an interface what the configuration asks of it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use linux::netlink::Link;
use rip::InterfaceConfig;
use tracing::warn;

use crate::vrf;
use mirror::{Address, Interface};

/// What stands in the way on each configured interface, by name.
#[derive(Default)]
pub struct Obstacles(BTreeMap<String, String>);

impl Obstacles {
    /// Looks again, and logs what is new.
    pub fn renew(&mut self, config: &rip::Config, links: &[Interface]) {
        let find = |config: &InterfaceConfig| {
            let interface = links.iter().find(|it| it.link.name == config.name)?;
            let causes = causes(config, interface, links);
            (!causes.is_empty()).then(|| (config.name.clone(), causes.join("; ")))
        };
        let found: BTreeMap<_, _> = config.interfaces.iter().filter_map(find).collect();
        for (interface, message) in &found {
            if self.0.get(interface) != Some(message) {
                warn!(interface, "{message}");
            }
        }
        self.0 = found;
    }

    pub fn on(&self, interface: &str) -> Option<&str> {
        self.0.get(interface).map(String::as_str)
    }
}

/// Whether RIP may speak on the link and announce its networks.
pub fn is_usable(link: &Link, links: &[Interface]) -> bool {
    link.is_running() && !vrf::is_cut_off(link, links)
}

fn causes(config: &InterfaceConfig, interface: &Interface, links: &[Interface]) -> Vec<String> {
    if interface.link.is_running() && !is_usable(&interface.link, links) {
        return vec!["RIP is silent, because its VRF is down".to_owned()];
    }
    let takes_part = interface.addresses.iter().any(|it| config.covers(it.local));
    if config.passive || !takes_part || !interface.link.is_running() {
        return Vec::new();
    }
    let (ipv4, ipv6): (Vec<Address>, _) =
        (interface.addresses.iter()).partition(|it| it.local.is_ipv4());
    let mut causes = Vec::new();
    if config.speaks_ipv4() && !ipv4.is_empty() {
        causes.extend(in_ipv4(config, ipv4));
    }
    if config.ripng {
        causes.extend(in_ipv6(config, &ipv6));
    }
    causes
}

fn in_ipv4(config: &InterfaceConfig, mut own: Vec<Address>) -> Option<String> {
    own.retain(|it| !it.host_only);
    let is_bare = |it: &Address| it.network == it.local.into();
    let mut listed = config.neighbors.iter().filter(|it| it.is_ipv4());
    if own.is_empty() {
        Some("RIP is silent in IPv4, because every address is of `scope host`".to_owned())
    } else if own.iter().any(is_bare) {
        (own.iter().all(is_bare) && listed.next().is_none()).then(|| {
            "RIP is silent in IPv4, because a /32 has no subnet to find routers in: list them in `neighbors`, or give the address a peer".to_owned()
        })
    } else {
        let in_a_subnet = |it| own.iter().any(|own| own.network.contains(it));
        let stray = listed.find(|&it| !in_a_subnet(it) && !config.is_onlink(*it))?;
        Some(format!(
            "{stray} of `neighbors` gets no updates, because it is in none of the link's subnets: add it to `onlink` if it is on the link all the same"
        ))
    }
}

fn in_ipv6(config: &InterfaceConfig, own: &[Address]) -> Option<String> {
    let is_link_local = |it: IpAddr| matches!(it, IpAddr::V6(it) if it.is_unicast_link_local());
    if !own.is_empty() && !own.iter().any(|it| is_link_local(it.local)) {
        let cause = "RIPng is silent, because the link has no link-local address: add one such as fe80::1/64, or set `ripng = false`";
        return Some(cause.to_owned());
    }
    let mut listed = config.neighbors.iter();
    let stray = listed.find(|&&it| it.is_ipv6() && !is_link_local(it))?;
    Some(format!(
        "{stray} of `neighbors` gets no updates, because RIPng knows routers by their link-local addresses"
    ))
}
