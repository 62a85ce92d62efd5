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
    let mut router = start(&net.router, &(config("xdp", &["west", "east"]) + key))?;
    let _peer = start(&net.peer, &(config("xdp", &["east", "west"]) + key))?;
    net.wait_for_fast_path()?;
    let mut deletions = Deletions::watch(&net.router)?;
    let by_linux = net.router.forwarded_by_linux()?;
    let traffic = Traffic::start(&net.alice, &net.bob, Chain::bob)?;

    for (network, step) in (20..).zip([YEAR, -2 * YEAR, YEAR]) {
        step_clock(step)?;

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
    traffic.loses_nothing("steps of the wall clock")?;

    // Nor when it is set back while the router is stopped.
    router.stop()?;
    step_clock(-YEAR)?;
    router.launch()?;
    router.wait_until_ready()?;
    let port = net.router.port("west")?;
    port.add_address(Family::V4.on_link(30, 1))?;
    let heard = net.peer.wait_for_route(Family::V4.network(30));
    step_clock(YEAR)?;
    heard.map(drop)
}

fn step_clock(seconds: i64) -> Result<()> {
    let mut now = clock_gettime(ClockId::Realtime);
    now.tv_sec += seconds;
    Ok(clock_settime(ClockId::Realtime, now)?)
}
