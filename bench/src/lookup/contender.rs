//! One way to look addresses up, checked and timed like all the others.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, bail};

/// What the workers pass at most.
pub const BATCH: usize = 64;

pub trait Contender {
    /// Fails unless every answer is the expected one.
    fn check(&mut self, expected: &[u16]) -> Result<()>;
    /// Millions of look-ups a second over all the addresses.
    fn rate(&mut self) -> f64;
}

/// `lookup` answers batches of `addresses`, each in the form that suits it best, after `prepare`.
pub fn contender<'a, A, H: Copy + Default + Into<u64> + 'a>(
    addresses: &'a [A],
    prepare: impl Fn() + 'a,
    lookup: impl Fn(&[A], &mut [H]) + 'a,
) -> Box<dyn Contender + 'a> {
    Box::new(Batched {
        addresses,
        hops: [H::default(); BATCH],
        prepare,
        lookup,
    })
}

/// For a table that answers one address at a time.
pub fn one_by_one<'a, A: Copy>(
    addresses: &'a [A],
    lookup: impl Fn(A) -> u16 + 'a,
) -> Box<dyn Contender + 'a> {
    let each = move |addresses: &[A], hops: &mut [u16]| {
        for (address, hop) in addresses.iter().zip(hops) {
            *hop = lookup(*address);
        }
    };
    contender(addresses, || (), each)
}

struct Batched<'a, A, H, P, L> {
    addresses: &'a [A],
    hops: [H; BATCH],
    prepare: P,
    lookup: L,
}

impl<A, H: Copy + Into<u64>, P: Fn(), L: Fn(&[A], &mut [H])> Contender for Batched<'_, A, H, P, L> {
    fn check(&mut self, expected: &[u16]) -> Result<()> {
        (self.prepare)();
        for (addresses, expected) in self.addresses.chunks(BATCH).zip(expected.chunks(BATCH)) {
            (self.lookup)(addresses, &mut self.hops);
            for (hop, expected) in self.hops.iter().map(|hop| (*hop).into()).zip(expected) {
                if hop != u64::from(*expected) {
                    bail!("it answers hop {hop} where {expected} is right");
                }
            }
        }
        Ok(())
    }

    fn rate(&mut self) -> f64 {
        (self.prepare)();
        let started = Instant::now();
        for batch in self.addresses.chunks(BATCH) {
            (self.lookup)(batch, &mut self.hops);
            black_box(&mut self.hops);
        }
        self.addresses.len() as f64 / started.elapsed().as_secs_f64() / 1e6
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_answer_fails_the_check() {
        let mut expected: Vec<u16> = (0..200).collect();
        let addresses = expected.clone();
        let mut echo = one_by_one(&addresses, |address| address);
        assert!(echo.check(&expected).is_ok());
        expected[199] = 0;
        assert!(echo.check(&expected).is_err());
    }
}
