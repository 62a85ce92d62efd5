//! Whether packets get from one port to another, by the entries that the program and the workers obey.
//!
//! `route get`, the status and the metrics all ask here, so they agree with each other and with a trace.

use std::collections::BTreeSet;

use dataplane::Maps;
use forward::layout::{Interface, PortSettings, Shared, XdpMode};
use forward::{Reason, find_port};

/// The port under an interface, if the program is attached to it.
#[derive(Clone, Copy)]
pub struct Gate(Option<PortSettings>);

impl Gate {
    pub fn of(maps: &Maps, interface: &Shared<Interface>) -> Self {
        let port = find_port(maps, interface.get(Interface::KEY).port_ifindex);
        Self(
            port.map(|it| it.1)
                .filter(|it| it.mode != XdpMode::Detached as u8),
        )
    }

    /// Without the program, what arrives is not even counted.
    pub fn admits(self) -> Result<PortSettings, Reason> {
        self.0.ok_or(Reason::UnknownInterface)
    }

    /// The answer for an ordinary packet. A driver's limits may still leave some to Linux.
    pub fn leads_to(self, egress: Self) -> Result<(), Reason> {
        let (ingress, egress) = (self.admits()?, egress.0.unwrap_or_default());
        match (ingress.worker_queues, egress.worker_queues) {
            (0, _) => ingress.can_redirect_to(egress, || true),
            // A worker sends on its own sockets, and so needs no redirect.
            (_, 0) => Err(Reason::EgressTakesNoRedirect),
            _ => Ok(()),
        }
    }
}

/// The interfaces that have a slot, with their indices.
pub fn served(maps: &Maps) -> impl Iterator<Item = (u32, &Shared<Interface>)> {
    let indexed =
        (maps.interfaces().iter()).map(|slot| (slot.get(Interface::IFINDEX) as u32, slot));
    indexed.filter(|&(ifindex, _)| ifindex != 0)
}

/// Each interface, by index, whose port keeps traffic from the fast path, with each reason.
pub fn obstacles(maps: &Maps) -> BTreeSet<(u32, Reason)> {
    let gates = Vec::from_iter(served(maps).map(|(ifindex, slot)| (ifindex, Gate::of(maps, slot))));
    let mut found = BTreeSet::new();
    for &(from, ingress) in &gates {
        if let Err(reason) = ingress.admits() {
            found.insert((from, reason));
            continue;
        }
        let others = gates.iter().filter(|&&(to, _)| to != from);
        found
            .extend(others.filter_map(|&(to, egress)| Some((to, ingress.leads_to(egress).err()?))));
    }
    found
}
