//! Workers on several queues, on unlike cards, and polling.

use anyhow::{Context, ensure};
use dataplane::Maps;
use lab::{Family, Result, wait_until};

use super::cards::{Model, set_queues};
use super::on_both_cards;
use super::rig::{Rig, config, deliver, line};
use super::sockets::in_zero_copy;
use crate::support::run_alone;

on_both_cards!(busy_polling_workers_forward);

/// Sends new flows until a worker has forwarded from each queue of both ports.
fn every_queue_forwards(rig: &Rig) -> Result<()> {
    let sockets = rig.wait_for_zero_copy()?;
    let maps = Maps::open(rig.ripwire.pin_dir())?;
    let forwarded = || -> Result<Vec<u64>> {
        let counts = sockets.iter().map(|socket| {
            let (slot, _) = forward::find_port(&maps, socket.ifindex).context("no such port")?;
            Ok(maps.queue(slot, socket.queue).counters().forwarded)
        });
        counts.collect()
    };
    let before = forwarded()?;
    // Each crossing has new ports. A queue of four misses 128 flows once in 10^16.
    rig.forwards_in("afxdp", || (0..64).map(|_| rig.cross(&[64, 1500])).sum())?;
    wait_until("each queue has counted some", || {
        let after = forwarded()?;
        let all_grew = before.iter().zip(&after).all(|(old, new)| new > old);
        ensure!(all_grew, "from {before:?} to {after:?}");
        Ok(true)
    })?;
    assert_eq!(in_zero_copy(&rig.ports())?, sockets);
    Ok(())
}

/// By default igb hashes only the addresses of UDP.
fn spread_by_ports(rig: &Rig, port: &str) -> Result<()> {
    ["udp4", "udp6"].iter().try_for_each(|kind| {
        let line = format!("ethtool -N {port} rx-flow-hash {kind} sdfn");
        rig.net.router.exec(&line).map(drop)
    })
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn two_workers_serve_the_queues_of_igb_as_they_grow() -> Result<()> {
    let rig = Rig::new(Model::Igb, "cpus = [0, 1]")?;
    spread_by_ports(&rig, "west")?;
    spread_by_ports(&rig, "east")?;
    assert_eq!(rig.workers()?, [0, 1]);
    every_queue_forwards(&rig)?;

    set_queues(&rig.net.west, 4)?;
    set_queues(&rig.net.east, 3)?;

    every_queue_forwards(&rig)?;
    assert_eq!(rig.workers()?, [0, 1]);
    rig.finish()
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn igb_and_virtio_share_a_worker_and_its_frames() -> Result<()> {
    let net = line([Model::Igb, Model::Virtio], 1500)?;
    set_queues(&net.west, 1)?;
    let rig = Rig::on(net, &config("cpus = [0, 1]"))?;
    every_queue_forwards(&rig)?;
    // A worker needs a queue of its own on every port.
    assert_eq!(rig.workers()?, [0]);
    rig.finish()
}

fn busy_polling_workers_forward(model: Model) -> Result<()> {
    run_alone();
    let rig = Rig::new(model, "busy_poll = true")?;
    let sockets = in_zero_copy(&rig.ports())?;
    let polled = || rig.net.router.counter("TcpExtBusyPollRxPackets");
    let before = polled()?;
    let lengths = Vec::from_iter((0..=1500).step_by(5));

    rig.forwards_in("afxdp", || rig.cross(&lengths))?;

    // An interrupt often comes first.
    wait_until("a worker finds a packet by polling", || {
        Ok(polled()? > before || rig.cross(&lengths).map(|_| false)?)
    })?;
    let own_address = |family: Family| family.address(1, 1);
    deliver(&rig.net.alice, &rig.net.router, own_address, &lengths)?;
    assert_eq!(in_zero_copy(&rig.ports())?, sockets);
    rig.finish()
}
