//! Picks the flows to look at from the packets that have missed the table.
//!
//! A flood of new flows looks just like very many lasting ones, until some have been installed and are never used. So
//! the rate is low, and rises for as long as what is installed gets used.

use std::time::Duration;

use forward::flow::Tuple;
use forward::layout::{BUSY, Block, FlowHeader, FlowTable, Path, SAMPLES, Sample, Shared, Window};

/// Samples a second.
const LOWEST_RATE: f64 = 1_000.0;
const HIGHEST_RATE: f64 = 1_000_000.0;
const STEP: f64 = 8.0;
/// The misses that are enough while the rate is raised.
const EAGER: u64 = 2;
const BURST: Duration = Duration::from_millis(100);
/// The samples that are written while the lowest rate is used up. They last a quarter of a second.
const AHEAD: u32 = 256;
/// So many installed flows decide on the rate, by whether half of them are used in time.
const COHORT: usize = 64;
const PROBATION: Duration = Duration::from_secs(6);
/// How often the misses are halved, so that flows of a few packets do not add up to a busy one.
const HALF_LIFE: Duration = Duration::from_secs(4);

pub struct Sampler {
    rate: f64,
    allowance: f64,
    cursor: u32,
    cohort: Vec<u32>,
    cohort_since: Duration,
    filled: Duration,
    halved: Duration,
}

impl Sampler {
    pub fn new(now: Duration) -> Self {
        Self {
            rate: LOWEST_RATE,
            allowance: 0.0,
            cursor: 0,
            cohort: Vec::new(),
            cohort_since: now,
            filled: now,
            halved: now,
        }
    }

    pub fn note_installed(&mut self, number: u32) {
        if self.cohort.len() < COHORT {
            self.cohort.push(number);
        }
    }

    pub fn adapt(&mut self, now: Duration, is_used: impl Fn(u32) -> bool) {
        if self.cohort.len() == COHORT
            && self.cohort.iter().filter(|&&it| is_used(it)).count() >= COHORT / 2
        {
            self.rate = (self.rate * STEP).min(HIGHEST_RATE);
        } else if now > self.cohort_since + PROBATION {
            self.rate = LOWEST_RATE;
        } else {
            return;
        }
        self.cohort.clear();
        self.cohort_since = now;
    }

    /// At most `most` busy flows. Those that are not `wanted` do not count towards the rate.
    pub fn take(
        &mut self,
        table: &[Shared<Block>],
        now: Duration,
        most: usize,
        mut wanted: impl FnMut(&Tuple) -> bool,
    ) -> Vec<(Tuple, Path)> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.filled, now));
        self.allowance = (self.allowance + elapsed.as_secs_f64() * self.rate)
            .min(BURST.as_secs_f64() * self.rate);
        let most = most.min(self.allowance as usize);
        let threshold = if self.rate > LOWEST_RATE { EAGER } else { BUSY };
        let mut taken = Vec::new();
        for _ in 0..SAMPLES {
            let Some(shared) = table.sample(self.cursor).filter(|_| taken.len() < most) else {
                break;
            };
            self.cursor = (self.cursor + 1) % SAMPLES;
            if shared.get(Sample::MISSES) >= threshold {
                let sample = shared.load();
                shared.set(Sample::MISSES, 0);
                taken.extend(
                    sample
                        .tuple()
                        .filter(&mut wanted)
                        .map(|it| (it, sample.path)),
                );
            }
        }
        self.allowance -= taken.len() as f64;
        // Every packet reads the word, so a needless write would cost each core a cache miss.
        if let Some(header) = table
            .header()
            .filter(|it| it.get(FlowHeader::WINDOW) != self.window())
        {
            header.set(FlowHeader::WINDOW, self.window());
        }
        if now > self.halved + HALF_LIFE {
            self.halved = now;
            for sample in (0..SAMPLES).filter_map(|number| table.sample(number)) {
                sample.set(Sample::MISSES, sample.get(Sample::MISSES) / 2);
            }
        }
        taken
    }

    fn window(&self) -> Window {
        if self.rate > LOWEST_RATE || self.allowance >= 1.0 {
            return Window::ALL;
        }
        Window {
            first: self.cursor,
            skipped: SAMPLES - AHEAD,
        }
    }
}

/// For when the rules have changed: that a packet went to Linux by some way says nothing of what Linux does now.
pub fn forget_paths(table: &[Shared<Block>]) {
    for sample in (0..SAMPLES).filter_map(|number| table.sample(number)) {
        sample.set(Sample::PATH, Path::default());
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    /// Two seconds in which each sample that the fast path writes is busy. Returns how many are taken and written.
    fn flood(table: &[Shared<Block>], sampler: &mut Sampler, are_used: bool) -> (usize, usize) {
        let (mut taken, mut written) = (0, 0);
        for tenths in 1..=20 {
            let now = Duration::from_millis(100) * tenths;
            for number in (0..SAMPLES).filter(|&it| window(table).holds(it)) {
                table.sample(number).unwrap().set(Sample::MISSES, BUSY);
                written += 1;
            }
            sampler.adapt(now, |_| are_used);
            let count = sampler.take(table, now, usize::MAX, |_| true).len();
            (0..count).for_each(|it| sampler.note_installed(it as u32));
            taken += count;
        }
        (taken, written)
    }

    fn window(table: &[Shared<Block>]) -> Window {
        table.header().unwrap().get(FlowHeader::WINDOW)
    }

    fn empty() -> (Vec<Shared<Block>>, Sampler) {
        let blocks = (0..=SAMPLES).map(|_| Shared::new(Block::zeroed()));
        (blocks.collect(), Sampler::new(Duration::ZERO))
    }

    #[test]
    fn the_rate_rises_for_lasting_flows() {
        let (table, mut sampler) = empty();
        assert!(flood(&table, &mut sampler, true).0 > 60_000);
    }

    #[test]
    fn a_flood_is_sampled_at_the_lowest_rate_and_in_few_places() {
        let (table, mut sampler) = empty();
        assert_eq!(flood(&table, &mut sampler, false), (2000, 4096 + 19 * 256));

        (0..SAMPLES).for_each(|it| table.sample(it).unwrap().set(Sample::MISSES, 0));
        sampler.take(&table, Duration::from_secs(3), usize::MAX, |_| true);
        assert_eq!(window(&table), Window::ALL, "after the flood");
    }
}
