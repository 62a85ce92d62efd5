//! Keeps a route from its own gateway, on a link that other routers share.
//!
//! A multicast reaches even a gateway that never speaks, so such a route is left out of it. Each
//! known router gets the route by unicast instead, and the gateway gets a withdrawal. To poison
//! the route in the multicast would make it flap at the others.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::view::{Audience, View};
use super::{Listeners, SegmentSpec};
use crate::Entry;
use crate::family::{inside, is_host_of};
use crate::rib::Rib;
use crate::wire::Body;

/// Divides an update into packets for the whole segment (`None`) and for single routers.
pub fn divide(
    body: Body,
    spec: &SegmentSpec,
    listeners: &Listeners,
    view: View<'_>,
    rib: &Rib,
) -> Vec<(Option<IpAddr>, Body)> {
    let (mut shared, mut withheld) = (Vec::new(), Vec::new());
    for entry in body.entries(spec.network) {
        let for_anyone = || view.to(Audience::Anyone).announcement(rib, entry.prefix);
        if !entry.metric.is_finite() {
            shared.push(entry);
        } else if let Some(entry) = for_anyone().filter(|it| it.metric.is_finite()) {
            shared.push(entry);
        } else {
            withheld.push(entry.prefix);
        }
    }
    let mut packets = Vec::from_iter(pack(spec, shared).into_iter().map(|body| (None, body)));

    let destinations = spec.destinations().into_iter();
    let mut routers: BTreeSet<_> = destinations
        .filter(|&it| is_host_of(spec.network, it))
        .collect();
    let mut gateways = BTreeSet::new();
    if !spec.config.unicast_only {
        let heard = view.neighbors.iter().filter(|(_, it)| it.accepted);
        routers.extend(heard.map(|(&address, _)| address).chain(listeners.iter()));
        gateways.extend(withheld.iter().flat_map(|&it| gateways_of(it, view, rib)));
    }
    for &address in routers.union(&gateways) {
        let view = view.to(Audience::Router(address));
        let entries = (withheld.iter())
            .filter_map(|&prefix| view.announcement(rib, prefix))
            .filter(|entry| routers.contains(&address) || !entry.metric.is_finite());
        packets.extend(
            pack(spec, entries)
                .into_iter()
                .map(|body| (Some(address), body)),
        );
    }
    packets
}

/// The gateways on this segment of the routes that an announced prefix stands for.
fn gateways_of(prefix: IpNet, view: View<'_>, rib: &Rib) -> impl Iterator<Item = IpAddr> {
    let routes = rib.range(view.summary_of(prefix).map_or(prefix..=prefix, inside));
    let imports = routes.filter_map(|(_, route)| route.import.as_ref());
    (imports.flat_map(|import| &import.route.gateways))
        .filter(move |gateway| gateway.interface == view.segment.interface)
        .map(|gateway| gateway.address)
        .filter(move |&address| is_host_of(view.network, address))
}

pub fn pack(spec: &SegmentSpec, entries: impl IntoIterator<Item = Entry>) -> Vec<Body> {
    let mut bodies: Vec<Body> = Vec::new();
    for entry in entries {
        while !bodies.last_mut().is_some_and(|body| body.push(entry)) {
            bodies.push(spec.empty_body(None));
        }
    }
    bodies
}
