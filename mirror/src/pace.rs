//! When to look at the kernel again, so that looking takes a small share of the time.

use std::time::{Duration, Instant};

/// The rest after a look is at least this many times as long as the look.
const REST_PER_WORK: u32 = 50;
/// A look that was held up must not put off the next for long.
const LONGEST_REST: Duration = Duration::from_secs(120);

pub struct Pace {
    shortest_rest: Duration,
    next: Instant,
}

impl Pace {
    /// Of the steady comparison with the kernel, which finds what changes without word.
    pub const STEADY: Duration = Duration::from_secs(2);

    /// The first look is due at once.
    pub fn new(shortest_rest: Duration) -> Self {
        Self {
            shortest_rest,
            next: Instant::now(),
        }
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.next
    }

    pub fn look<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let outcome = work();
        let rest = (start.elapsed() * REST_PER_WORK).clamp(self.shortest_rest, LONGEST_REST);
        self.next = start + rest;
        outcome
    }
}
