//! A lane in a worker's hands: receive, forward, send, and account for every frame.

use std::io;

use arrayvec::ArrayVec;
use forward::layout::{Queue, Shared};
use forward::{Buffer, Frame, MultiBuffer, Reason};

use super::batch::{BATCH, Outcome, Outlets, Router};
use super::lane::Lane;
use super::plan::Plan;
use super::shared::Commons;
use super::snapshots::Snapshots;
use crate::Maps;
use crate::error::{Doing, Error};
use crate::xsk::{MAX_BUFFERS, Pool, Socket};

/// One receive queue.
struct Inlet<'a> {
    ifindex: u32,
    queue: u32,
    shared: &'a Shared<Queue>,
    /// Of [`Socket::drops`].
    drops_counted: [u64; 2],
}

pub struct Serving<'a> {
    commons: &'a Commons,
    pool: Pool<'a>,
    /// In step with `inlets`.
    sockets: &'a mut [Socket],
    inlets: Vec<Inlet<'a>>,
    outlets: Outlets,
    longest_multi_buffer: u32,
}

impl<'a> Serving<'a> {
    pub fn new(commons: &'a Commons, plan: &Plan, lane: &'a mut Lane) -> Result<Self, Error> {
        let (mut pool, mut inlets, mut outlets) =
            (lane.umem.pool(), Vec::new(), Outlets::default());
        for (index, socket) in lane.sockets.iter_mut().enumerate() {
            let binding = socket.binding();
            let port = (plan.port(binding.ifindex).ok_or(io::ErrorKind::NotFound))
                .doing("find a socket's port")?;
            let action = format!("serve {} queue {}", port.name, binding.queue);
            (socket.set_busy_poll(plan.busy_poll.then_some(BATCH))).doing(&action)?;
            (commons.maps.add_socket(port.slot, binding.queue, &*socket)).doing(&action)?;
            if binding.tx_frames != 0 {
                outlets.add(port.slot, port.ifindex, index as u8);
            }
            let shared = commons.maps.queue(port.slot, binding.queue);
            shared.count(Reason::WorkerOverrun, socket.discard(&mut pool));
            inlets.push(Inlet {
                ifindex: port.ifindex,
                queue: binding.queue,
                shared,
                drops_counted: socket.drops().doing(&action)?,
            });
        }
        Ok(Self {
            commons,
            pool,
            sockets: &mut lane.sockets,
            inlets,
            outlets,
            longest_multi_buffer: plan.longest_multi_buffer(lane.form),
        })
    }

    pub fn sockets(&self) -> &[Socket] {
        self.sockets
    }

    /// Each with the longest frame that it takes in several buffers.
    pub fn queues(&self) -> impl Iterator<Item = (&'a Shared<Queue>, u32)> {
        (self.inlets.iter()).map(|inlet| (inlet.shared, self.longest_multi_buffer))
    }

    /// One batch from each queue. Returns whether there was any frame.
    #[inline]
    pub fn serve(&mut self, frames: &mut ArrayVec<Buffer<'a>, BATCH>) -> bool {
        let mut found = false;
        for inlet in 0..self.sockets.len() {
            if self.inlets[inlet].shared.is_stalled() {
                self.take_back(inlet);
            }
            self.sockets[inlet].receive(&mut self.pool, frames);
            if !frames.is_empty() {
                self.report_progress(inlet);
                self.forward(inlet, frames);
                found = true;
            }
            if self.longest_multi_buffer != 0 {
                found |= self.serve_multi_buffer(inlet);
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

    #[inline(always)]
    fn report_progress(&self, inlet: usize) {
        (self.inlets[inlet].shared).report_progress(|| self.sockets[inlet].room());
    }

    /// From a program that has given up on this worker. What waits has been overtaken, and would arrive out of order.
    #[cold]
    fn take_back(&mut self, inlet: usize) {
        let shared = self.inlets[inlet].shared;
        let overtaken = self.sockets[inlet].discard(&mut self.pool);
        shared.count(Reason::WorkerOverrun, overtaken);
        self.report_progress(inlet);
        shared.set(Queue::STALLED, 0);
    }

    #[inline(always)]
    fn router<'r>(&'r self, snapshots: &'r Snapshots) -> Router<'r, Maps> {
        Router {
            tables: &*self.commons.maps,
            ipv4: snapshots.ipv4.as_deref(),
            ipv6: snapshots.ipv6.as_deref(),
            outlets: &self.outlets,
        }
    }

    fn forward(&mut self, inlet: usize, frames: &mut ArrayVec<Buffer<'a>, BATCH>) {
        let Inlet {
            ifindex,
            queue,
            shared,
            ..
        } = self.inlets[inlet];
        let snapshots = self.commons.snapshots.load();
        let router = self.router(&snapshots);
        let mut outcomes: [Outcome; BATCH] = [Err(Reason::NoSnapshot); BATCH];
        match self.commons.tracer.session(ifindex, queue) {
            None => router.forward(ifindex, frames, &mut outcomes, |_, _| ()),
            Some(session) => router.forward(ifindex, frames, &mut outcomes, |frame, decision| {
                session.observe(frame, frame.bytes(), decision)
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
                    let reason = self.hand_over(std::slice::from_ref(&frame), ifindex, reason);
                    (frame, reason)
                }
            };
            shared.count(reason, 1);
            self.pool.recycle(frame);
        }
        shared.count(Reason::Forwarded, forwarded);
    }

    /// Returns what to count the frame as.
    fn hand_over(&self, buffers: &[Buffer<'a>], ifindex: u32, reason: Reason) -> Reason {
        let given = self.commons.hand_over.give(buffers, ifindex);
        given.map_or(Reason::HandOverFailed, |()| reason)
    }

    /// Such frames are so long that batching their look-ups would gain nothing.
    #[inline(never)]
    fn serve_multi_buffer(&mut self, inlet: usize) -> bool {
        let mut served = 0;
        while served < BATCH
            && let Some(mut buffers) = self.sockets[inlet].receive_multi_buffer(&mut self.pool)
        {
            self.report_progress(inlet);
            let reason = self.forward_multi_buffer(inlet, &mut buffers);
            self.inlets[inlet].shared.count(reason, 1);
            buffers.into_iter().for_each(|it| self.pool.recycle(it));
            served += 1;
        }
        served != 0
    }

    /// Leaves the buffers that it does not send.
    fn forward_multi_buffer(
        &mut self,
        inlet: usize,
        buffers: &mut ArrayVec<Buffer<'a>, MAX_BUFFERS>,
    ) -> Reason {
        let Inlet { ifindex, queue, .. } = self.inlets[inlet];
        let Some((head, tail)) = buffers.split_first_mut() else {
            return Reason::WorkerOverrun;
        };
        let mut frame = MultiBuffer {
            head: std::mem::take(head),
            tail_length: tail.iter().map(Frame::length).sum(),
        };
        let session = self.commons.tracer.session(ifindex, queue);
        let snapshots = self.commons.snapshots.load();
        let outcome =
            (self.router(&snapshots)).forward_one(ifindex, &mut frame, |frame, decision| {
                if let Some(session) = &session {
                    session.observe(frame, frame.head.bytes(), decision);
                }
            });
        *head = frame.head;
        let outlet = match outcome {
            Ok(outlet) => outlet,
            Err(reason) => return self.hand_over(buffers, ifindex, reason),
        };

        // Padding has been cut off, perhaps whole buffers of it.
        let mut left = frame.tail_length;
        let mut needed = 1;
        for buffer in tail {
            if left != 0 {
                buffer.truncate(left);
                left -= buffer.length();
                needed += 1;
            }
        }
        buffers.drain(needed..).for_each(|it| self.pool.recycle(it));
        if self.sockets[usize::from(outlet)].transmit_multi_buffer(&self.pool, buffers) {
            Reason::Forwarded
        } else {
            Reason::EgressFull
        }
    }

    /// The slow bookkeeping. False once a socket has lost its card.
    pub fn round_up(&mut self) -> bool {
        let mut is_whole = true;
        for index in 0..self.sockets.len() {
            if self.inlets[index].shared.is_stalled() {
                self.take_back(index);
            }
            self.report_progress(index);
            let (socket, inlet) = (&mut self.sockets[index], &mut self.inlets[index]);
            inlet
                .shared
                .count(Reason::EgressFull, socket.check_sending());
            is_whole &= socket.drive();
            let before = inlet.drops_counted;
            let now = socket.drops().unwrap_or(before);
            (inlet.shared).count(Reason::WorkerOverrun, now[0].wrapping_sub(before[0]));
            (inlet.shared).count(Reason::EgressFull, now[1].wrapping_sub(before[1]));
            inlet.drops_counted = now;
        }
        is_whole
    }

    /// Frames that are neither free nor in a ring.
    pub fn frames_leaked(&self) -> usize {
        let held: usize = self.sockets.iter().map(Socket::frames_held).sum();
        (self.pool.capacity()).abs_diff(self.pool.free_frames() + held)
    }
}
