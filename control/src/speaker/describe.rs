//! Turns the speaker's state into reports.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use rip::{CircuitState, Now, Reason, Router};

use super::obstacles::{Obstacles, is_usable};
use super::report::{
    BfdChange, BfdSession, ByReason, DemandCircuit, Interface, Neighbor, Route, RouteFilter,
    RoutePage, Status,
};
use super::sockets::Sockets;
use crate::{bfd_thread, kernel};

/// Routes looked at for one page, whether or not the filter lets them through.
const PAGE: usize = 250;

pub fn status(router: &Router) -> Status {
    let totals = router.totals();
    let interfaces = router.interfaces();
    Status {
        routes: totals.routes,
        neighbors: totals.neighbors,
        route_changes: totals.route_changes,
        queries_answered: interfaces
            .iter()
            .map(|it| it.counters.requests_answered)
            .sum(),
        draining: totals.drained,
        vrfs: Vec::new(),
    }
}

pub fn routes(router: &Router, now: Now, filter: &RouteFilter, after: Option<IpNet>) -> RoutePage {
    let mut routes: Vec<_> = router.routes(now, after).take(PAGE).collect();
    let next = routes.get(PAGE - 1).map(|last| last.prefix);
    routes.retain(|route| matches(filter, route));
    RoutePage { routes, next }
}

fn matches(filter: &RouteFilter, route: &Route) -> bool {
    let leaves_by = |name: &String| {
        let mut in_use = route.offers.iter().filter(|offer| offer.selected);
        route.interface.as_ref() == Some(name) || in_use.any(|offer| offer.interface == *name)
    };
    filter
        .within
        .is_none_or(|outer| outer.contains(&route.prefix))
        && filter.source.as_ref().is_none_or(|it| *it == route.source)
        && filter.interface.as_ref().is_none_or(leaves_by)
}

pub fn neighbors(router: &Router, now: Now, bfd: &bfd_thread::Report) -> Vec<Neighbor> {
    let session = |interface, address| bfd.sessions.get(&bfd::Peer { interface, address });
    let describe = |neighbor: rip::NeighborReport| Neighbor {
        version: match neighbor.version {
            _ if neighbor.address.is_ipv6() => "ripng".to_owned(),
            Some(version) => format!("v{version}"),
            None => "unknown".to_owned(),
        },
        bfd: session(neighbor.interface_index, neighbor.address).map(|it| bfd_session(it, now)),
        demand_circuit: neighbor.circuit.map(demand_circuit),
        address: neighbor.address,
        interface: neighbor.interface,
        vrf: None,
        last_update_ms: neighbor.last_update_ms,
        uptime_ms: neighbor.uptime_ms,
        routes: neighbor.routes,
        ignored_packets: by_name(neighbor.ignored.ignored_packets),
        ignored_entries: by_name(neighbor.ignored.ignored_entries),
    };
    router.neighbors(now).into_iter().map(describe).collect()
}

fn demand_circuit(state: CircuitState) -> DemandCircuit {
    let state = match state {
        CircuitState::Idle => "idle",
        CircuitState::Waiting => "waiting",
        CircuitState::Down => "down",
    };
    DemandCircuit {
        state: state.to_owned(),
    }
}

fn bfd_session(report: &bfd::Report, now: Now) -> BfdSession {
    let milliseconds = |span: Duration| span.as_millis() as u64;
    let change = |change: bfd::Change| BfdChange {
        age_ms: milliseconds(now.uptime.saturating_sub(change.at)),
        cause: change.cause.name().to_owned(),
    };
    BfdSession {
        state: report.state.name().to_owned(),
        transmit_interval_ms: milliseconds(report.transmit_interval),
        detection_time_ms: report.detection_time.map(milliseconds),
        failures: report.failures,
        last_change: Some(change(report.last_change)),
        last_failure: report.last_failure.map(change),
    }
}

pub fn interfaces(
    router: &Router,
    links: &[kernel::Interface],
    sockets: &Sockets,
    obstacles: &Obstacles,
    bfd: &bfd_thread::Report,
) -> Vec<Interface> {
    let describe = |report: rip::InterfaceReport| {
        let link = links
            .iter()
            .map(|it| &it.link)
            .find(|it| it.name == report.name);
        let error = link.and_then(|link| sockets.failure(link.index));
        let mut configs = router.config().interfaces.iter();
        let state = match link {
            None => "missing",
            Some(link) if !link.is_running() => "down",
            Some(link) if !is_usable(link, links) => "failed",
            _ if configs.any(|it| it.name == report.name && it.passive) => "passive",
            _ if error.is_some() => "failed",
            _ if report.addresses.is_empty() => "no-address",
            _ => "active",
        };
        let (counters, faults) = (report.counters, sockets.faults(&report.name));
        let mut ignored_packets = by_name(counters.ignored.ignored_packets);
        for (reason, &count) in bfd.ignored.get(&report.name).into_iter().flatten() {
            ignored_packets.insert(reason.name().to_owned(), count);
        }
        let error = error.or(obstacles.on(&report.name));
        Interface {
            name: report.name,
            vrf: None,
            state: state.to_owned(),
            error: error.map(str::to_owned),
            addresses: report.addresses,
            neighbors: report.neighbors,
            packets_received: counters.packets_received,
            packets_sent: counters.packets_sent,
            send_errors: faults.send_errors,
            receive_overruns: faults.receive_overruns,
            triggered_updates: counters.triggered_updates,
            cleared_ms: None,
            ignored_packets,
            ignored_entries: by_name(counters.ignored.ignored_entries),
        }
    };
    router.interfaces().into_iter().map(describe).collect()
}

fn by_name(counts: BTreeMap<Reason, u64>) -> ByReason {
    let named = |(reason, count): (Reason, u64)| (reason.name().to_owned(), count);
    counts.into_iter().map(named).collect()
}
