//! Adding up what each CPU and each worker has counted.

use forward::Counters;
use forward::layout::{Port, QUEUES_PER_PORT};

use super::Maps;
use crate::error::{Doing, Error};
use crate::sys::name_text;

/// What became of the packets that arrived on one port. Each is counted by one engine only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortCounters {
    pub name: String,
    pub ifindex: u32,
    pub program: Counters,
    /// A frame that the driver refuses after the worker has queued it counts as `forwarded` on its ingress port and
    /// then as `egress_full` on its egress port.
    pub workers: Counters,
}

impl Maps {
    pub fn counters(&self) -> Result<Vec<PortCounters>, Error> {
        let ports = (0..)
            .zip(self.ports())
            .map(|(slot, port)| (slot, port.load()));
        ports
            .filter(|(_, port)| port.settings.ifindex != 0)
            .map(|(slot, port)| self.counters_of(slot, port))
            .collect()
    }

    fn counters_of(&self, slot: u32, port: Port) -> Result<PortCounters, Error> {
        let per_cpu: Vec<Counters> = self.counters.get(slot).doing("read the counters")?;
        Ok(PortCounters {
            name: name_text(&port.name),
            ifindex: port.settings.ifindex,
            program: sum(per_cpu),
            workers: sum((0..QUEUES_PER_PORT).map(|queue| self.queue(slot, queue).counters())),
        })
    }

    /// Before a slot goes to another port.
    pub(crate) fn clear_counters(&self, slot: u32) -> Result<(), Error> {
        self.counters.clear(slot).doing("clear the counters")
    }
}

fn sum(parts: impl IntoIterator<Item = Counters>) -> Counters {
    let mut total = Counters::default();
    parts.into_iter().for_each(|part| total.add_all(&part));
    total
}
