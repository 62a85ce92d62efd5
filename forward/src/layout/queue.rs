//! `rw_queues`: how the program tells that a queue's worker is alive and has room, and what that worker has counted.

use bytemuck::{Pod, Zeroable};

use super::Shared;
use super::shared::words;
use crate::{Counters, Reason};

/// The program itself forwards on higher queues.
pub const QUEUES_PER_PORT: u32 = 128;
/// With more ports than this, the program itself forwards.
pub const MAX_WORKER_PORTS: u32 = 64;
pub const QUEUE_SLOTS: u32 = (1 + MAX_WORKER_PORTS) * QUEUES_PER_PORT;

/// What fits a 4 KiB UMEM chunk behind the kernel's headroom.
pub const ONE_BUFFER: usize = 4096 - 256;
/// No driver splits a frame for a socket into smaller buffers than these.
pub const SMALLEST_BUFFER: usize = 3072;

/// How long frames wait for a worker before it counts as stuck. The scheduler can keep a sound worker waiting for
/// tens of milliseconds, and packets that overtook it would be out of order.
pub const STALL_NS: u64 = 200_000_000;

/// From `linux/futex.h`.
const FUTEX_OWNER_DIED: u32 = 0x4000_0000;

#[inline(always)]
pub fn queue_slot(queue_block: u64, queue: u32) -> u32 {
    queue_block as u32 * QUEUES_PER_PORT + queue
}

/// The words that fill up the last 128 bytes of a [`Queue`]. The worker has five before its counters.
const WORKER_PADDING: usize = 16 - (5 + Reason::ALL.len()) % 16;

/// The program writes the first 128 bytes and one worker the rest. Processors fetch lines in pairs, hence 128.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Queue {
    pub seen_progress: u64,
    /// Frames that have come since `progress` last moved.
    pub unanswered: u64,
    pub waiting_since_ns: u64,
    /// Buffers sent to the worker's socket, ever.
    pub given: u64,
    pub program_padding: [u64; 12],
    /// Moves whenever the worker has looked at the queue.
    pub progress: u64,
    /// How far `given` may go before the socket is full.
    pub window_end: u64,
    /// Set by the program when it gives up on the worker, and cleared by a worker that has emptied the socket.
    pub stalled: u64,
    pub worker: Worker,
    /// The next entry of the worker's robust futex list. Only the kernel reads it.
    pub robust_list: u64,
    pub counters: Counters,
    pub worker_padding: [u64; WORKER_PADDING],
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Worker {
    /// A robust futex that holds the thread's id. The kernel marks it the moment that the thread dies.
    pub thread: u32,
    /// The longest frame that the socket takes in several buffers, or 0.
    pub longest_multi_buffer: u32,
}

impl Worker {
    pub const DEAD: Self = Self {
        thread: FUTEX_OWNER_DIED,
        longest_multi_buffer: 0,
    };
}

words!(Queue {
    SEEN_PROGRESS: u64 = seen_progress,
    UNANSWERED: u64 = unanswered,
    WAITING_SINCE: u64 = waiting_since_ns,
    GIVEN: u64 = given,
    PROGRESS: u64 = progress,
    WINDOW_END: u64 = window_end,
    STALLED: u64 = stalled,
    WORKER: Worker = worker,
    ROBUST_LIST: u64 = robust_list,
});

/// The program's verdict on a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    Working,
    /// The frame is to be dropped. A full socket would stop the card's queue, for the router's own traffic too.
    Overloaded,
    JustStalled,
    Stalled,
}

impl Shared<Queue> {
    /// For the program, once for each frame that it would give to the worker, which takes that many `buffers`.
    #[inline(always)]
    pub fn watch(&self, buffers: u64, now_ns: impl Fn() -> u64) -> Watch {
        if self.is_stalled() {
            return Watch::Stalled;
        }
        if self.get(Queue::WORKER).thread & FUTEX_OWNER_DIED != 0 || self.is_overdue(now_ns) {
            self.set(Queue::STALLED, 1);
            return Watch::JustStalled;
        }
        let given = self.get(Queue::GIVEN).wrapping_add(buffers);
        if given > self.get(Queue::WINDOW_END) {
            return Watch::Overloaded;
        }
        self.set(Queue::GIVEN, given);
        Watch::Working
    }

    /// A sleeping worker owes no heartbeat: its time runs from the first frame that it leaves unanswered.
    #[inline(always)]
    fn is_overdue(&self, now_ns: impl Fn() -> u64) -> bool {
        let progress = self.get(Queue::PROGRESS);
        if progress != self.get(Queue::SEEN_PROGRESS) {
            self.set(Queue::SEEN_PROGRESS, progress);
            self.set(Queue::UNANSWERED, 1);
            self.set(Queue::WAITING_SINCE, now_ns());
            return false;
        }
        let unanswered = self.get(Queue::UNANSWERED);
        self.set(Queue::UNANSWERED, unanswered + 1);
        let clock_is_due =
            unanswered & unanswered.wrapping_sub(1) == 0 || unanswered.is_multiple_of(16);
        clock_is_due && now_ns().wrapping_sub(self.get(Queue::WAITING_SINCE)) > STALL_NS
    }

    /// Whether the program forwards in the worker's place, so that what waits in the socket has been overtaken.
    #[inline(always)]
    pub fn is_stalled(&self) -> bool {
        self.get(Queue::STALLED) != 0
    }

    pub fn counters(&self) -> Counters {
        self.load().counters
    }

    /// For the worker. `room` says how many more buffers may wait in its socket. It is asked after `given` has been
    /// read, so a worker that is interrupted in between opens the window too little, and never too far.
    #[inline(always)]
    pub fn report_progress(&self, room: impl FnOnce() -> u32) {
        let given = self.get(Queue::GIVEN);
        self.set(Queue::WINDOW_END, given.wrapping_add(room().into()));
        self.set(Queue::PROGRESS, self.get(Queue::PROGRESS).wrapping_add(1));
    }

    /// For the worker.
    #[inline(always)]
    pub fn count(&self, reason: Reason, packets: u64) {
        let word = core::mem::offset_of!(Queue, counters) / 8 + reason as usize;
        self.store_word(word, self.load_word(word).wrapping_add(packets));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_room(room: u32) -> Shared<Queue> {
        let queue = Shared::new(Queue::zeroed());
        queue.report_progress(|| room);
        queue
    }

    #[test]
    fn a_stuck_worker_is_noticed_within_twice_the_limit_at_any_rate() {
        for gap_ns in [700, 23_000, 1_000_000, 24_000_000, 99_000_000] {
            let queue = with_room(2048);
            let noticed = (0..)
                .map(|frame| frame * gap_ns)
                .find(|&now| queue.watch(1, || now) == Watch::JustStalled)
                .unwrap();
            assert!(
                (200_000_000..=400_000_000).contains(&noticed),
                "{noticed} ns with a frame every {gap_ns} ns"
            );
        }
    }

    #[test]
    fn a_dead_worker_is_noticed_at_the_first_frame() {
        let queue = with_room(2048);
        queue.set(Queue::WORKER, Worker::DEAD);
        let verdicts = [0, 1].map(|now| queue.watch(1, || now));
        assert_eq!(verdicts, [Watch::JustStalled, Watch::Stalled]);
    }

    #[test]
    fn a_worker_that_slept_for_an_hour_is_not_stalled() {
        let queue = Shared::new(Queue::zeroed());
        for now in [5, 3_600_000_000_000] {
            queue.report_progress(|| 1);
            assert_eq!(queue.watch(1, || now), Watch::Working);
        }
    }

    #[test]
    fn a_worker_gets_no_more_buffers_than_it_has_room_for() {
        use Watch::{Overloaded, Working};
        let queue = with_room(4);
        let verdicts = [3, 3, 1, 1].map(|buffers| queue.watch(buffers, || 0));
        assert_eq!(verdicts, [Working, Overloaded, Working, Overloaded]);
        queue.report_progress(|| 1);
        assert_eq!(
            [1, 1].map(|it| queue.watch(it, || 0)),
            [Working, Overloaded]
        );
    }

    #[test]
    fn the_program_and_each_worker_write_their_own_pairs_of_cache_lines() {
        assert_eq!(core::mem::offset_of!(Queue, progress), 128);
        assert_eq!(size_of::<Queue>() % 128, 0);
    }
}
