//! Points in time, and the pacing of what must not happen too often.

use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Nanoseconds of uptime: half the size of a `Duration`, and every route holds several.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Tick(u64);

impl Tick {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub fn at(uptime: Duration) -> Self {
        Self::ZERO + uptime
    }

    pub fn uptime(self) -> Option<Duration> {
        (self != Self::NEVER).then_some(Duration::from_nanos(self.0))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Brings a deadline forward, and never back.
    pub fn no_later_than(&mut self, other: Self) {
        *self = other.min(*self);
    }
}

impl Add<Duration> for Tick {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = span.as_nanos().try_into().unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// A token bucket, kept as the time when it has a token again.
#[derive(Debug, Default)]
pub struct Pacer {
    ready_at: Tick,
}

impl Pacer {
    pub fn ready_at(&self) -> Tick {
        self.ready_at
    }

    /// Pays `cost` out of the idle time, of which `burst` at most is saved up.
    pub fn spend(&mut self, now: Tick, cost: Duration, burst: Duration) {
        let oldest = Tick::at(now.since(Tick::at(burst)));
        self.ready_at = self.ready_at.max(oldest) + cost;
    }

    /// Lets one event pass per `interval`, and `burst` more after a quiet time.
    pub fn admit(&mut self, now: Tick, interval: Duration, burst: u32) -> bool {
        let ready = self.ready_at <= now;
        if ready {
            self.spend(now, interval, interval * burst);
        }
        ready
    }
}

/// How many routes a link carries in a second.
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub u32);

impl Rate {
    /// No faster than the table needs, since a peer's socket buffer may hold only a few packets:
    /// 10,000 routes take 1.25 s, and 100,000 take 4 s.
    pub fn for_table(routes: usize) -> Self {
        Self((80 * routes.isqrt() as u32).max(4000))
    }

    pub fn time_for(self, routes: usize) -> Duration {
        Duration::from_secs(routes as u64) / self.0
    }
}
