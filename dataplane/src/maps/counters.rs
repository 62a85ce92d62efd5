//! Adding up what each CPU and each worker has counted.

use std::io;

use aya::maps::{MapData, PerCpuArray};
use aya::util::nr_cpus;
use bytemuck::{Zeroable, must_cast};
use forward::Counters;
use forward::layout::{Port, QUEUES_PER_PORT};

use super::{Maps, typed};
use crate::error::{Doing, Error, errno_from_aya};
use crate::sys::name_text;

/// [`Counters`] as a type that aya takes for a value.
type Words = [u64; size_of::<Counters>() / size_of::<u64>()];
type CounterMap = PerCpuArray<MapData, Words>;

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
        let map: CounterMap = typed(&self.counters).doing("read the counters")?;
        let ports = (0..)
            .zip(self.ports())
            .map(|(slot, port)| (slot, port.load()));
        ports
            .filter(|(_, port)| port.settings.ifindex != 0)
            .map(|(slot, port)| self.counters_of(&map, slot, port))
            .collect()
    }

    fn counters_of(&self, map: &CounterMap, slot: u32, port: Port) -> Result<PortCounters, Error> {
        let per_cpu = map
            .get(&slot, 0)
            .map_err(errno_from_aya)
            .doing("read the counters")?;
        Ok(PortCounters {
            name: name_text(&port.name),
            ifindex: port.settings.ifindex,
            program: sum(per_cpu.iter().copied().map(must_cast)),
            workers: sum((0..QUEUES_PER_PORT).map(|queue| self.queue(slot, queue).counters())),
        })
    }

    /// Before a slot goes to another port.
    pub(crate) fn clear_counters(&self, slot: u32) -> Result<(), Error> {
        let clear = || -> io::Result<()> {
            let zeros = vec![Words::zeroed(); nr_cpus().map_err(|(_, cause)| cause)?];
            let mut map: CounterMap = typed(&self.counters)?;
            map.set(slot, zeros.try_into()?, 0).map_err(errno_from_aya)
        };
        clear().doing("clear the counters")
    }
}

fn sum(parts: impl IntoIterator<Item = Counters>) -> Counters {
    let mut total = Counters::default();
    parts.into_iter().for_each(|part| total.add_all(&part));
    total
}
