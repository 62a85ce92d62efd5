//! The `afxdp` engine. Whenever it has no workers, for whatever reason, the XDP program forwards alone.

pub mod batch;
mod crew;
mod hand_over;
mod plan;
mod snapshots;
mod worker;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use forward::layout::{Port, PortSettings};
use rustix::event::{EventfdFlags, eventfd};
use tracing::{info, warn};

use self::crew::Crew;
use self::hand_over::HandOver;
use self::plan::Plan;
pub use self::plan::check_cpus;
use self::snapshots::{Follower, Snapshots};
use crate::error::{Doing, Error};
use crate::ports::NativePort;
use crate::program::Program;
use crate::status::WorkerStatus;
use crate::trace::Tracer;
use crate::xsk::Mode;
use crate::{Engine, Maps, Settings};

/// The most queues that one worker serves.
const MAX_SOCKETS: usize = 255;
/// A queue stays busy for a moment after its last socket has closed.
const BUSY_RETRY: Duration = Duration::from_millis(50);
const BUSY_ATTEMPTS: u32 = 20;
/// Trying disturbs a zero-copy card, so a plan that has failed waits long.
const FAILURE_RETRY: Duration = Duration::from_secs(60);

/// What all workers share, and only read.
struct Commons {
    maps: Arc<Maps>,
    snapshots: Arc<ArcSwap<Snapshots>>,
    tracer: Arc<Tracer>,
    hand_over: HandOver,
}

pub struct Workers {
    maps: Arc<Maps>,
    tracer: Arc<Tracer>,
    /// Made when the first workers start.
    snapshots: Option<Arc<ArcSwap<Snapshots>>>,
    commons: Option<Arc<Commons>>,
    crew: Option<Crew>,
    failed: Option<(Plan, Instant)>,
    note: Option<String>,
}

impl Workers {
    pub fn new(maps: Arc<Maps>, tracer: Arc<Tracer>) -> Self {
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
            maps,
            tracer,
            snapshots: None,
            commons: None,
            crew: None,
            failed: None,
            note: None,
        }
    }

    /// Starts, replaces or stops the workers to suit the ports. Fails only when one has hung.
    pub fn reconcile(
        &mut self,
        settings: &Settings,
        ports: &[NativePort],
        program: &mut Program,
    ) -> Result<(), Error> {
        let plan = Plan::new(settings, ports);
        self.commons.take_if(|commons| !commons.hand_over.works());
        if let Some(crew) = &self.crew
            && plan.as_ref() == Ok(&crew.plan)
            && !crew.has_lost_a_worker()
            && self.commons.is_some()
        {
            crew.steer(true);
            return Ok(());
        }
        self.stop()?;

        match plan {
            Err(note) => self.set_note(settings, note),
            Ok(plan)
                if self.failed.as_ref().is_some_and(|(failed, when)| {
                    *failed == plan && when.elapsed() < FAILURE_RETRY
                }) => {}
            Ok(plan) => match self.start(&plan, program) {
                Ok(crew) => {
                    info!(cpus = ?plan.cpus, zero_copy = crew.mode == Mode::ZeroCopy, "the afxdp engine forwards");
                    (self.crew, self.failed, self.note) = (Some(crew), None, None);
                }
                Err(hung @ Error::WorkerHung(_)) => return Err(hung),
                Err(error) => {
                    self.failed = Some((plan, Instant::now()));
                    self.set_note(settings, Some(error.to_string()));
                }
            },
        }
        Ok(())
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

    fn start(&mut self, plan: &Plan, program: &mut Program) -> Result<Crew, Error> {
        let commons = self.commons(program)?;
        let mut outcome = Err(Error::Refused("there is no mode to try".to_owned()));
        for &mode in &plan.modes {
            outcome = Crew::start(&commons, plan, mode);
            for _ in 0..BUSY_ATTEMPTS {
                if matches!(&outcome, Err(Error::System { cause, .. }) if cause.kind() == io::ErrorKind::ResourceBusy)
                {
                    std::thread::sleep(BUSY_RETRY);
                    outcome = Crew::start(&commons, plan, mode);
                }
            }
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn commons(&mut self, program: &mut Program) -> Result<Arc<Commons>, Error> {
        if let Some(commons) = &self.commons {
            return Ok(commons.clone());
        }
        let snapshots = match &self.snapshots {
            Some(snapshots) => snapshots.clone(),
            None => self
                .snapshots
                .insert(Follower::start(self.maps.clone())?)
                .clone(),
        };
        let commons = Commons {
            maps: self.maps.clone(),
            snapshots,
            tracer: self.tracer.clone(),
            hand_over: HandOver::open(program)?,
        };
        Ok(self.commons.insert(Arc::new(commons)).clone())
    }

    pub fn stop(&mut self) -> Result<(), Error> {
        self.crew.take().map_or(Ok(()), Crew::stop)
    }

    /// To be called about once a second.
    pub fn check_beats(&mut self) -> Result<(), Error> {
        self.crew.as_mut().map_or(Ok(()), Crew::check_beats)
    }

    /// `None` while there are no workers.
    pub fn mode(&self) -> Option<Mode> {
        self.crew.as_ref().map(|crew| crew.mode)
    }

    pub fn note(&self) -> Option<String> {
        self.note.clone()
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        self.crew.as_ref().map(Crew::statuses).unwrap_or_default()
    }
}

/// A flag that also wakes whoever polls it.
struct Stop {
    flag: AtomicBool,
    wake: OwnedFd,
}

impl Stop {
    fn new() -> Result<Self, Error> {
        Ok(Self {
            flag: AtomicBool::new(false),
            wake: eventfd(0, EventfdFlags::CLOEXEC).doing("make an eventfd")?,
        })
    }

    fn set(&self) {
        self.flag.store(true, Ordering::Release);
        let _workers_wake_anyway = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }

    fn is_set(&self) -> bool {
        self.flag.load(Ordering::Acquire)
    }
}

impl AsFd for Stop {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }
}
