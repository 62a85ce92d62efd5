//! A session's sequence numbers, in each direction (RFC 5880 sections 6.7.3 and 6.8.1).

use std::num::NonZeroU8;
use std::time::Duration;

use crate::auth::Stamp;
use crate::{Packet, Reason};

/// How long a packet that is not meticulous keeps its number, and so can be replayed.
const STEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Outgoing {
    number: u32,
    /// The first packet that bore it, and when.
    first: Option<(Packet, Duration)>,
}

impl Outgoing {
    pub fn after(number: u32) -> Self {
        Self {
            number,
            first: None,
        }
    }

    pub fn last(&self) -> u32 {
        self.number
    }

    pub fn next(&mut self, now: Duration, packet: Packet, meticulous: bool) -> u32 {
        let repeats = (self.first).is_some_and(|(first, at)| first == packet && now < at + STEP);
        if meticulous || !repeats {
            (self.number, self.first) = (self.number.wrapping_add(1), Some((packet, now)));
        }
        self.number
    }

    /// The least time between two numbers in a steady session whose interval is this.
    pub fn pace(interval: Duration, meticulous: bool) -> Duration {
        let least = if meticulous { Duration::ZERO } else { STEP };
        (interval * 3 / 4).max(least)
    }
}

#[derive(Debug, Default)]
pub struct Incoming {
    /// The last number, and when it is forgotten.
    known: Option<(u32, Duration)>,
    /// It is a predecessor's, and the peer has counted on since.
    inherited: bool,
}

impl Incoming {
    pub fn inherit(number: Option<u32>, until: Duration) -> Self {
        Self {
            known: number.map(|number| (number, until)),
            inherited: true,
        }
    }

    pub fn last(&self) -> Option<u32> {
        self.known.map(|(number, _)| number)
    }

    pub fn check(&self, now: Duration, stamp: Stamp, multiplier: NonZeroU8) -> Result<(), Reason> {
        let Some((last, _)) = self.known.filter(|&(_, until)| now < until) else {
            return Ok(());
        };
        let furthest = match self.inherited {
            true => u32::MAX / 2,
            false => 3 * u32::from(multiplier.get()),
        };
        let window = u32::from(stamp.meticulous)..=furthest;
        (window.contains(&stamp.sequence.wrapping_sub(last)))
            .then_some(())
            .ok_or(Reason::BadSequence)
    }

    pub fn note(&mut self, stamp: Option<Stamp>, until: Duration) {
        (self.known, self.inherited) = (stamp.map(|it| (it.sequence, until)), false);
    }
}
