//! Demand circuits with BIRD.

use std::time::Duration;

use lab::{Daemon, Family, Peer, PeerConfig, Result, Switch, Tap, wait_for};

use super::keys::{SECRET, key, kinds};
use super::star::{Star, announce, config, router_with_stub};
use crate::support::{new_lab, require, start};

/// Periodic updates would soon show. Retransmissions follow the timeout, 300 ms apart.
const TIMERS: &str = "update_interval = '200ms'\ntimeout = '9s'";
const CIRCUIT: &str = "demand circuit;";
const PREFIXES: u32 = 100;

fn is_rip(frame: &[u8]) -> bool {
    let port = match frame[12..14] {
        [0x08, 0x00] if frame[23] == 17 => &frame[36..38],
        [0x86, 0xdd] if frame[20] == 17 => &frame[56..58],
        _ => return false,
    };
    matches!(u16::from_be_bytes([port[0], port[1]]), 520 | 521)
}

#[test]
fn tables_cross_30_percent_loss_and_the_circuit_then_falls_silent() -> Result<()> {
    require!("birdc", "ip", "nft");
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (ours, theirs) = (router_with_stub(&lab, 1)?, router_with_stub(&lab, 2)?);
    let ports = [
        switch.plug(1, (&ours, "eth0"))?,
        switch.plug(2, (&theirs, "eth0"))?,
    ];
    switch.filter("udp dport 520-521 numgen random mod 10 < 3 drop;")?;
    let share = |half| {
        Family::BOTH.map(|family| {
            family
                .many_prefixes(2 * PREFIXES)
                .into_iter()
                .skip(half)
                .step_by(2)
        })
    };
    let [from_us, from_them] = [0, 1].map(|half| Vec::from_iter(share(half).into_iter().flatten()));
    announce(&ours, 1, from_us.clone())?;
    announce(&theirs, 2, from_them.clone())?;

    let ripwire = start(&ours, &config(TIMERS, [("eth0", "demand_circuit = true")]))?;
    let bird = PeerConfig {
        rip_interface: CIRCUIT.into(),
        ripng_interface: CIRCUIT.into(),
        ..PeerConfig::on(&["eth0"])
    };
    let bird = Peer::start(Daemon::Bird, &theirs, &bird)?;
    let tables_hold = |count: usize| {
        lab::wait_within(3 * lab::PATIENCE, "both have the other's routes", || {
            let (birds, kernels) = (bird.routes()?, ours.routes()?);
            let at_bird = from_us.iter().filter(|prefix| birds.contains_key(prefix));
            let here = kernels
                .iter()
                .filter(|route| from_them.contains(&route.prefix));
            Ok((at_bird.count() == count && here.count() == count).then_some(()))
        })
    };
    tables_hold(from_us.len())?;
    ours.delete_routes(from_us.iter().copied().step_by(4))?;
    theirs.delete_routes(from_them.iter().copied().step_by(4))?;
    tables_hold(from_us.len() / 4 * 3)?;

    let taps = [Tap::open(&ports[0])?, Tap::open(&ports[1])?];
    wait_for(
        "three of BIRD's update intervals pass without a packet",
        || {
            std::thread::sleep(Duration::from_secs(3));
            let frames = taps
                .iter()
                .flat_map(|tap| std::iter::from_fn(|| tap.try_receive().ok()?));
            Ok((frames.filter(|frame| is_rip(frame)).count() == 0).then_some(()))
        },
    )?;
    let neighbors = ripwire.json("show neighbors")?;
    assert!(
        [0, 1]
            .iter()
            .all(|&at| neighbors[at]["demand_circuit"]["state"] == "idle"),
        "{neighbors}"
    );
    tables_hold(from_us.len() / 4 * 3)
}

#[test]
fn each_kind_of_key_works_on_a_circuit() -> Result<()> {
    require!("birdc");
    let kinds = kinds(Daemon::Bird);
    let star = Star::new(kinds.len())?;
    let ports = kinds
        .iter()
        .map(|kind| key(kind.0, SECRET) + "\ndemand_circuit = true");
    let _ripwire = star.start("", &Vec::from_iter(ports))?;
    for (number, (_, words)) in (1..).zip(kinds) {
        let bird = star.peer_with(Daemon::Bird, number, |bird| {
            (bird.rip_interface, bird.ripng_interface) = (words + CIRCUIT, CIRCUIT.into());
        })?;
        star.wait_for_exchange(number, &bird)?;
    }
    Ok(())
}
