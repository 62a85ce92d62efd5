//! Asking the neighbours for another path, rather than waiting for their next update.
//!
//! The request is for the whole table: only that answer obeys split horizon, and BIRD gives no other.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::IpNet;

use super::Router;
use crate::family::Family;
use crate::time::Tick;

/// How long a worse metric is given to reach the routers that route through this one.
pub const HOLD_DOWN: Duration = Duration::from_millis(80);
/// A neighbour may have had to search first, or a packet may be lost.
const ROUNDS: u32 = 3;

#[derive(Debug, Default)]
pub struct Search {
    wanted: BTreeSet<IpNet>,
    due: Tick,
    /// Only a round after this counts, since an earlier answer may still be infeasible.
    last_hold_down_ends: Tick,
    rounds: u32,
    /// Keeps the neighbours from sending a large table without a break.
    rest_until: Tick,
}

impl Search {
    pub fn want(&mut self, prefix: IpNet, hold_down_until: Tick) {
        if self.wanted.is_empty() {
            (self.due, self.last_hold_down_ends) = (hold_down_until, hold_down_until);
        }
        self.wanted.insert(prefix);
        self.due.no_later_than(hold_down_until);
        self.last_hold_down_ends = self.last_hold_down_ends.max(hold_down_until);
        self.rounds = 0;
    }

    pub fn forget(&mut self, prefix: IpNet) {
        self.wanted.remove(&prefix);
    }

    pub fn deadline(&self) -> Tick {
        if self.wanted.is_empty() {
            Tick::NEVER
        } else {
            self.due.max(self.rest_until)
        }
    }

    fn asked(&mut self, now: Tick, answer_takes: Duration) {
        self.rest_until = now + answer_takes * 2;
        if now < self.last_hold_down_ends {
            self.due = self.last_hold_down_ends.min(now + HOLD_DOWN * 4);
            return;
        }
        self.rounds += 1;
        self.due = now + HOLD_DOWN * 2u32.pow(self.rounds);
        if self.rounds == ROUNDS {
            self.wanted.clear();
        }
    }
}

impl Router {
    pub(super) fn run_searches(&mut self) {
        let answer_takes = self.rate().time_for(self.rib.len());
        for family in Family::BOTH {
            let search = &mut self.searches[family as usize];
            if search.deadline() > self.now {
                continue;
            }
            search.asked(self.now, answer_takes);
            for id in self.segment_ids(|segment| {
                segment.spec.family() == family
                    && segment.circuit.is_none()
                    && segment.has_routers()
            }) {
                self.ask(id);
            }
        }
    }
}
