//! One worker thread: receive, forward, send, and sleep when there is nothing to do.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use crossbeam_utils::CachePadded;
use forward::layout::{Queue, Shared};
use forward::{Buffer, Reason};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Commons;
use super::batch::{BATCH, Outcome, Outlets, Router};
use super::plan::Plan;
use crate::error::{Doing, Error};
use crate::xsk::{Mode, Pool, Socket};

/// An idle worker still wakes this often, to show that it lives and to count overruns.
const ROUND_UP_INTERVAL: Duration = Duration::from_millis(250);
/// How soon to try again when the driver has not taken all frames.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// Rounds between two looks at the clock under load.
const ROUNDS_PER_CLOCK: u32 = 256;

/// What a worker shows to the main thread.
#[derive(Debug, Default)]
pub struct Gauges {
    pub beats: AtomicU64,
    pub frames: AtomicUsize,
    pub frames_leaked: AtomicUsize,
    pub huge_pages: AtomicBool,
}

/// One receive queue.
struct Inlet<'a> {
    ifindex: u32,
    queue: u32,
    shared: &'a Shared<Queue>,
    overruns_counted: u64,
}

pub struct Worker<'a, 'umem> {
    commons: &'a Commons,
    gauges: &'a CachePadded<Gauges>,
    pool: Pool<'umem>,
    /// In step with `inlets`. The first ones, one for each port, also send.
    sockets: Vec<Socket<'umem>>,
    inlets: Vec<Inlet<'a>>,
    outlets: Outlets,
    busy_poll: bool,
}

impl<'a, 'umem> Worker<'a, 'umem> {
    pub fn bind(
        commons: &'a Commons,
        gauges: &'a CachePadded<Gauges>,
        mut pool: Pool<'umem>,
        plan: &Plan,
        number: usize,
        mode: Mode,
    ) -> Result<Self, Error> {
        let (mut sockets, mut inlets, mut outlets) = (Vec::new(), Vec::new(), Outlets::default());
        for (port, queue) in plan.queues(number) {
            let action = format!("open an AF_XDP socket on {} queue {queue}", port.name);
            let socket = Socket::bind(&mut pool, sockets.first(), port.ifindex, queue, mode)
                .doing(&action)?;
            if plan.busy_poll {
                socket.prefer_busy_poll(BATCH).doing(&action)?;
            }
            commons
                .maps
                .add_socket(port.slot, queue, &socket)
                .doing(&action)?;
            if queue as usize == number {
                outlets.add(port.slot, port.ifindex, sockets.len() as u8);
            }
            sockets.push(socket);
            inlets.push(Inlet {
                ifindex: port.ifindex,
                queue,
                shared: commons.maps.queue(port.slot, queue),
                overruns_counted: 0,
            });
        }
        gauges.frames.store(pool.capacity(), Ordering::Relaxed);
        let mut worker = Self {
            commons,
            gauges,
            pool,
            sockets,
            inlets,
            outlets,
            busy_poll: plan.busy_poll,
        };
        worker.round_up();
        Ok(worker)
    }

    /// Returns once told to stop, when its rings are empty.
    pub fn run(mut self, stop: &super::Stop) {
        let mut frames = ArrayVec::new();
        let mut last_round_up = Instant::now();
        for round in (0..ROUNDS_PER_CLOCK).cycle() {
            let is_idle = !self.serve_all(&mut frames);
            if (is_idle || round == 0) && last_round_up.elapsed() >= ROUND_UP_INTERVAL {
                self.round_up();
                last_round_up = Instant::now();
            }
            if is_idle {
                if stop.is_set() {
                    break;
                }
                self.wait(stop);
            }
        }
        self.round_up();
    }

    /// One batch from each queue. Returns whether there was any frame.
    fn serve_all(&mut self, frames: &mut ArrayVec<Buffer<'umem>, BATCH>) -> bool {
        let mut found = false;
        for inlet in 0..self.sockets.len() {
            self.sockets[inlet].receive(&mut self.pool, frames);
            if !frames.is_empty() {
                self.inlets[inlet].shared.report_progress(|| 2048);
                self.forward(inlet, frames);
                found = true;
            }
        }
        for (socket, inlet) in self.sockets.iter_mut().zip(&self.inlets) {
            match socket.flush(&mut self.pool) {
                0 => {}
                refused => inlet.shared.count(Reason::EgressFull, refused),
            }
        }
        found
    }

    fn forward(&mut self, inlet: usize, frames: &mut ArrayVec<Buffer<'umem>, BATCH>) {
        let Inlet {
            ifindex,
            queue,
            shared,
            ..
        } = self.inlets[inlet];
        let snapshots = self.commons.snapshots.load();
        let router = Router {
            tables: &*self.commons.maps,
            ipv4: snapshots.ipv4.as_deref(),
            ipv6: snapshots.ipv6.as_deref(),
            outlets: &self.outlets,
        };
        let mut outcomes: [Outcome; BATCH] = [Err(Reason::NoSnapshot); BATCH];
        match self.commons.tracer.session(ifindex, queue) {
            None => router.forward(ifindex, frames, &mut outcomes, |_, _| ()),
            Some(session) => router.forward(ifindex, frames, &mut outcomes, |frame, decision| {
                session.observe(frame, decision)
            }),
        }

        let mut forwarded = 0;
        for (frame, outcome) in frames.drain(..).zip(outcomes) {
            let (frame, reason) = match outcome {
                Ok(outlet) => match self.sockets[usize::from(outlet)].transmit(&self.pool, frame) {
                    Ok(()) => {
                        forwarded += 1;
                        continue;
                    }
                    Err(frame) => (frame, Reason::EgressFull),
                },
                Err(reason) => {
                    let given = self.commons.hand_over.give(frame.bytes(), ifindex);
                    (frame, given.map_or(Reason::HandOverFailed, |()| reason))
                }
            };
            shared.count(reason, 1);
            self.pool.recycle(frame);
        }
        shared.count(Reason::Forwarded, forwarded);
    }

    fn wait(&mut self, stop: &super::Stop) {
        if self.busy_poll {
            return self.sockets.iter().for_each(Socket::drive);
        }
        let timeout = if self.sockets.iter().any(Socket::has_backlog) {
            RETRY_INTERVAL
        } else {
            ROUND_UP_INTERVAL
        };
        let timeout = Timespec {
            tv_sec: 0,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let mut waiting = ArrayVec::<_, { super::MAX_SOCKETS + 1 }>::new();
        waiting.push(PollFd::new(stop, PollFlags::IN));
        waiting.extend(
            self.sockets
                .iter()
                .map(|socket| PollFd::new(socket, PollFlags::IN)),
        );
        let _interrupted = poll(&mut waiting, Some(&timeout));
    }

    /// The slow bookkeeping. Progress on an empty queue takes it back from a program that has given up on the worker.
    fn round_up(&mut self) {
        for (socket, inlet) in self.sockets.iter().zip(&mut self.inlets) {
            inlet.shared.report_progress(|| 2048);
            inlet.shared.set(Queue::STALLED, 0);
            let overruns = socket.overruns().unwrap_or(inlet.overruns_counted);
            inlet.shared.count(
                Reason::WorkerOverrun,
                overruns.wrapping_sub(inlet.overruns_counted),
            );
            inlet.overruns_counted = overruns;
        }
        let accounted =
            self.pool.free_frames() + self.sockets.iter().map(Socket::frames_held).sum::<usize>();
        self.gauges
            .frames_leaked
            .store(self.pool.capacity().abs_diff(accounted), Ordering::Relaxed);
        self.gauges.beats.fetch_add(1, Ordering::Relaxed);
    }
}
