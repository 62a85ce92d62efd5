//! The tables that a worker reads for each packet. They are mapped whole, so that a look-up is one step.

use forward::Tables;
use forward::layout::{
    self, Adjacency, Interface, METER_SLOTS, Meter, MeterKey, Port, Shared, StackEntry, TALLY_ROWS,
    Tally,
};

use super::{LANE_TALLIES, METERS, Maps, open_sparse};
use crate::error::{Doing, Error};
use crate::sys::{Sparse, Table};

pub struct WorkerTables {
    ports: Table<Port, { layout::PORT_SLOTS as usize }>,
    interfaces: Table<Interface, { layout::INTERFACE_SLOTS as usize }>,
    next_hops: Table<Adjacency, { layout::NEXT_HOP_SLOTS as usize }>,
    hosts: Table<Adjacency, { layout::HOST_SLOTS as usize }>,
    stacks: Table<StackEntry, { layout::STACK_SLOTS as usize }>,
    /// These two are needed only once for each batch, and by many routers never.
    meters: Sparse<Meter>,
    tallies: Sparse<Tally>,
}

impl Maps {
    pub(crate) fn worker_tables(&self) -> Result<WorkerTables, Error> {
        const ACTION: &str = "map the workers' tables";
        Ok(WorkerTables {
            ports: self.ports.try_clone().doing(ACTION)?,
            interfaces: self.interfaces.whole().doing(ACTION)?,
            next_hops: self.next_hops.whole().doing(ACTION)?,
            hosts: self.hosts.whole().doing(ACTION)?,
            stacks: self.stacks.whole().doing(ACTION)?,
            meters: open_sparse(&self.pins, METERS, METER_SLOTS)?,
            tallies: open_sparse(&self.pins, LANE_TALLIES, TALLY_ROWS * METER_SLOTS)?,
        })
    }
}

impl WorkerTables {
    pub fn add_tally(&self, lane: u32, key: MeterKey, tally: &Tally) {
        if let Some(slot) = key.find(|slot| self.meters.get(slot as usize)) {
            self.tallies[(lane % TALLY_ROWS * METER_SLOTS + slot) as usize].add(tally);
        }
    }
}

impl Tables for WorkerTables {
    #[inline(always)]
    fn port(&self, slot: u32) -> Option<&Shared<Port>> {
        self.ports.get(slot as usize)
    }

    #[inline(always)]
    fn interface(&self, slot: u32) -> Option<&Shared<Interface>> {
        self.interfaces.get(slot as usize)
    }

    #[inline(always)]
    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.next_hops.get(slot as usize)
    }

    #[inline(always)]
    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.hosts.get(slot as usize)
    }

    #[inline(always)]
    fn stack_entry(&self, slot: u32) -> Option<&Shared<StackEntry>> {
        self.stacks.get(slot as usize)
    }
}
