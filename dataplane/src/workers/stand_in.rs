//! A worker's lane between two stand-ins for drivers, for the benchmarks. It forwards by the maps of a running
//! ripwire, and no frame leaves memory.

use std::io;
use std::path::Path;
use std::sync::Arc;

use arrayvec::ArrayVec;
use forward::{Buffer, find_port};

use super::active_lane::ActiveLane;
use super::batch::BATCH;
use super::handoff_tap::HandoffTap;
use super::plan::LanePlan;
use super::shared::SharedState;
use super::snapshots::SnapshotWatcher;
use crate::Maps;
use crate::error::{Doing, Error};
use crate::tracer::Tracer;
pub use crate::xsk::Driver;
use crate::xsk::{Binding, Umem};

/// What several workers share.
pub struct Router(SharedState);

pub struct Worker<'a> {
    lane: ActiveLane<'a>,
    frames: ArrayVec<Buffer<'a>, BATCH>,
}

impl Router {
    /// That ripwire's engine must be `xdp`, which leaves the queues' entries unused.
    pub fn open(pin_dir: &Path) -> Result<Self, Error> {
        let maps = Arc::new(Maps::open(pin_dir)?);
        Ok(Self(SharedState {
            snapshots: SnapshotWatcher::start(maps.clone())?,
            tracer: Arc::new(Tracer::new(maps.clone(), maps.trace_ring()?)),
            handoff_tap: HandoffTap::to_nowhere()?,
            tables: maps.worker_tables()?,
            maps,
        }))
    }

    /// Gives `work` a worker for one queue of two ports, and those ports' drivers. The rings have the sizes that a
    /// card with 512 descriptors gets.
    pub fn with_worker<T>(
        &self,
        ifindexes: [u32; 2],
        queue: u32,
        work: impl FnOnce(&mut Worker<'_>, &mut [Driver; 2]) -> T,
    ) -> Result<T, Error> {
        let bindings = ifindexes.map(|ifindex| Binding {
            ifindex,
            queue,
            card_frames: 512,
            backlog: 2048,
            tx_frames: 2048,
        });
        let frames = 2 * bindings[0].frames() + LanePlan::FRAMES_IN_HAND;
        let mut umem = Umem::new(frames).doing("allocate a UMEM")?;
        let mut bind = |number: u8| {
            Driver::bind(&mut umem, number, bindings[usize::from(number)]).doing("make rings")
        };
        let (first, second) = (bind(0)?, bind(1)?);
        let (mut drivers, mut sockets) = ([first.0, second.0], [first.1, second.1]);
        let slot_of = |ifindex| {
            let (slot, _) = find_port(&*self.0.maps, ifindex).ok_or(io::ErrorKind::NotFound)?;
            Ok::<_, io::ErrorKind>(slot)
        };
        let slots = ifindexes.map(slot_of).into_iter();
        let slots: Vec<_> = slots.collect::<Result<_, _>>().doing("find a port")?;
        let mut worker = Worker {
            lane: ActiveLane::assemble(&self.0, umem.pool(), &mut sockets, &slots),
            frames: ArrayVec::new(),
        };
        Ok(work(&mut worker, &mut drivers))
    }
}

impl Worker<'_> {
    /// Serves the lane, as a worker's thread does, until no frame waits.
    #[inline(never)]
    pub fn serve_until_idle(&mut self) {
        while self.lane.serve(&mut self.frames) {}
    }
}
