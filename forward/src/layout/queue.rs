//! `rw_queues`: how the program tells that a queue's worker is alive, and what that worker has counted.

use bytemuck::{Pod, Zeroable};

use super::shared::words;
use super::{PORT_SLOTS, Shared};
use crate::{Counters, Reason};

/// The program itself forwards on higher queues.
pub const QUEUES_PER_PORT: u32 = 128;
pub const QUEUE_SLOTS: u32 = PORT_SLOTS * QUEUES_PER_PORT;

/// What fits a 2 KiB UMEM chunk behind the kernel's headroom. The program itself forwards longer frames.
pub const MAX_WORKER_FRAME: usize = 2048 - 256;

/// The clock is read at doubling intervals, so a stall is noticed within twice this.
const STALL_NS: u64 = 1_500_000;

#[inline(always)]
pub fn queue_slot(port_slot: u32, queue: u32) -> u32 {
    port_slot * QUEUES_PER_PORT + queue
}

/// The program writes the first 128 bytes and one worker the rest. Processors fetch lines in pairs, hence 128.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(128))]
pub struct Queue {
    pub seen_progress: u64,
    /// Frames sent to the worker since `progress` last moved.
    pub unanswered: u64,
    pub waiting_since_ns: u64,
    pub stalled: u64,
    pub program_padding: [u64; 12],
    /// Moves whenever the worker has looked at the queue.
    pub progress: u64,
    pub counters: Counters,
    pub worker_padding: [u64; 12],
}

words!(Queue {
    SEEN_PROGRESS: u64 = seen_progress,
    UNANSWERED: u64 = unanswered,
    WAITING_SINCE: u64 = waiting_since_ns,
    STALLED: u64 = stalled,
    PROGRESS: u64 = progress,
});

/// The program's verdict on a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    Working,
    JustStalled,
    Stalled,
}

impl Shared<Queue> {
    /// For the program, once for each frame that it would give to the worker. A sleeping worker owes no heartbeat:
    /// its time runs from the first frame that it leaves unanswered.
    #[inline(always)]
    pub fn watch(&self, now_ns: impl Fn() -> u64) -> Watch {
        let progress = self.get(Queue::PROGRESS);
        if progress != self.get(Queue::SEEN_PROGRESS) {
            self.set(Queue::SEEN_PROGRESS, progress);
            self.set(Queue::UNANSWERED, 1);
            self.set(Queue::WAITING_SINCE, now_ns());
            self.set(Queue::STALLED, 0);
            return Watch::Working;
        }
        if self.get(Queue::STALLED) != 0 {
            return Watch::Stalled;
        }
        let unanswered = self.get(Queue::UNANSWERED);
        self.set(Queue::UNANSWERED, unanswered + 1);
        let clock_is_due =
            unanswered & unanswered.wrapping_sub(1) == 0 || unanswered.is_multiple_of(64);
        if clock_is_due && now_ns().wrapping_sub(self.get(Queue::WAITING_SINCE)) > STALL_NS {
            self.set(Queue::STALLED, 1);
            return Watch::JustStalled;
        }
        Watch::Working
    }

    pub fn counters(&self) -> Counters {
        self.load().counters
    }

    /// For the worker.
    #[inline(always)]
    pub fn report_progress(&self) {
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

    /// How long frames that come every `gap_ns` keep going to a worker that has just died.
    fn time_to_notice(gap_ns: u64) -> u64 {
        let queue = Shared::new(Queue::zeroed());
        queue.report_progress();
        (0..)
            .map(|frame| frame * gap_ns)
            .find(|&now| queue.watch(|| now) != Watch::Working)
            .unwrap()
    }

    #[test]
    fn a_dead_worker_is_noticed_within_3_ms_at_any_rate() {
        for gap_ns in [70, 1_000, 23_000, 46_000, 100_000, 740_000, 1_400_000] {
            let noticed = time_to_notice(gap_ns);
            assert!(
                (1_500_000..=3_000_000).contains(&noticed),
                "{noticed} ns with a frame every {gap_ns} ns"
            );
        }
    }

    #[test]
    fn a_worker_that_slept_for_an_hour_is_not_stalled() {
        let queue = Shared::new(Queue::zeroed());
        for now in [5, 3_600_000_000_000] {
            queue.report_progress();
            assert_eq!(queue.watch(|| now), Watch::Working);
        }
    }

    #[test]
    fn a_worker_that_wakes_gets_its_queue_back() {
        let queue = Shared::new(Queue::zeroed());
        queue.report_progress();
        let verdicts = [0, 2_000_000, 2_000_001].map(|now| queue.watch(|| now));
        assert_eq!(
            verdicts,
            [Watch::Working, Watch::JustStalled, Watch::Stalled]
        );
        queue.report_progress();
        assert_eq!(queue.watch(|| 9_000_000), Watch::Working);
    }

    #[test]
    fn the_program_and_each_worker_write_their_own_pairs_of_cache_lines() {
        assert_eq!(core::mem::offset_of!(Queue, progress), 128);
        assert_eq!(size_of::<Queue>() % 128, 0);
    }
}
