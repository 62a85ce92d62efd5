//! `ripwire demo`: a ring of routers in namespaces learns and heals, and one more is measured.

mod rates;
mod ring;
mod screen;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab_core::{Family, Stream};

use crate::exit::Failure;
use crate::output::Output;
use ring::Ring;
use screen::Screen;

pub fn run(out: &mut Output) -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Err(Failure::NotPermitted(
            "the demo makes network namespaces; run it as root".into(),
        )
        .into());
    }
    let mut screen = Screen::new(out)?;
    let outcome = perform(&mut screen);
    // Ctrl-C also ends the command that a step was running, which is no failure of that step.
    screen.go_on().and(outcome)
}

fn perform(screen: &mut Screen) -> Result<()> {
    let began = Instant::now();
    screen.step("Four routers in a ring and two hosts, in network namespaces")?;
    let mut ring = Ring::build()?;
    screen.text(format!("\n{}", ring::PICTURE))?;

    screen.step("The routers learn each other's networks by RIPv2 and RIPng")?;
    learn(&mut ring, screen)?;

    screen.step("The link between r1 and r2 is cut under traffic")?;
    heal(&ring, screen)?;

    screen.step("A tester sends 64-byte packets round through a fifth router, on one core")?;
    rates::show(ring.alice.lab(), screen)?;

    screen.step("The routers stop")?;
    stop(ring)?;
    screen.done(format!(
        "Nothing is left behind. The demo took {:.0?}.",
        began.elapsed()
    ))
}

fn learn(ring: &mut Ring, screen: &mut Screen) -> Result<()> {
    let began = Instant::now();
    ring.routers
        .iter_mut()
        .try_for_each(lab_core::Ripwire::launch)?;
    for router in &mut ring.routers {
        router.wait_until_ready()?;
        for network in Family::BOTH.into_iter().flat_map(Ring::host_networks) {
            router.node().wait_for_route(network)?;
        }
    }
    wait_for_route_to_bob(ring, "to-r2")?;
    screen.done(format!(
        "{:.1?} after their start, all four know the way to both hosts.",
        began.elapsed()
    ))?;
    show_routes(ring, screen, "--source rip")
}

fn heal(ring: &Ring, screen: &mut Screen) -> Result<()> {
    let start = |family| Stream::start(&ring.alice, &ring.bob, Ring::bob_address(family));
    let streams = [start(Family::V4)?, start(Family::V6)?];
    streams.iter().try_for_each(|stream| stream.wait_for(200))?;
    let detour = &ring.routers[2];
    let before = detour.counted("forwarded")?.total();

    ring.port(1, 2)?.set_up(false)?;
    wait_for_route_to_bob(ring, "to-r4")?;
    streams.iter().try_for_each(|stream| stream.wait_for(200))?;
    ensure!(
        detour.counted("forwarded")?.total() > before,
        "the packets did not pass r3"
    );

    for (family, stream) in Family::BOTH.into_iter().zip(streams) {
        let report = stream.finish()?;
        let (outage, lost, sent) = (report.longest_outage.as_millis(), report.lost, report.sent);
        screen.done(format!("{family} flows again by r4 and r3 after {outage} ms; {lost} of {sent} packets were lost."))?;
    }
    let [_, bobs_network] = Ring::host_networks(Family::V4);
    show_routes(ring, screen, &bobs_network.to_string())
}

fn stop(mut ring: Ring) -> Result<()> {
    for router in &mut ring.routers {
        router.supervisor()?.signal(lab_core::Signal::TERM)?;
    }
    for router in &mut ring.routers {
        let (status, name) = (router.supervisor()?.wait()?, router.node().name());
        ensure!(
            status.success(),
            "{name} ended with {status}\n{}",
            router.log()
        );
        let links = router.node().netlink()?.links()?;
        let attached = links.iter().any(|link| link.xdp_program.is_some());
        ensure!(
            !attached && !router.pin_dir().exists(),
            "{name} left its XDP program behind"
        );
    }
    Ok(())
}

/// Waits until r1 sends both families to bob by this port.
fn wait_for_route_to_bob(ring: &Ring, port: &str) -> Result<()> {
    Family::BOTH.into_iter().try_for_each(|family| {
        let question = format!("route get {}", Ring::bob_address(family));
        lab_core::wait_within(
            Duration::from_secs(15),
            &format!("r1 routes {family} by {port}"),
            || {
                let answer = ring.routers[0].json(&question)?;
                Ok((answer["next_hops"][0]["interface"] == port).then_some(()))
            },
        )
    })
}

fn show_routes(ring: &Ring, screen: &mut Screen, filter: &str) -> Result<()> {
    let command = format!("show routes {filter}");
    screen.text("\n")?;
    screen.aside(format!("r1$ ripwire {command}"))?;
    screen.text(
        ring.routers[0]
            .text(&command)
            .context("r1 did not list its routes")?,
    )
}
