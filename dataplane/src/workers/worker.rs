//! One worker thread: it serves its lanes in turn, and sleeps when there is nothing to do.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use forward::layout::STALL_NS;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::active_lane::ActiveLane;
use super::lane::Lane;
use super::plan::Plan;
use super::shared::SharedState;
use super::stop::Stop;
use crate::error::{Doing, Error};
use crate::sys::RobustList;

/// An idle worker still wakes this often, to show that it lives and to count the kernel's drops. A frame that never
/// reaches the socket wakes nobody, so this is well within the program's stall timeout.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_nanos(STALL_NS / 2);
/// How soon to try again when the driver has not taken all frames.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// Rounds between two looks at the clock under load.
const ROUNDS_PER_CLOCK: u32 = 16;

/// What a worker shows to the main thread.
#[derive(Debug, Default)]
pub struct Health {
    pub heartbeats: AtomicU64,
    pub frames_leaked: AtomicUsize,
    pub lost_a_socket: AtomicBool,
}

pub struct Worker<'a> {
    health: &'a Health,
    stop: &'a Stop,
    lanes: Vec<ActiveLane<'a>>,
    /// `None` with busy polling. `poll` would interrupt the card for every socket, each time.
    epoll: Option<OwnedFd>,
    _robust_list: RobustList<'a>,
}

impl<'a> Worker<'a> {
    pub fn new(
        shared: &'a SharedState,
        health: &'a Health,
        stop: &'a Stop,
        plan: &Plan,
        lanes: &'a mut [Lane],
    ) -> Result<Self, Error> {
        let lanes: Vec<_> = (lanes.iter_mut())
            .map(|lane| ActiveLane::new(shared, plan, lane))
            .collect::<Result<_, _>>()?;
        let sockets = lanes.iter().flat_map(ActiveLane::sockets).map(AsFd::as_fd);
        let epoll = (!plan.busy_poll).then(|| watch(sockets.chain([stop.as_fd()])));
        let queues: Vec<_> = lanes.iter().flat_map(ActiveLane::queues).collect();
        let mut worker = Self {
            health,
            stop,
            epoll: epoll.transpose().doing("watch the sockets")?,
            _robust_list: RobustList::new(&queues),
            lanes,
        };
        worker.housekeeping();
        Ok(worker)
    }

    /// Returns once told to stop, when its rings are empty.
    pub fn run(mut self) {
        let mut frames = ArrayVec::new();
        let mut last_housekeeping = Instant::now();
        for round in (0..ROUNDS_PER_CLOCK).cycle() {
            let mut is_idle = true;
            for lane in &mut self.lanes {
                is_idle &= !lane.serve(&mut frames);
            }
            if (is_idle || round == 0) && last_housekeeping.elapsed() >= HOUSEKEEPING_INTERVAL {
                self.housekeeping();
                last_housekeeping = Instant::now();
            }
            if is_idle {
                if self.stop.is_set() {
                    break;
                }
                self.wait();
            }
        }
        self.housekeeping();
    }

    fn wait(&self) {
        let mut sockets = self.lanes.iter().flat_map(ActiveLane::sockets);
        let Some(epoll) = &self.epoll else {
            return sockets.for_each(|socket| _ = socket.kick_rx());
        };
        let timeout = if sockets.any(|socket| socket.has_backlog()) {
            RETRY_INTERVAL
        } else {
            HOUSEKEEPING_INTERVAL
        };
        let timeout = Timespec {
            tv_sec: 0,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let _interrupted = epoll::wait(epoll, &mut [MaybeUninit::uninit(); 64], Some(&timeout));
    }

    fn housekeeping(&mut self) {
        let mut leaked = 0;
        for lane in &mut self.lanes {
            if !lane.housekeeping() {
                self.health.lost_a_socket.store(true, Ordering::Relaxed);
            }
            leaked += lane.frames_leaked();
        }
        self.health.frames_leaked.store(leaked, Ordering::Relaxed);
        self.health.heartbeats.fetch_add(1, Ordering::Relaxed);
    }
}

/// By edges, which is enough for a worker that sleeps only after it has found every ring empty.
fn watch<'a>(sources: impl Iterator<Item = BorrowedFd<'a>>) -> rustix::io::Result<OwnedFd> {
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    for source in sources {
        let events = EventFlags::IN | EventFlags::ET;
        epoll::add(&epoll, source, EventData::new_u64(0), events)?;
    }
    Ok(epoll)
}
