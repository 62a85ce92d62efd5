//! The fuzz targets without a fuzzer: their seeds, and seeded damage to those.

use fastrand::Rng;
use ripwire_fuzz::TARGETS;

#[test]
fn every_seed_is_accepted() {
    for target in TARGETS {
        for seed in (target.seeds)() {
            assert!((target.run)(&seed), "{}: {seed:?}", target.name);
        }
    }
}

#[test]
fn damaged_seeds_break_nothing() {
    let mut random = Rng::with_seed(1);
    for target in TARGETS {
        let seeds = (target.seeds)();
        let accepted = (0..1000).filter(|_| {
            let mut data = random.choice(&seeds).unwrap().clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..data.len());
                data[at] = random.u8(..);
            }
            (target.run)(&data)
        });
        assert!((1..1000).contains(&accepted.count()), "{}", target.name);
    }
}
