//! Whether packets get from one port to another, by the entries that the program and the workers obey.
//!
//! `route get`, the status and the metrics all ask here, so they agree with each other and with a trace.

use std::collections::BTreeSet;
use std::net::IpAddr;

use dataplane::Maps;
use forward::layout::{
    Adjacency, Exit, Hop, HopKind, Interface, Owner, PortSettings, Role, Shared, StackEntry,
    StackKey, XdpMode, host_slots,
};
use forward::{Reason, Tables, find_in_stacks, find_port};

/// The ports under an interface: the settings of each, if the program is attached to it.
#[derive(Clone)]
pub struct Gate(Vec<Option<PortSettings>>);

impl Gate {
    pub fn of(maps: &Maps, interface: &Shared<Interface>) -> Self {
        let key = interface.get(Interface::KEY);
        match key.is_stacked() {
            true => Self::of_members(maps, Role::Card, key.port_ifindex),
            false => Self::of_cards(maps, [key.port_ifindex]),
        }
    }

    /// The ports that a neighbour on a stacked interface is reached by.
    fn of_exit(maps: &Maps, exit: Exit) -> Result<Self, Reason> {
        match (exit.refusal(), exit.kind) {
            (Some(reason), _) => Err(reason),
            (None, Exit::CARD) => Ok(Self::of_cards(maps, [exit.ifindex])),
            (None, _) => Ok(Self::of_members(maps, Role::Slave, exit.ifindex)),
        }
    }

    fn of_members(maps: &Maps, role: Role, ifindex: u32) -> Self {
        let member = |position| find_in_stacks(maps, StackKey::new(role, ifindex, position));
        let members = (0..).map_while(member);
        Self::of_cards(maps, members.map(|it| it.get(StackEntry::TARGET).value))
    }

    fn of_cards(maps: &Maps, cards: impl IntoIterator<Item = u32>) -> Self {
        let attached = |card| {
            let settings = find_port(maps, card).map(|it| it.1);
            settings.filter(|it| it.mode != XdpMode::Detached as u8)
        };
        Self(cards.into_iter().map(attached).collect())
    }

    /// Without the program, what arrives is not even counted.
    pub fn admits(&self) -> Result<(), Reason> {
        (self.0.iter().any(Option::is_some).then_some(())).ok_or(Reason::UnknownInterface)
    }

    /// Whether it is the XDP program that forwards what arrives.
    pub fn is_without_workers(&self) -> bool {
        self.admits().is_ok() && self.0.iter().flatten().all(|it| it.worker_queues == 0)
    }

    /// The answer for an ordinary packet, between the ports that suit best. A driver's limits may still leave some
    /// to Linux.
    pub fn leads_to(&self, egress: Self) -> Result<(), Reason> {
        self.admits()?;
        let best = self.crossings(&egress).min_by_key(Result::is_err);
        best.unwrap_or(Err(Reason::EgressNotServed))
    }

    /// From each port that has the program to each of the other's.
    fn crossings(&self, egress: &Self) -> impl Iterator<Item = Result<(), Reason>> {
        let cross = |ingress: PortSettings, egress: PortSettings| {
            match (ingress.worker_queues, egress.worker_queues) {
                (0, _) => ingress.can_redirect_to(egress, || true),
                // A worker sends on its own sockets, and so needs no redirect.
                (_, 0) => Err(Reason::EgressTakesNoRedirect),
                _ => Ok(()),
            }
        };
        (self.0.iter().flatten()).flat_map(move |&from| {
            (egress.0.iter()).map(move |to| cross(from, to.unwrap_or_default()))
        })
    }
}

/// What the way down a stack adds for the packets that a hop sends to a resolved neighbour.
pub fn through_stack(
    maps: &Maps,
    from: &Shared<Interface>,
    hop: &Hop,
    destination: IpAddr,
) -> Result<(), Reason> {
    let host = Owner {
        ifindex: hop.target,
        address: destination.into(),
    };
    let neighbor = match hop.kind {
        HopKind::GATEWAY => maps.next_hop(hop.gateway.slot.into()),
        _ => (host_slots(host).filter_map(|slot| maps.host(slot))).find(|it| it.owner() == host),
    };
    match neighbor.map(|it| it.get(Adjacency::EXIT)) {
        Some(exit) if exit.kind != Exit::UNKNOWN => {
            Gate::of(maps, from).leads_to(Gate::of_exit(maps, exit)?)
        }
        _ => Ok(()),
    }
}

/// Each interface, by index, that has a port which keeps traffic from the fast path, with each reason.
pub fn obstacles(maps: &Maps) -> BTreeSet<(u32, Reason)> {
    let gates = Vec::from_iter(
        maps.served_interfaces()
            .map(|(ifindex, slot)| (ifindex, Gate::of(maps, slot))),
    );
    let mut found = BTreeSet::new();
    for (from, ingress) in &gates {
        if ingress.0.contains(&None) {
            found.insert((*from, Reason::UnknownInterface));
        }
        for (to, egress) in gates.iter().filter(|(to, _)| to != from) {
            let refusals = ingress.crossings(egress).filter_map(Result::err);
            found.extend(refusals.map(|reason| (*to, reason)));
        }
    }
    found
}
