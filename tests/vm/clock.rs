//! Steps of the wall clock, which no timer may follow.

use std::time::Duration;

use lab::{Deletions, Family, Result};
use rustix::time::{ClockId, clock_gettime, clock_settime};

use crate::faults::Traffic;
use crate::support::{Chain, config, start};

const YEAR: i64 = 365 * 24 * 3600;

#[test]
#[ignore = "needs cargo xtask vm"]
fn a_step_of_the_wall_clock_changes_nothing() -> Result<()> {
    super::insist_on_the_vm()?;
    let net = Chain::new()?;
    // Signed packets carry sequence numbers, which must not go back with the clock.
    let key = r#"keys = [{ id = 1, algorithm = "hmac-sha256", secret = "a test's" }]"#;
    let _router = start(&net.router, &(config("xdp", &["west", "east"]) + key))?;
    let _peer = start(&net.peer, &(config("xdp", &["east", "west"]) + key))?;
    net.wait_for_fast_path()?;
    let mut deletions = Deletions::watch(&net.router)?;
    let by_linux = net.router.forwarded_by_linux()?;
    let traffic = Traffic::start(&net.alice, &net.bob, Chain::bob)?;

    for (network, step) in (20..).zip([YEAR, -2 * YEAR, YEAR]) {
        let mut now = clock_gettime(ClockId::Realtime);
        now.tv_sec += step;
        clock_settime(ClockId::Realtime, now)?;

        for family in Family::BOTH {
            net.peer
                .port("east")?
                .add_address(family.on_link(network, 1))?;
            net.router.wait_for_route(family.network(network))?;
        }
        traffic.flows_for(Duration::from_millis(300))?;
    }

    assert_eq!(deletions.take()?, []);
    assert_eq!(net.router.forwarded_by_linux()?, by_linux);
    traffic.loses_nothing("steps of the wall clock")
}
