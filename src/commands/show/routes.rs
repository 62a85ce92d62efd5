//! `show routes`, which prints each page as it comes.

use control::api::Client;
use control::api::report::{Route, RouteFilter, RoutePage};
use control::kernel::Protocol;
use control::speaker::report::Offer;
use rip::{Metric, Page};

use super::pages;
use crate::exit::Failure;
use crate::output::{Cell, FAINT, Output, Table, aside, units};
use config::nearest;

type RouteTable = Table<9>;

pub fn run(mut filter: RouteFilter, client: &Client, out: &mut Output) -> anyhow::Result<()> {
    filter.source = filter.source.as_deref().map(source).transpose()?;
    let table = Table::new([
        "PREFIX",
        "SOURCE",
        ">METRIC",
        ">TAG",
        "NEXT HOP",
        "INTERFACE",
        ">EXPIRES",
        ">AGE",
        "NOTE",
    ]);
    let fetch = |after| {
        let RoutePage { routes, next } = client.routes(&filter, after)?;
        Ok(Page { routes, next })
    };
    let is_silent = pages::print(table, fetch, add, out)? || out.wants_json;
    if let (false, Some(prefix), None) = (is_silent, filter.prefix, filter.address) {
        aside(format_args!(
            "nothing inside {prefix}; `show routes {}` looks for a route that covers it",
            prefix.addr()
        ));
    }
    Ok(())
}

/// A misspelt source would otherwise look like an empty table.
fn source(given: &str) -> Result<String, Failure> {
    let name = match Protocol::named(given) {
        // That number stands for another daemon's RIP.
        Some(protocol) if protocol != Protocol::RIP => protocol.to_string(),
        _ => given.to_lowercase(),
    };
    let protocols = Protocol::NAMES.map(|(name, _)| name);
    let mut names = ["connected", "summary"].into_iter().chain(protocols);
    match name.as_str() {
        "kernel" => Ok("connected".into()),
        "boot" => Ok("static".into()),
        _ if name.parse::<u8>().is_ok() || names.clone().any(|known| known == name) => Ok(name),
        _ => Err(Failure::Usage(match nearest(&name, &mut names) {
            Some(known) => format!("no route has the source {given:?}; did you mean {known:?}?"),
            None => format!(
                "no route has the source {given:?}; try rip, connected, static, summary or bgp"
            ),
        })),
    }
}

/// One row for each next hop, then one for each offer that is not among them.
fn add(table: &mut RouteTable, route: &Route) {
    let note = match route.kind.as_deref() {
        _ if route.metric == Some(Metric::INFINITY.get()) => "unreachable",
        Some("unicast") => "",
        Some(kind) => kind,
        None if route.offers.is_empty() => "announced only",
        None => "not in the kernel",
    };
    let mut row = |gateway: Cell, interface: Cell, offer: Option<&Offer>| {
        let (metric, tag) = (Cell::optional(route.metric), Cell::optional(route.tag));
        let expires = Cell::optional(offer.and_then(expiry));
        table.row([
            route.prefix.into(),
            route.source.as_str().into(),
            metric,
            tag,
            gateway,
            interface,
            expires,
            Cell::optional(route.age_ms.map(|age| units::age(age / 1000))),
            note.into(),
        ]);
    };
    let mut others: Vec<_> = route.offers.iter().collect();
    for hop in &route.next_hops {
        let in_use = others.iter().position(|offer| {
            offer.selected
                && Some(offer.next_hop) == hop.gateway
                && offer.interface == hop.interface
        });
        row(
            Cell::optional(hop.gateway),
            hop.interface.as_str().into(),
            in_use.map(|place| others.remove(place)),
        );
    }
    if route.next_hops.is_empty() {
        let chosen = others.first().filter(|offer| offer.selected).copied();
        others.drain(..usize::from(chosen.is_some()));
        let interface = Cell::optional(chosen.map(|offer| &offer.interface));
        row(
            Cell::optional(chosen.map(|offer| offer.next_hop)),
            interface,
            chosen,
        );
    }
    for offer in others {
        let cells = [
            route.prefix.to_string(),
            "rip".into(),
            offer.metric.to_string(),
            offer.tag.to_string(),
            offer.next_hop.to_string(),
            offer.interface.clone(),
            expiry(offer).unwrap_or_else(|| "-".into()),
            "-".into(),
            if offer.selected {
                "not in the kernel"
            } else {
                "offer, not chosen"
            }
            .into(),
        ];
        table.row(cells.map(|text| Cell::styled(FAINT, text)));
    }
}

fn expiry(offer: &Offer) -> Option<String> {
    offer.expires_in_ms.map(|left| units::age(left / 1000))
}
