//! The sequence number of authenticated packets, which must never fall.

use serde::{Deserialize, Serialize};

use crate::Now;
use crate::time::Tick;

/// Counts seconds of uptime from one reading of the wall clock. So a step of the wall clock does
/// not move it, and a copy saved at any time tells a successor how far it can have come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sequence {
    first: u64,
    started: Tick,
}

impl Sequence {
    pub fn new(now: Now) -> Self {
        Self {
            first: now.unix_time,
            started: Tick::at(now.uptime),
        }
    }

    pub fn at(self, now: Tick) -> u32 {
        let seconds = now.since(self.started).as_secs();
        (self.first.saturating_add(seconds).try_into()).unwrap_or(u32::MAX)
    }

    /// Continues a predecessor's count, unless this one is ahead of it.
    pub fn continue_from(&mut self, saved: Self, saved_at: Tick, now: Tick) {
        let rebooted = saved_at > now;
        let continued = Self {
            first: u64::from(saved.at(saved_at)) + 1,
            started: now,
        };
        let saved = if rebooted { continued } else { saved };
        if saved.at(now) >= self.at(now) {
            *self = saved;
        }
    }
}
