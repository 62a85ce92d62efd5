//! How the XDP program chooses frames for sFlow, and what it tells of each.

use bytemuck::{Pod, Zeroable};

use crate::WideAddress;
use crate::layout::{InterfaceKey, Observers};

/// How much of each frame is kept.
pub const LONGEST_HEADER: usize = 256;
/// Twice this fits a [`Countdown`] with room to spare.
pub const HIGHEST_RATE: u32 = 1 << 24;

/// A port, and its sampling rate.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Source {
    pub ifindex: u32,
    /// One frame in so many is sampled. Never 0.
    pub rate: u32,
}

impl Source {
    /// While `trace` runs its index is no device's, so one comparison asks about both.
    #[inline(always)]
    pub fn untraced(observers: Observers, ifindex: u32) -> Self {
        let port: u64 = bytemuck::must_cast(Self { ifindex, rate: 0 });
        bytemuck::must_cast(bytemuck::must_cast::<_, u64>(observers) | port)
    }
}

/// An entry of `rw_countdowns`: one CPU's way to its next sample of one port.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Countdown {
    pub source: Source,
    /// Frames to come, of which the last is sampled. At 0 the frame in hand is that one.
    pub left: u32,
    /// Frames since the last sample that was delivered, with those still to come.
    pub pool: u32,
    /// Samples since then that found no room.
    pub lost: u64,
}

impl Countdown {
    #[inline(always)]
    fn is_for(&self, source: Source) -> bool {
        bytemuck::must_cast::<_, u64>(self.source) == bytemuck::must_cast(source)
    }

    /// Counts a frame if it is surely not sampled. Any other is for [`Countdown::count`].
    #[inline(always)]
    pub fn skip(&mut self, source: Source) -> bool {
        let skips = self.is_for(source) && self.left > 1;
        if skips {
            self.left -= 1;
        }
        skips
    }

    #[inline(always)]
    pub fn count(&mut self, source: Source, random: impl FnOnce() -> u32) {
        if !self.is_for(source) {
            if self.source.ifindex != source.ifindex {
                *self = Self::zeroed();
            }
            self.pool = self.pool.wrapping_sub(self.left);
            self.source = source;
            self.draw(random());
        }
        match self.left {
            // The chosen frame was not reported, so this one takes its place.
            0 => self.pool = self.pool.wrapping_add(1),
            _ => self.left -= 1,
        }
    }

    /// Whether the frame that was counted last is to be sampled.
    #[inline(always)]
    pub fn is_due(&self, source: Source) -> bool {
        self.is_for(source) && self.left == 0
    }

    /// Starts the way to the next sample. One that was not delivered leaves its pool to the next.
    #[inline(always)]
    pub fn restart(&mut self, is_delivered: bool, random: u32) {
        if is_delivered {
            (self.pool, self.lost) = (0, 0);
        } else {
            self.lost = self.lost.wrapping_add(1);
        }
        self.draw(random);
    }

    /// Evenly from 1 to twice the rate less 1. So the mean is the rate, and no rhythm of the traffic is favoured.
    #[inline(always)]
    fn draw(&mut self, random: u32) {
        let choices = (2 * u64::from(self.source.rate)).wrapping_sub(1);
        self.left = 1 + (u64::from(random).wrapping_mul(choices) >> 32) as u32;
        self.pool = self.pool.wrapping_add(self.left);
    }
}

/// An entry of the ring in `rw_samples`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Sample {
    pub source: Source,
    /// These two are zero unless the frame is forwarded.
    pub egress: InterfaceKey,
    pub next_hop: WideAddress,
    /// These two count from this CPU's last sample of the port.
    pub pool: u32,
    pub lost: u32,
    /// Of the whole frame.
    pub length: u32,
    /// A [`crate::Reason`].
    pub reason: u32,
    /// The frame as it arrived, up to `length`.
    pub header: [u8; LONGEST_HEADER],
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::{Shared, State};

    const fn source(rate: u32) -> Source {
        Source { ifindex: 7, rate }
    }

    /// Counts frames as the program does, until one is due. Returns how many it took.
    fn until_due(countdown: &mut Countdown, source: Source, random: u32) -> u32 {
        let mut is_due = |_: &u32| {
            !countdown.skip(source) && {
                countdown.count(source, || random);
                countdown.is_due(source)
            }
        };
        (1..).find(&mut is_due).unwrap()
    }

    #[test]
    fn the_gaps_vary_evenly_round_the_rate_and_the_pool_is_their_length() {
        for rate in [1, 2, 10, 1000] {
            let (mut countdown, draws) = (Countdown::zeroed(), 2 * rate - 1);
            let evenly = |draw: u32| (((2 * u64::from(draw) + 1) << 31) / u64::from(draws)) as u32;
            for draw in 0..draws {
                assert_eq!(until_due(&mut countdown, source(rate), evenly(0)), draw + 1);
                assert_eq!(countdown.pool, draw + 1);
                countdown.restart(true, evenly((draw + 1) % draws));
            }
        }
        let mut countdown = Countdown::zeroed();
        countdown.count(source(HIGHEST_RATE), || u32::MAX);
        assert_eq!(countdown.pool, 2 * HIGHEST_RATE - 1);
    }

    #[test]
    fn a_sample_that_is_lost_or_never_reported_leaves_its_frames_in_the_pool() {
        let (mut countdown, middle) = (Countdown::zeroed(), 1 << 31);
        assert_eq!(until_due(&mut countdown, source(10), middle), 10);
        countdown.restart(false, middle);
        assert_eq!(until_due(&mut countdown, source(10), middle), 10);
        assert_eq!(until_due(&mut countdown, source(10), middle), 1);
        assert_eq!((countdown.pool, countdown.lost), (21, 1));
    }

    #[test]
    fn no_frame_is_skipped_while_it_may_be_traced() {
        let (state, mut countdown) = (Shared::new(State::zeroed()), Countdown::zeroed());
        state.set_sampling_rate(1000);
        countdown.count(source(1000), || 1 << 31);
        for is_tracing in [false, true, false] {
            state.set_tracing(is_tracing);
            let source = Source::untraced(state.get(State::OBSERVERS), 7);
            assert_eq!(countdown.skip(source), !is_tracing);
        }
    }

    #[test]
    fn a_new_rate_holds_at_once_and_a_new_port_inherits_nothing() {
        let (mut countdown, middle) = (Countdown::zeroed(), 1 << 31);
        (0..5).for_each(|_| countdown.count(source(1_000_000), || middle));
        assert_eq!(until_due(&mut countdown, source(10), middle), 10);
        assert_eq!(countdown.pool, 15);

        countdown.restart(false, middle);
        let other = Source {
            ifindex: 8,
            rate: 10,
        };
        assert_eq!(until_due(&mut countdown, other, middle), 10);
        assert_eq!((countdown.pool, countdown.lost), (10, 0));
    }
}
