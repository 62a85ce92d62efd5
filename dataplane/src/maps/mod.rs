//! The pinned maps, as any ripwire process opens them.

mod counters;
mod directory;
mod egress;
mod flows;
mod meter_table;
mod meters;
mod samples;
mod snapshot;
mod worker_tables;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use aya::maps::{Map, MapData, MapError, RingBuf, XskMap};
use bytemuck::Pod;
use forward::Tables;
use forward::layout::{self, Adjacency, Interface, Port, Queue, Shared, StackEntry, State};
use forward::trace::Filter;

pub use self::counters::PortCounters;
pub use self::directory::DirectoryContents;
pub use self::flows::MappedFlows;
pub use self::meter_table::Credits;
pub use self::meters::Meters;
pub use self::samples::Samples;
pub use self::snapshot::{ClassifierContents, MappedSnapshot, SnapshotContents, Staged};
pub(crate) use self::worker_tables::WorkerTables;
use crate::error::{Doing, Error, errno_from_aya};
use crate::pins::{Pins, STATE};
use crate::sys::{Sparse, Table, first_word, monotonic_ns};

const PORTS: &str = "rw_ports";
const INTERFACES: &str = "rw_interfaces";
const NEXT_HOPS: &str = "rw_next_hops";
const HOSTS: &str = "rw_hosts";
const STACKS: &str = "rw_stacks";
const QUEUES: &str = "rw_queues";
const TRACE_FILTER: &str = "rw_trace_filter";
const TRACE_LOST: &str = "rw_trace_lost";
const SNAPSHOTS: &str = "rw_snapshots";
const COPIES: &str = "rw_copies";
const EGRESS: &str = "rw_egress";
const FLOWS: &str = "rw_flows";
const SAMPLES: &str = "rw_samples";
const COUNTERS: &str = "rw_counters";
const METERS: &str = "rw_meters";
const TALLIES: &str = "rw_tallies";
const LANE_TALLIES: &str = "rw_lane_tallies";
const SOCKETS: &str = "rw_sockets";

/// The maps that outlive the dataplane process. `rw_sockets` is among them so that bpftool finds it by path.
pub(crate) const PINNED: &[&str] = &[
    STATE,
    PORTS,
    INTERFACES,
    NEXT_HOPS,
    HOSTS,
    STACKS,
    QUEUES,
    TRACE_FILTER,
    TRACE_LOST,
    SNAPSHOTS,
    COPIES,
    EGRESS,
    FLOWS,
    COUNTERS,
    METERS,
    TALLIES,
    LANE_TALLIES,
    SOCKETS,
    "rw_trace",
    SAMPLES,
    "rw_countdowns",
    "rw_routes_v4",
    "rw_routes_v6",
];

#[derive(Debug)]
pub struct Maps {
    pins: Pins,
    state_id: u32,
    state: Table<State, 1>,
    ports: Table<Port, { layout::PORT_SLOTS as usize }>,
    interfaces: Sparse<Interface>,
    next_hops: Sparse<Adjacency>,
    hosts: Sparse<Adjacency>,
    stacks: Sparse<StackEntry>,
    queues: Sparse<Queue>,
    trace_filter: Table<Filter, 1>,
    trace_lost: Table<u64, { layout::PORT_SLOTS as usize }>,
    snapshots: MapData,
    copies: MapData,
    egress: MapData,
    flows: MapData,
    counters: MapData,
    sockets: MapData,
}

impl Maps {
    /// Fails with [`Error::MapsNotReady`] or [`Error::LayoutVersion`] until this binary's dataplane has started.
    pub fn open(pin_dir: &Path) -> Result<Self, Error> {
        let pins = Pins::new(pin_dir);
        let state = open_map(&pins, STATE)?;
        // Only the first word is the same in every version.
        match first_word(&state).doing(format_args!("read {STATE}"))? {
            layout::VERSION => Self::map_all(pins, &state),
            0 => Err(Error::MapsNotReady(pin_dir.to_owned())),
            found => Err(Error::LayoutVersion { found }),
        }
    }

    /// For the dataplane process, once it has made new maps.
    pub(crate) fn initialize(pins: &Pins) -> Result<Self, Error> {
        let maps = Self::map_all(pins.clone(), &open_map(pins, STATE)?)?;
        maps.state().set(State::LAYOUT_VERSION, layout::VERSION);
        Ok(maps)
    }

    fn map_all(pins: Pins, state: &MapData) -> Result<Self, Error> {
        Ok(Self {
            state_id: id_of(state).doing(format_args!("identify {STATE}"))?,
            state: Table::map(state).doing(format_args!("map {STATE}"))?,
            ports: open_table(&pins, PORTS)?,
            interfaces: open_sparse(&pins, INTERFACES, layout::INTERFACE_SLOTS)?,
            next_hops: open_sparse(&pins, NEXT_HOPS, layout::NEXT_HOP_SLOTS)?,
            hosts: open_sparse(&pins, HOSTS, layout::HOST_SLOTS)?,
            stacks: open_sparse(&pins, STACKS, layout::STACK_SLOTS)?,
            queues: open_sparse(&pins, QUEUES, layout::QUEUE_SLOTS)?,
            trace_filter: open_table(&pins, TRACE_FILTER)?,
            trace_lost: open_table(&pins, TRACE_LOST)?,
            snapshots: open_map(&pins, SNAPSHOTS)?,
            copies: open_map(&pins, COPIES)?,
            egress: open_map(&pins, EGRESS)?,
            flows: open_map(&pins, FLOWS)?,
            counters: open_map(&pins, COUNTERS)?,
            sockets: open_map(&pins, SOCKETS)?,
            pins,
        })
    }

    /// False once the pins have been removed or replaced. Then open them again.
    pub fn is_current(&self) -> bool {
        open_map(&self.pins, STATE).is_ok_and(|state| id_of(&state).ok() == Some(self.state_id))
    }

    /// Lets the fast path use the tables for another [`layout::LEASE_NS`].
    pub fn renew_lease(&self) {
        self.state()
            .set(State::TRUSTED_UNTIL, monotonic_ns() + layout::LEASE_NS);
    }

    /// Sends every packet to Linux from now until the next renewal.
    pub fn end_lease(&self) {
        self.state().set(State::TRUSTED_UNTIL, 0);
    }

    pub fn state(&self) -> &Shared<State> {
        &self.state[0]
    }

    pub fn ports(&self) -> &[Shared<Port>] {
        &*self.ports
    }

    pub fn interfaces(&self) -> &Sparse<Interface> {
        &self.interfaces
    }

    /// The interfaces that have a slot, with their indices.
    pub fn served_interfaces(&self) -> impl Iterator<Item = (u32, &Shared<Interface>)> {
        let ifindex = |slot: &Shared<Interface>| slot.get(Interface::IFINDEX) as u32;
        let served = self.interfaces.filter(move |slot| ifindex(slot) != 0);
        served.map(move |slot| (ifindex(slot), slot))
    }

    pub fn next_hops(&self) -> &Sparse<Adjacency> {
        &self.next_hops
    }

    pub fn hosts(&self) -> &Sparse<Adjacency> {
        &self.hosts
    }

    pub fn stacks(&self) -> &Sparse<StackEntry> {
        &self.stacks
    }

    pub(crate) fn pins(&self) -> &Pins {
        &self.pins
    }

    pub fn queue(&self, port_slot: u32, queue: u32) -> &Shared<Queue> {
        &self.queues[self.queue_slot(port_slot, queue) as usize]
    }

    fn queue_slot(&self, port_slot: u32, queue: u32) -> u32 {
        let block = self.ports[port_slot as usize].get(Port::QUEUE_BLOCK);
        layout::queue_slot(block, queue) % layout::QUEUE_SLOTS
    }

    pub(crate) fn trace_ring(&self) -> Result<RingBuf<MapData>, Error> {
        let ring = RingBuf::try_from(Map::RingBuf(open_map(&self.pins, "rw_trace")?));
        ring.map_err(errno_from_aya).doing("open rw_trace")
    }

    pub(crate) fn trace_filter(&self) -> &Shared<Filter> {
        &self.trace_filter[0]
    }

    /// The entries that `rw_trace` had no room for, by the slot of the ingress port.
    pub(crate) fn trace_lost(&self) -> &[Shared<u64>] {
        &self.trace_lost[..]
    }

    /// The kernel takes the socket out again when it closes.
    pub(crate) fn add_socket(
        &self,
        port_slot: u32,
        queue: u32,
        socket: impl AsFd,
    ) -> io::Result<()> {
        let slot = self.queue_slot(port_slot, queue);
        (typed::<XskMap<_>>(&self.sockets)?.set(slot, socket.as_fd(), 0)).map_err(errno_from_aya)
    }
}

impl Tables for Maps {
    fn port(&self, slot: u32) -> Option<&Shared<Port>> {
        self.ports.get(slot as usize)
    }

    fn interface(&self, slot: u32) -> Option<&Shared<Interface>> {
        self.interfaces.get(slot as usize)
    }

    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.next_hops.get(slot as usize)
    }

    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        self.hosts.get(slot as usize)
    }

    fn stack_entry(&self, slot: u32) -> Option<&Shared<StackEntry>> {
        self.stacks.get(slot as usize)
    }
}

fn open_map(pins: &Pins, name: &str) -> Result<MapData, Error> {
    let path = pins.map(name);
    match MapData::from_pin(&path).map_err(errno_from_aya) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(Error::MapsNotReady(pins.folder().to_owned()))
        }
        opened => opened.doing(format_args!("open {}", path.display())),
    }
}

fn id_of(map: &MapData) -> io::Result<u32> {
    map.info().map(|info| info.id()).map_err(errno_from_aya)
}

/// The map as one of aya's types, on a descriptor of its own. aya writes only through `&mut`, and with a lock in
/// [`Maps`] one thread would wait for another's RCU grace period.
fn typed<T: TryFrom<Map, Error = MapError>>(map: &MapData) -> io::Result<T> {
    MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)
        .and_then(Map::from_map_data)
        .and_then(T::try_from)
        .map_err(errno_from_aya)
}

fn open_table<T: Pod, const SLOTS: usize>(
    pins: &Pins,
    name: &str,
) -> Result<Table<T, SLOTS>, Error> {
    Table::map(&open_map(pins, name)?).doing(format_args!("map {name}"))
}

fn open_sparse<T: Pod>(pins: &Pins, name: &str, slots: u32) -> Result<Sparse<T>, Error> {
    Sparse::map(&open_map(pins, name)?, slots as usize).doing(format_args!("map {name}"))
}
