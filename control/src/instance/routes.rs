//! `show routes`: the kernel's table and RIP's, joined by prefix a page at a time.

use std::collections::BTreeMap;
use std::iter::successors;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::Instance;
use crate::api::Refusal;
use crate::api::report::{Route, RouteFilter, RoutePage};
use crate::kernel::report as kernel;
use crate::speaker::report as rip;
use crate::vrf::Vrf;
use mirror::{Protocol, TableId};

pub async fn page(
    instance: &Instance,
    filter: &RouteFilter,
    after: Option<IpNet>,
) -> Result<RoutePage, Refusal> {
    if let Some(name) = &filter.interface
        && !instance
            .settings()
            .kernel
            .fast_path
            .interfaces
            .contains(name)
        && !(instance.kernel.interfaces().borrow().iter()).any(|it| it.link.name == *name)
    {
        return Err(Refusal::NoSuchInterface { name: name.clone() });
    }
    match filter.address {
        Some(address) => longest_match(instance, filter, address).await,
        None => within(instance, filter, filter.prefix, after).await,
    }
}

/// Longer prefixes that only RIP knows come along, since they tell why the match is not theirs.
async fn longest_match(
    instance: &Instance,
    filter: &RouteFilter,
    address: IpAddr,
) -> Result<RoutePage, Refusal> {
    let mut routes: Vec<Route> = Vec::new();
    for prefix in successors(Some(IpNet::from(address)), IpNet::supernet) {
        let page = within(instance, filter, Some(prefix), just_before(prefix)).await?;
        routes.splice(
            ..0,
            page.routes
                .into_iter()
                .filter(|route| route.prefix == prefix),
        );
        if routes.iter().any(|route| route.kind.is_some()) {
            break;
        }
    }
    Ok(RoutePage { routes, next: None })
}

/// The place after which a page begins with this prefix.
fn just_before(prefix: IpNet) -> Option<IpNet> {
    match prefix.prefix_len().checked_sub(1) {
        Some(shorter) => IpNet::new(prefix.addr(), shorter).ok(),
        None => (prefix.addr().is_ipv6()).then(|| IpAddr::from(Ipv4Addr::BROADCAST).into()),
    }
}

async fn within(
    instance: &Instance,
    filter: &RouteFilter,
    prefix: Option<IpNet>,
    after: Option<IpNet>,
) -> Result<RoutePage, Refusal> {
    let (named, interface) = (filter.vrf.as_deref(), filter.interface.as_deref());
    let vrf = Vrf::meant(named, interface, &instance.kernel.interfaces().borrow());
    let vrf = vrf.map_err(Refusal::failed)?;
    let table = (instance.kernel).for_table(vrf.as_ref().map_or(TableId::MAIN, |it| it.table));
    let vrf = vrf.map(|it| it.name);
    // The other conditions apply to the joined routes.
    let in_kernel = kernel::RouteFilter {
        prefix,
        ..Default::default()
    };
    let in_rip = rip::RouteFilter {
        within: prefix,
        vrf: vrf.clone(),
        ..Default::default()
    };
    let in_kernel = table.routes(in_kernel, after).await?;
    let in_rip = instance.speaker.routes(in_rip, after).await?;
    let mut page = join(in_kernel, in_rip, instance.settings().kernel.protocol);
    page.routes.retain(|route| filter.admits(route));
    (page.routes.iter_mut()).for_each(|route| route.vrf.clone_from(&vrf));
    Ok(page)
}

fn join(in_kernel: kernel::RoutePage, in_rip: rip::RoutePage, own: Protocol) -> RoutePage {
    // Both tables are known only as far as the shorter page goes.
    let next = in_kernel.next.into_iter().chain(in_rip.next).min();
    let known = |prefix: IpNet| next.is_none_or(|next| prefix <= next);

    let mut by_prefix = BTreeMap::<IpNet, Vec<Route>>::new();
    for route in in_kernel
        .routes
        .into_iter()
        .filter(|route| known(route.prefix))
    {
        by_prefix
            .entry(route.prefix)
            .or_default()
            .push(from_kernel(route, own));
    }
    for route in in_rip
        .routes
        .into_iter()
        .filter(|route| known(route.prefix))
    {
        add_rip(by_prefix.entry(route.prefix).or_default(), route);
    }
    RoutePage {
        routes: by_prefix.into_values().flatten().collect(),
        next,
    }
}

fn from_kernel(route: kernel::Route, own: Protocol) -> Route {
    let source = match Protocol::named(&route.protocol) {
        Some(protocol) if protocol == own => "rip".into(),
        // Another daemon's, where ripwire was given a number of its own.
        Some(Protocol::RIP) => Protocol::RIP.0.to_string(),
        Some(Protocol::KERNEL) => "connected".into(),
        Some(Protocol::BOOT) => "static".into(),
        _ => route.protocol,
    };
    Route {
        prefix: route.prefix,
        vrf: None,
        source,
        kind: Some(route.kind),
        kernel_metric: Some(route.metric),
        metric: None,
        tag: None,
        age_ms: None,
        next_hops: route.next_hops,
        offers: Vec::new(),
    }
}

/// Adds what RIP knows to the kernel route that it installed or announces, or else as a route of its own.
fn add_rip(routes: &mut Vec<Route>, known: rip::Route) {
    let installed = routes.iter().position(|route| route.source == "rip");
    let announced = routes.iter().position(|route| route.source != "rip");
    let place = match known.source.as_str() {
        "rip" => installed,
        "summary" => installed,
        _ => announced,
    };
    let place = place.unwrap_or_else(|| {
        routes.push(Route {
            prefix: known.prefix,
            vrf: None,
            source: known.source.clone(),
            kind: None,
            kernel_metric: None,
            metric: None,
            tag: None,
            age_ms: None,
            next_hops: Vec::new(),
            offers: Vec::new(),
        });
        routes.len() - 1
    });
    let route = &mut routes[place];
    if Some(place) == installed {
        route.source = known.source;
    }
    route.age_ms = Some(known.age_ms);
    (route.metric, route.tag, route.offers) =
        (Some(known.metric.get()), Some(known.tag), known.offers);
}

impl RouteFilter {
    fn admits(&self, route: &Route) -> bool {
        let hops = route.next_hops.iter().map(|hop| &hop.interface);
        let mut interfaces = hops.chain(route.offers.iter().map(|offer| &offer.interface));
        (self.source.as_ref()).is_none_or(|source| *source == route.source)
            && (self.interface.as_ref()).is_none_or(|name| interfaces.any(|used| used == name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_kernel(prefix: &str, protocol: &str) -> kernel::Route {
        kernel::Route {
            prefix: prefix.parse().unwrap(),
            kind: "unicast".into(),
            protocol: protocol.into(),
            metric: 0,
            next_hops: Vec::new(),
        }
    }

    fn in_rip(prefix: &str, source: &str, metric: u8) -> rip::Route {
        rip::Route {
            prefix: prefix.parse().unwrap(),
            source: source.into(),
            metric: metric.try_into().unwrap(),
            tag: 0,
            interface: None,
            age_ms: 0,
            offers: Vec::new(),
        }
    }

    #[test]
    fn each_rip_route_joins_its_kernel_route_as_far_as_both_pages_go() {
        let kernel = kernel::RoutePage {
            routes: vec![
                in_kernel("10.0.0.0/24", "kernel"),
                in_kernel("10.1.0.0/24", "boot"),
                in_kernel("10.1.0.0/24", "rip"),
                in_kernel("10.3.0.0/24", "rip"),
            ],
            next: "10.3.0.0/24".parse().ok(),
        };
        let rip = rip::RoutePage {
            routes: vec![
                in_rip("10.0.0.0/24", "connected", 1),
                in_rip("10.1.0.0/24", "rip", 3),
                in_rip("10.2.0.0/24", "rip", 16),
            ],
            next: "10.2.0.0/24".parse().ok(),
        };
        let page = join(kernel, rip, Protocol::RIP);
        let rows: Vec<_> = (page.routes.iter())
            .map(|route| (route.source.as_str(), route.metric, route.kind.is_some()))
            .collect();
        let expected = [
            ("connected", Some(1), true),
            ("static", None, true),
            ("rip", Some(3), true),
            ("rip", Some(16), false),
        ];
        assert_eq!(rows, expected);
        assert_eq!(page.next, "10.2.0.0/24".parse().ok());
    }
}
