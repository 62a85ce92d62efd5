//! The `afxdp` engine. Whenever it has no workers, for whatever reason, the XDP program forwards alone.

mod active_lane;
pub mod batch;
mod cpus;
mod filtered;
mod handoff_tap;
mod lane;
mod lanes;
mod outcome;
mod plan;
mod pool;
mod shared;
mod shortcut;
mod snapshots;
pub mod stand_in;
mod stop;
mod tallies;
mod traced;
mod worker;

use std::sync::Arc;

use arc_swap::ArcSwap;
use forward::layout::{MAX_WORKER_PORTS, Port, PortSettings};
use tracing::{info, warn};

use self::cpus::DefaultCpus;
pub use self::cpus::check_cpus;
use self::handoff_tap::HandoffTap;
use self::lanes::Lanes;
use self::plan::Plan;
use self::pool::WorkerPool;
use self::shared::SharedState;
use self::snapshots::{SnapshotWatcher, Snapshots};
use crate::error::Error;
use crate::ports::{NativePort, Ports};
use crate::program::Program;
use crate::status::WorkerStatus;
use crate::tracer::Tracer;
use crate::xsk::{BindOptions, Mode};
use crate::{Abilities, Engine, Maps, Settings, SocketStore};

pub struct Workers {
    maps: Arc<Maps>,
    tracer: Arc<Tracer>,
    /// Made when the first workers start.
    snapshots: Option<Arc<ArcSwap<Snapshots>>>,
    shared: Option<Arc<SharedState>>,
    pool: Option<WorkerPool>,
    lanes: Lanes,
    default_cpus: DefaultCpus,
    note: Option<String>,
}

impl Workers {
    pub fn new(maps: Arc<Maps>, tracer: Arc<Tracer>, store: Option<SocketStore>) -> Self {
        for entry in maps.ports() {
            entry.set(
                Port::SETTINGS,
                PortSettings {
                    worker_queues: 0,
                    ..entry.get(Port::SETTINGS)
                },
            );
        }
        Self {
            lanes: Lanes::resume(store, &maps),
            default_cpus: DefaultCpus::default(),
            maps,
            tracer,
            snapshots: None,
            shared: None,
            pool: None,
            note: None,
        }
    }

    /// Starts, replaces or stops the workers to suit the ports. Fails only when one has hung.
    ///
    /// `on_pause` is called once the workers have stopped for a change.
    pub fn reconcile(
        &mut self,
        settings: &Settings,
        ports: &mut Ports,
        program: &mut Program,
        on_pause: impl FnOnce(),
    ) -> Result<(), Error> {
        let plan = self.plan(settings, &ports.native);
        self.shared.take_if(|shared| !shared.handoff_tap.works());
        if let Some(pool) = &self.pool
            && plan.as_ref() == Ok(&pool.plan)
            && pool.is_healthy()
            && self.shared.is_some()
        {
            pool.steer(true);
            return Ok(());
        }
        if self.pool.is_some() {
            self.stop()?;
            on_pause();
        }

        let planned = plan.and_then(|plan| Ok((self.lanes.arrange(&plan, ports)?, plan)));
        let note = match planned {
            Err(note) => note,
            Ok((options, plan)) => match self.start(&plan, options, program) {
                Ok(pool) => {
                    info!(cpus = ?plan.cpus, zero_copy = options.mode == Mode::ZeroCopy, "the afxdp engine forwards");
                    (self.pool, self.note) = (Some(pool), None);
                    return Ok(());
                }
                Err(hung @ Error::WorkerHung(_)) => return Err(hung),
                Err(error) => {
                    self.lanes.note_failure(&plan, options, &error);
                    Some(error.to_string())
                }
            },
        };
        self.lanes.close(ports);
        self.set_note(settings, note);
        Ok(())
    }

    fn plan(&mut self, settings: &Settings, ports: &[NativePort]) -> Result<Plan, Option<String>> {
        let cpus = match settings.cpus.as_slice() {
            [] => (self.default_cpus.for_ports(ports)).map_err(|error| error.to_string())?,
            listed => listed,
        };
        Plan::new(settings, ports, cpus)
    }

    /// Whether the sockets that an earlier process has left are in zero-copy.
    pub fn has_resumed_zero_copy(&self) -> bool {
        self.lanes.has_zero_copy()
    }

    pub fn forget_failures(&mut self) {
        self.lanes.forget_failures();
    }

    fn set_note(&mut self, settings: &Settings, note: Option<String>) {
        match &note {
            Some(_) if note == self.note => {}
            Some(note) if settings.engine == Engine::Afxdp => {
                warn!("the xdp engine forwards in place of afxdp: {note}")
            }
            Some(note) => info!("the xdp engine forwards: {note}"),
            None => {}
        }
        self.note = note;
    }

    fn start(
        &mut self,
        plan: &Plan,
        options: BindOptions,
        program: &mut Program,
    ) -> Result<WorkerPool, Error> {
        WorkerPool::start(&self.shared(program)?, plan, options, &mut self.lanes.idle)
    }

    fn shared(&mut self, program: &mut Program) -> Result<Arc<SharedState>, Error> {
        if let Some(shared) = &self.shared {
            return Ok(shared.clone());
        }
        let snapshots = match &self.snapshots {
            Some(snapshots) => snapshots.clone(),
            None => self
                .snapshots
                .insert(SnapshotWatcher::start(self.maps.clone())?)
                .clone(),
        };
        let shared = SharedState {
            maps: self.maps.clone(),
            tables: self.maps.worker_tables()?,
            snapshots,
            tracer: self.tracer.clone(),
            handoff_tap: HandoffTap::open(program)?,
        };
        Ok(self.shared.insert(Arc::new(shared)).clone())
    }

    /// Leaves the sockets bound.
    pub fn stop(&mut self) -> Result<(), Error> {
        if let Some(pool) = self.pool.take() {
            self.lanes.idle = pool.stop()?;
        }
        Ok(())
    }

    /// After [`Workers::stop`], when no process will take the sockets over. The XDP program can then redirect again.
    pub fn close_sockets(&mut self, ports: &mut Ports) {
        self.lanes.close(ports);
    }

    /// To be called about once a second.
    pub fn check_heartbeats(&mut self) -> Result<(), Error> {
        self.pool
            .as_mut()
            .map_or(Ok(()), WorkerPool::check_heartbeats)
    }

    /// `None` while there are no workers.
    pub fn mode(&self) -> Option<Mode> {
        self.pool.as_ref().map(|pool| pool.options.mode)
    }

    pub fn note(&self) -> Option<String> {
        self.note.clone()
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        self.pool
            .as_ref()
            .map(WorkerPool::statuses)
            .unwrap_or_default()
    }
}

/// Whether workers would forward between cards of these names and abilities, and if so in which mode.
pub fn predict_mode(
    settings: &Settings,
    cards: &[(String, Abilities)],
) -> Result<Mode, Option<String>> {
    let port = |(name, abilities): &(String, Abilities)| NativePort {
        name: name.clone(),
        ifindex: 0,
        slot: 0,
        has_queue_block: cards.len() <= MAX_WORKER_PORTS as usize,
        abilities: abilities.clone(),
    };
    let plan = Plan::new(settings, &Vec::from_iter(cards.iter().map(port)), &[0])?;
    let options = *plan.bind_options.first().ok_or(None)?;
    plan.lanes(options).map_err(|error| error.to_string())?;
    Ok(options.mode)
}
