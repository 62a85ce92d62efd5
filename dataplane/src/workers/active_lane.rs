//! A lane while a worker runs it: receive, forward, send, and account for every frame.

use std::io;

use arrayvec::ArrayVec;
use forward::layout::{Queue, Shared, State};
use forward::{Buffer, Frame, MultiBuffer, Reason};

use super::batch::{BATCH, BatchForwarder, EgressPorts, Outcome};
use super::filtered::Rules;
use super::lane::Lane;
use super::plan::Plan;
use super::shared::SharedState;
use super::snapshots::Snapshots;
use super::tallies::Tallies;
use super::traced::Session;
use crate::MappedFlows;
use crate::error::{Doing, Error};
use crate::maps::WorkerTables;
use crate::xsk::{FramePool, MAX_BUFFERS, Mode, Socket};

/// One receive queue.
struct RxQueue<'a> {
    ifindex: u32,
    queue: u32,
    entry: &'a Shared<Queue>,
    /// Of [`Socket::drops`].
    drops_counted: [u64; 2],
}

pub struct ActiveLane<'a> {
    shared: &'a SharedState,
    pool: FramePool<'a>,
    /// In step with `rx_queues`.
    sockets: &'a mut [Socket],
    rx_queues: Vec<RxQueue<'a>>,
    egress_ports: EgressPorts,
    tallies: Tallies<'a>,
    longest_multi_buffer: u32,
}

impl<'a> ActiveLane<'a> {
    pub fn new(shared: &'a SharedState, plan: &Plan, lane: &'a mut Lane) -> Result<Self, Error> {
        let (mut slots, mut drops) = (Vec::new(), Vec::new());
        for socket in &mut lane.sockets {
            let binding = socket.binding();
            let port = (plan.port(binding.ifindex).ok_or(io::ErrorKind::NotFound))
                .doing("find a socket's port")?;
            let action = format!("serve {} queue {}", port.name, binding.queue);
            (socket.set_busy_poll(plan.busy_poll.then_some(BATCH))).doing(&action)?;
            (shared.maps.add_socket(port.slot, binding.queue, &*socket)).doing(&action)?;
            slots.push(port.slot);
            drops.push(socket.drops().doing(&action)?);
        }
        let mut active = Self::assemble(shared, lane.umem.pool(), &mut lane.sockets, &slots);
        active.tallies = Tallies::new(&shared.tables, lane.number, lane.options.mode);
        active.longest_multi_buffer = plan.longest_multi_buffer(lane.options);
        for (rx, drops) in active.rx_queues.iter_mut().zip(drops) {
            rx.drops_counted = drops;
        }
        Ok(active)
    }

    /// The part of [`ActiveLane::new`] that asks nothing of the kernel. `slots` are those of the sockets' ports.
    pub fn assemble(
        shared: &'a SharedState,
        mut pool: FramePool<'a>,
        sockets: &'a mut [Socket],
        slots: &[u32],
    ) -> Self {
        let (mut rx_queues, mut egress_ports) = (Vec::new(), EgressPorts::default());
        for (index, (socket, &slot)) in sockets.iter_mut().zip(slots).enumerate() {
            let binding = socket.binding();
            if binding.tx_frames != 0 {
                egress_ports.add(slot, binding.ifindex, index as u8);
            }
            let entry = shared.maps.queue(slot, binding.queue);
            entry.count(Reason::WorkerOverrun, socket.discard(&mut pool));
            rx_queues.push(RxQueue {
                ifindex: binding.ifindex,
                queue: binding.queue,
                entry,
                drops_counted: [0; 2],
            });
        }
        Self {
            shared,
            pool,
            sockets,
            rx_queues,
            egress_ports,
            tallies: Tallies::new(&shared.tables, 0, Mode::ZeroCopy),
            longest_multi_buffer: 0,
        }
    }

    pub fn sockets(&self) -> &[Socket] {
        self.sockets
    }

    /// Each with the longest frame that it takes in several buffers.
    pub fn queues(&self) -> impl Iterator<Item = (&'a Shared<Queue>, u32)> {
        (self.rx_queues.iter()).map(|rx| (rx.entry, self.longest_multi_buffer))
    }

    /// One batch from each queue. Returns whether there was any frame.
    #[inline]
    pub fn serve(&mut self, frames: &mut ArrayVec<Buffer<'a>, BATCH>) -> bool {
        let mut found = false;
        for rx in 0..self.sockets.len() {
            if self.rx_queues[rx].entry.is_stalled() {
                self.recover_from_stall(rx);
            }
            self.sockets[rx].receive(&mut self.pool, frames);
            if !frames.is_empty() {
                self.report_progress(rx);
                self.forward(rx, frames);
                found = true;
            }
            if self.longest_multi_buffer != 0 {
                found |= self.serve_multi_buffer(rx);
            }
        }
        self.flush();
        found
    }

    #[inline(always)]
    fn flush(&mut self) {
        for (socket, rx) in self.sockets.iter_mut().zip(&self.rx_queues) {
            match socket.flush(&mut self.pool) {
                0 => {}
                refused => rx.entry.count(Reason::EgressFull, refused),
            }
        }
    }

    #[inline(always)]
    fn report_progress(&self, rx: usize) {
        (self.rx_queues[rx].entry).report_progress(|| self.sockets[rx].room());
    }

    /// Takes the queue back after the XDP program has bypassed this worker. What waits would now arrive out of order.
    #[cold]
    fn recover_from_stall(&mut self, rx: usize) {
        let entry = self.rx_queues[rx].entry;
        let overtaken = self.sockets[rx].discard(&mut self.pool);
        entry.count(Reason::WorkerOverrun, overtaken);
        self.report_progress(rx);
        entry.set(Queue::STALLED, 0);
    }

    #[inline(always)]
    fn forwarder<'r>(
        &'r self,
        snapshots: &'r Snapshots,
    ) -> BatchForwarder<'r, WorkerTables, Tallies<'a>> {
        BatchForwarder {
            tables: &self.shared.tables,
            ipv4: snapshots.ipv4.as_deref(),
            ipv6: snapshots.ipv6.as_deref(),
            egress_ports: &self.egress_ports,
            metering: &self.tallies,
            rules: Rules {
                flows: snapshots.flows.as_deref().map(MappedFlows::blocks),
                generation: self.shared.maps.state().get(State::FIREWALL_GENERATION),
            },
        }
    }

    fn forward(&mut self, rx: usize, frames: &mut ArrayVec<Buffer<'a>, BATCH>) {
        let RxQueue {
            ifindex,
            queue,
            entry,
            ..
        } = self.rx_queues[rx];
        let snapshots = self.shared.snapshots.load();
        let forwarder = self.forwarder(&snapshots);
        let mut outcomes: [Outcome; BATCH] = [Err(Reason::NoSnapshot); BATCH];
        let mut trace = Session::open(self.shared, ifindex, queue);
        self.tallies.during(ifindex, || match &mut trace {
            None => forwarder.forward(ifindex, frames, &mut outcomes),
            Some(trace) => trace.forward(&forwarder, frames, &mut outcomes),
        });

        let mut forwarded = 0;
        for (place, (frame, outcome)) in frames.drain(..).zip(outcomes).enumerate() {
            let (frame, reason) = match outcome {
                Ok(egress) => match self.sockets[usize::from(egress)].transmit(&self.pool, frame) {
                    Ok(()) => {
                        forwarded += 1;
                        continue;
                    }
                    Err(frame) => (frame, Reason::EgressFull),
                },
                Err(reason) => {
                    // A connection's FIN would overtake its last data, since Linux forwards it at once.
                    if reason == Reason::Firewall && forwarded != 0 {
                        self.flush();
                    }
                    let reason = self.hand_off(std::slice::from_ref(&frame), ifindex, reason);
                    (frame, reason)
                }
            };
            if let Some(trace) = &mut trace {
                trace.settle(place, reason);
            }
            entry.count(reason, 1);
            self.pool.recycle(frame);
        }
        entry.count(Reason::Forwarded, forwarded);
    }

    /// Gives the frame to Linux, unless the reason drops it. Returns what to count it as.
    fn hand_off(&self, buffers: &[Buffer<'a>], ifindex: u32, reason: Reason) -> Reason {
        if reason.drops() {
            return reason;
        }
        let given = self.shared.handoff_tap.give(buffers, ifindex);
        given.map_or(Reason::HandOverFailed, |()| reason)
    }

    /// Such frames are so long that batching their look-ups would gain nothing.
    #[inline(never)]
    fn serve_multi_buffer(&mut self, rx: usize) -> bool {
        let mut served = 0;
        while served < BATCH
            && let Some(mut buffers) = self.sockets[rx].receive_multi_buffer(&mut self.pool)
        {
            self.report_progress(rx);
            let RxQueue { ifindex, queue, .. } = self.rx_queues[rx];
            let mut trace = Session::open(self.shared, ifindex, queue);
            let reason = self.forward_multi_buffer(ifindex, &mut buffers, trace.as_deref_mut());
            if let Some(trace) = &mut trace {
                trace.settle(0, reason);
            }
            self.rx_queues[rx].entry.count(reason, 1);
            buffers.into_iter().for_each(|it| self.pool.recycle(it));
            served += 1;
        }
        served != 0
    }

    /// Leaves the buffers that it does not send.
    fn forward_multi_buffer(
        &mut self,
        ifindex: u32,
        buffers: &mut ArrayVec<Buffer<'a>, MAX_BUFFERS>,
        trace: Option<&mut Session<'_>>,
    ) -> Reason {
        let Some((head, tail)) = buffers.split_first_mut() else {
            return Reason::WorkerOverrun;
        };
        let mut frame = MultiBuffer {
            head: std::mem::take(head),
            tail_length: tail.iter().map(Frame::length).sum(),
        };
        let snapshots = self.shared.snapshots.load();
        let forwarder = self.forwarder(&snapshots);
        let outcome = self.tallies.during(ifindex, || match trace {
            None => forwarder.forward_one(ifindex, &mut frame, |_, _| ()),
            Some(trace) => trace.forward_one(&forwarder, 0, &mut frame, tail),
        });
        *head = frame.head;
        let egress = match outcome {
            Ok(egress) => egress,
            Err(reason) => return self.hand_off(buffers, ifindex, reason),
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
        if self.sockets[usize::from(egress)].transmit_multi_buffer(&self.pool, buffers) {
            Reason::Forwarded
        } else {
            Reason::EgressFull
        }
    }

    /// What is too slow to do for each batch. False once a socket has lost its card.
    pub fn housekeeping(&mut self) -> bool {
        let mut is_healthy = true;
        for index in 0..self.sockets.len() {
            if self.rx_queues[index].entry.is_stalled() {
                self.recover_from_stall(index);
            }
            self.report_progress(index);
            let (socket, rx) = (&mut self.sockets[index], &mut self.rx_queues[index]);
            rx.entry.count(Reason::EgressFull, socket.check_sending());
            is_healthy &= socket.kick_rx();
            let before = rx.drops_counted;
            let now = socket.drops().unwrap_or(before);
            (rx.entry).count(Reason::WorkerOverrun, now[0].wrapping_sub(before[0]));
            (rx.entry).count(Reason::EgressFull, now[1].wrapping_sub(before[1]));
            rx.drops_counted = now;
        }
        is_healthy
    }

    /// Frames that are neither free nor in a ring.
    pub fn frames_leaked(&self) -> usize {
        let held: usize = self.sockets.iter().map(Socket::frames_held).sum();
        (self.pool.capacity()).abs_diff(self.pool.free_frames() + held)
    }
}
