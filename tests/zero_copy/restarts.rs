//! The sockets outlive the dataplane process, so no queue of a card is reset.

use anyhow::{Context, ensure};
use lab::{Family, Pace, Port, Result, Role, Signal, Stream, wait_until};

use super::cards::Model;
use super::on_both_cards;
use super::rig::Rig;
use crate::support::{Line, run_alone};

const PER_SECOND: u32 = 100;

on_both_cards!(no_queue_is_reset);

fn carrier_changes(port: &Port) -> Result<String> {
    let file = format!("/sys/class/net/{}/carrier_changes", port.state()?.name);
    port.node().run(|| Ok(std::fs::read_to_string(file)?))
}

/// Runs `fault` under traffic, of which it may cost `allowed` packets, and none for the router itself.
fn survives(
    rig: &mut Rig,
    name: &str,
    allowed: u64,
    fault: impl FnOnce(&mut Rig) -> Result<()>,
) -> Result<()> {
    let (sockets, ports) = (rig.wait_for_zero_copy()?, rig.ports());
    let carriers =
        || Ok::<_, anyhow::Error>([carrier_changes(&ports[0])?, carrier_changes(&ports[1])?]);
    let before = carriers()?;
    let pace = Pace {
        per_second: PER_SECOND,
        ..Pace::default()
    };
    let net = &rig.net;
    let transit = Stream::paced(&net.alice, &net.bob, Line::bob(Family::V4), pace)?;
    let own = Stream::paced(&net.alice, &net.router, Family::V6.address(1, 1), pace)?;
    transit.wait_for(5)?;

    fault(rig).with_context(|| name.to_owned())?;

    let forwarded = rig.ripwire.counted("forwarded")?.workers;
    wait_until(&format!("workers forward after {name}"), || {
        Ok(rig.ripwire.counted("forwarded")?.workers > forwarded + 20)
    })?;
    let (transit, own) = (transit.finish()?, own.finish()?);
    println!("loss: {name}: {} of {}", transit.lost, transit.sent);
    ensure!(
        transit.lost <= allowed && own.lost + own.duplicated + transit.duplicated == 0,
        "{name}\nin transit: {transit:?}\nfor the router: {own:?}\n{}",
        rig.report()
    );
    assert_eq!(rig.wait_for_zero_copy()?, sockets, "{name}");
    assert_eq!(carriers()?, before, "{name}");
    // More than the rings hold, so a frame that two of them had would show.
    let lengths = Vec::from_iter(300..=1500);
    rig.forwards_in("afxdp", || rig.cross(&lengths))
}

fn signal(rig: &mut Rig, signal: Signal) -> Result<()> {
    let old = rig.ripwire.signal(Role::Dataplane, signal)?;
    rig.ripwire.wait_until_replaced(Role::Dataplane, old)
}

fn no_queue_is_reset(model: Model) -> Result<()> {
    // While another test resets a card, the worker can miss its CPU for long enough to count as stuck.
    run_alone();
    let mut rig = Rig::new(model, "cpus = [1]")?;
    survives(&mut rig, "restart", 0, |rig| {
        let old = rig.ripwire.pid(Role::Dataplane)?;
        rig.ripwire.text("restart")?;
        rig.ripwire.wait_until_replaced(Role::Dataplane, old)
    })?;
    survives(&mut rig, "a change of cpus", 0, |rig| {
        rig.reload("cpus = [0]")?;
        wait_until("the worker has moved", || Ok(rig.workers()? == [0]))
    })?;
    // What the worker held, and what came until its death was noticed.
    survives(&mut rig, "kill -9", 5, |rig| signal(rig, Signal::KILL))?;
    // A stuck worker is given up after at most 0.4 s.
    let half_a_second = u64::from(PER_SECOND) / 2;
    survives(&mut rig, "a hang", half_a_second, |rig| {
        signal(rig, Signal::STOP)
    })?;
    rig.finish()
}
