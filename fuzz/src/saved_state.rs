//! The files that RIP and BFD resume from.

use std::time::Duration;

use crate::{bfd, rip};

pub fn run(data: &[u8]) -> bool {
    let times = [1, 200, 500].map(Duration::from_secs);
    let (mut router, mut sessions) = (rip::router(1, rip::at(times[0])), ::bfd::Sessions::new(1));
    let resumed =
        router.resume(rip::at(times[0]), data).is_ok() | sessions.resume(times[0], data).is_ok();
    bfd::watch(&mut sessions, times[0]);
    for now in times {
        rip::run_until(&mut router, now);
        bfd::run_until(&mut sessions, now);
        router.neighbors(rip::at(now));
    }
    resumed
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (router, saved_at) = rip::after(&rip::seeds().concat());
    let (sessions, now) = bfd::after(&bfd::seeds().concat());
    vec![router.save(rip::at(saved_at)), sessions.save(now)]
}
