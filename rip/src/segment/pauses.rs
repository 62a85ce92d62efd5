//! When a segment's next triggered update may go out.
//!
//! Each update earns the pause of RFC 2453 section 3.10.1, and the pauses run one after another.
//! A burst of updates may go ahead of theirs, so over time the rate is still the RFC's.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Tick;

/// One event often changes a route several times. This long a wait finds the outcome.
const COALESCE_DELAY: Duration = Duration::from_millis(5);

#[derive(Debug, Default)]
pub struct Pauses {
    /// How many updates may go out while a pause is running.
    burst: u8,
    /// When each pause that has been earned is over, earliest first.
    ends: VecDeque<Tick>,
    last_update: Tick,
}

impl Pauses {
    pub fn set_burst(&mut self, burst: u8) {
        self.burst = burst;
    }

    pub fn earn(&mut self, now: Tick, pause: Duration) {
        self.ends.retain(|&end| now < end);
        let start = self.ends.back().map_or(now, |&end| end);
        self.ends.push_back(start + pause);
        self.last_update = now;
    }

    /// The time for an update whose first change came at `changed`.
    pub fn update_at(&self, changed: Tick) -> Tick {
        let running = self.ends.iter().filter(|&&end| changed < end).count();
        if running < self.burst.into() {
            // Another update can follow this one, so it need not wait for the outcome.
            return changed.max(self.last_update + COALESCE_DELAY);
        }
        let in_the_way = self.ends.iter().rev().nth(self.burst.into());
        (changed + COALESCE_DELAY).max(in_the_way.map_or(Tick::ZERO, |&end| end))
    }
}
