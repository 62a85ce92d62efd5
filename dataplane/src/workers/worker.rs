//! One worker thread: it serves its lanes in turn, and sleeps when there is nothing to do.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use forward::layout::STALL_NS;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::lane::Lane;
use super::plan::Plan;
use super::serving::Serving;
use super::shared::Commons;
use super::stop::Stop;
use crate::error::{Doing, Error};
use crate::sys::Claim;

/// An idle worker still wakes this often, to show that it lives and to count the kernel's drops. A frame that never
/// reaches the socket wakes nobody, so this is well within the program's patience.
const ROUND_UP_INTERVAL: Duration = Duration::from_nanos(STALL_NS / 2);
/// How soon to try again when the driver has not taken all frames.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// Rounds between two looks at the clock under load.
const ROUNDS_PER_CLOCK: u32 = 16;

/// What a worker shows to the main thread.
#[derive(Debug, Default)]
pub struct Gauges {
    pub beats: AtomicU64,
    pub frames_leaked: AtomicUsize,
    pub lost_a_socket: AtomicBool,
}

pub struct Worker<'a> {
    gauges: &'a Gauges,
    stop: &'a Stop,
    lanes: Vec<Serving<'a>>,
    /// `None` with busy polling. `poll` would interrupt the card for every socket, each time.
    epoll: Option<OwnedFd>,
    _claim: Claim<'a>,
}

impl<'a> Worker<'a> {
    pub fn new(
        commons: &'a Commons,
        gauges: &'a Gauges,
        stop: &'a Stop,
        plan: &Plan,
        lanes: &'a mut [Lane],
    ) -> Result<Self, Error> {
        let lanes: Vec<_> = (lanes.iter_mut())
            .map(|lane| Serving::new(commons, plan, lane))
            .collect::<Result<_, _>>()?;
        let sockets = lanes.iter().flat_map(Serving::sockets).map(AsFd::as_fd);
        let epoll = (!plan.busy_poll).then(|| watch(sockets.chain([stop.as_fd()])));
        let queues: Vec<_> = lanes.iter().flat_map(Serving::queues).collect();
        let mut worker = Self {
            gauges,
            stop,
            epoll: epoll.transpose().doing("watch the sockets")?,
            _claim: Claim::new(&queues),
            lanes,
        };
        worker.round_up();
        Ok(worker)
    }

    /// Returns once told to stop, when its rings are empty.
    pub fn run(mut self) {
        let mut frames = ArrayVec::new();
        let mut last_round_up = Instant::now();
        for round in (0..ROUNDS_PER_CLOCK).cycle() {
            let mut is_idle = true;
            for lane in &mut self.lanes {
                is_idle &= !lane.serve(&mut frames);
            }
            if (is_idle || round == 0) && last_round_up.elapsed() >= ROUND_UP_INTERVAL {
                self.round_up();
                last_round_up = Instant::now();
            }
            if is_idle {
                if self.stop.is_set() {
                    break;
                }
                self.wait();
            }
        }
        self.round_up();
    }

    fn wait(&self) {
        let mut sockets = self.lanes.iter().flat_map(Serving::sockets);
        let Some(epoll) = &self.epoll else {
            return sockets.for_each(|socket| _ = socket.drive());
        };
        let timeout = if sockets.any(|socket| socket.has_backlog()) {
            RETRY_INTERVAL
        } else {
            ROUND_UP_INTERVAL
        };
        let timeout = Timespec {
            tv_sec: 0,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let _interrupted = epoll::wait(epoll, &mut [MaybeUninit::uninit(); 64], Some(&timeout));
    }

    fn round_up(&mut self) {
        let mut leaked = 0;
        for lane in &mut self.lanes {
            if !lane.round_up() {
                self.gauges.lost_a_socket.store(true, Ordering::Relaxed);
            }
            leaked += lane.frames_leaked();
        }
        self.gauges.frames_leaked.store(leaked, Ordering::Relaxed);
        self.gauges.beats.fetch_add(1, Ordering::Relaxed);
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
