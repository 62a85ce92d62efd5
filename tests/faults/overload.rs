//! More traffic than the router or its way out can take.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use lab::{
    BlockedPort, Daemon, Family, Flood, PATIENCE, Peer, PeerConfig, Port, Result, Role, Signal,
    Sink, transfer, wait_until,
};

use crate::support::{Chain, Line, config, in_both_engines, require, start, wait_for_all_frames};

in_both_engines!(
    a_full_egress_ring_counts_its_drops,
    rip_and_tcp_to_the_router_outlast_a_flood
);

fn flood(from: &Port, router: &Port, source: IpAddr, destination: IpAddr) -> Result<Flood> {
    Flood::new(from, router.mac()?, source, vec![destination])
}

/// Sends in bursts that no ring overflows with, each time waiting for `accounted` to catch up.
fn send_in_step(
    flood: &mut Flood,
    frames: u64,
    mut accounted: impl FnMut() -> Result<u64>,
) -> Result<()> {
    let mut goal = accounted()?;
    for _ in 0..frames.div_ceil(200) {
        goal += flood.send(200, PATIENCE)?.frames;
        wait_until("every frame is accounted for", || Ok(accounted()? >= goal))?;
    }
    Ok(())
}

#[test]
fn traffic_in_one_direction_starves_no_port_of_frames() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let frames = wait_for_all_frames(&ripwire)?;
    assert!(frames > 0);

    let (alice, bob) = (Line::alice(Family::V4), Line::bob(Family::V4));
    for (from, port, source, to, destination) in [
        (&net.alice, &net.west, alice, &net.bob, bob),
        (&net.bob, &net.east, bob, &net.alice, alice),
    ] {
        let mut flood = flood(&from.port("eth0")?, port, source, destination)?;
        let mut sink = Sink::open(to)?;
        // Each frame of the UMEM is used at least twice, on average.
        let goal = ripwire.counted("forwarded")?.workers + 2 * frames;
        wait_until("the workers forward them", || {
            send_in_step(&mut flood, frames, || sink.received())?;
            Ok(ripwire.counted("forwarded")?.workers >= goal)
        })?;
    }

    assert_eq!(wait_for_all_frames(&ripwire)?, frames);
    assert_eq!(ripwire.counted("worker_overrun")?.total(), 0);
    Ok(())
}

fn a_full_egress_ring_counts_its_drops(engine: &str) -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    net.router.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    let mut blocked = BlockedPort::new((&net.router, "south"))?;
    let (south, beyond) = (net.router.port("south")?, Family::V4.address(3, 2));
    south.add_address(Family::V4.on_link(3, 1))?;
    net.router.exec(&format!(
        "ip neigh add {beyond} lladdr 02:00:00:00:03:02 dev south"
    ))?;
    let ripwire = start(
        &net.router,
        &(config(engine, &["west", "east", "south"]) + "passive = true\n"),
    )?;
    if ripwire.json("show status")?["dataplane"]["ports"][2]["takes_redirects"] == false {
        return crate::support::skip("this kernel does not say that a TAP takes redirects");
    }
    net.wait_for_fast_path()?;
    let bystanders = super::Traffic::start(&net.alice, &net.bob, Line::bob)?;
    let by_linux = ripwire.handed_off()?;
    let mut flood = flood(
        &net.alice.port("eth0")?,
        &net.west,
        Line::alice(Family::V4),
        beyond,
    )?;
    let dropped = || ripwire.counted("egress_full");

    let mut sent = 0;
    wait_until("the ring overflows in this engine", || {
        sent += flood.send(100, PATIENCE)?.frames;
        Ok(dropped()?.by(engine) >= 500)
    })?;

    // A TAP itself counts only the first of the redirects that fail together, so its own count is no guide.
    let (mut held, mut accounted) = (0, 0);
    wait_until("each frame was either held or counted", || {
        held += blocked.drain().len() as u64;
        accounted = held + dropped()?.total() + ripwire.counted("worker_overrun")?.total();
        Ok(accounted >= sent)
    })?;
    assert_eq!(accounted, sent);
    flood.send(100, PATIENCE)?;
    wait_until("the port sends again", || Ok(!blocked.drain().is_empty()))?;
    wait_for_all_frames(&ripwire)?;
    assert_eq!(ripwire.handed_off()?, by_linux);
    bystanders.loses_nothing("a full ring on another port")
}

fn rip_and_tcp_to_the_router_outlast_a_flood(engine: &str) -> Result<()> {
    require!("birdc");
    let net = Chain::new()?;
    let _peer = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
    let ripwire = start(&net.router, &config(engine, &["west", "east"]))?;
    net.wait_for_fast_path()?;
    let (east, far) = (net.router.port("east")?, net.peer.port("west")?);
    let (_sink, mut deletions) = (Sink::open(&net.alice)?, lab::Deletions::watch(&net.router)?);
    let overload = || {
        Ok::<_, anyhow::Error>(
            far.statistic("tx_dropped")? + ripwire.counted("worker_overrun")?.total(),
        )
    };
    let over = AtomicBool::new(false);

    // The flood comes in by the same port and queue as RIP and the TCP connection.
    let flood_until_over = || -> Result<()> {
        let mut flood = flood(
            &far,
            &east,
            Chain::bob(Family::V4),
            Family::V4.address(1, 2),
        )?;
        for _ in (0..600).take_while(|_| !over.load(Relaxed)) {
            flood.send(1_000_000, PATIENCE / 300)?;
        }
        Ok(())
    };
    let meanwhile = || -> Result<()> {
        wait_until("transit packets are lost", || Ok(overload()? > 0))?;
        let before = overload()?;
        for family in Family::BOTH {
            net.peer.add_route(family.network(9), Chain::bob(family))?;
            net.router.port("west")?.add_address(family.on_link(8, 1))?;
        }
        for family in Family::BOTH {
            net.router.wait_for_route(family.network(9))?;
            net.peer.wait_for_route(family.network(8))?;
            transfer(&net.peer, &net.router, family.address(2, 1), 4000)?;
        }
        wait_until("the overload goes on", || Ok(overload()? > before))
    };
    thread::scope(|scope| {
        let floods = [(); 2].map(|()| scope.spawn(flood_until_over));
        let outcome = meanwhile();
        over.store(true, Relaxed);
        floods
            .into_iter()
            .try_for_each(|flood| flood.join().expect("the flood ends"))?;
        outcome
    })?;

    assert_eq!(deletions.take()?, []);
    assert!(
        !ripwire.log().contains("starting another"),
        "a process was replaced"
    );
    wait_for_all_frames(&ripwire).map(drop)
}

#[test]
fn frames_for_a_link_that_has_gone_down_are_counted_and_not_kept() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let (alice, bob) = (Line::alice(Family::V4), Line::bob(Family::V4));
    let mut flood = flood(&net.alice.port("eth0")?, &net.west, alice, bob)?;
    let before = ripwire.counted("forwarded")?.total();
    // The tables stay as they are, as they do for a moment after any change.
    let maps = dataplane::Maps::open(ripwire.pin_dir())?;
    let counted = |pick: fn(&forward::Counters) -> u64| {
        anyhow::Ok(
            maps.counters()?
                .iter()
                .map(|it| pick(&it.workers) + pick(&it.program))
                .sum::<u64>(),
        )
    };
    let stopped = [Role::Supervisor, Role::Control];
    for role in stopped {
        ripwire.signal(role, Signal::STOP)?;
    }
    net.east.set_up(false)?;

    let refused = send_in_step(&mut flood, 600, || counted(|it| it.egress_full));
    for role in stopped.into_iter().rev() {
        ripwire.signal(role, Signal::CONT)?;
    }
    refused?;

    assert_eq!(counted(|it| it.egress_full)?, 600);
    let kept = counted(|it| it.forwarded)? - before;
    assert!(kept <= dataplane::batch::BATCH as u64, "{kept} were kept");
    net.east.set_up(true)?;
    net.wait_for_fast_path()?;
    wait_for_all_frames(&ripwire).map(drop)
}
