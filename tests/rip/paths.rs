//! The choice of next hops: equal costs, third parties, and neighbours that fail.

use lab::Family::{self, V4};
use lab::{Daemon, Peer, PeerConfig, Result, Switch, join, wait_until};

use super::scripted::Scripted;
use super::star::{
    Star, config, next_hop, router_with_stub, stub, wait_for_gateways, wait_for_metric,
};
use super::with_both_peers;
use crate::support::{new_lab, require, start};

with_both_peers!(third_party_next_hops_are_named_and_used);

#[test]
fn bird_and_frr_share_a_prefix_until_one_loses_its_carrier() -> Result<()> {
    require!("birdc", "vtysh");
    let star = Star::new(2)?;
    let shared = Family::BOTH.map(|family| family.network(50));
    star.announce(1, shared)?;
    star.announce(2, shared)?;
    let _ripwire = star.start("", &["", ""])?;
    let _peers = (star.peer(Daemon::Bird, 1)?, star.peer(Daemon::Frr, 2)?);
    let hop = |number, family| next_hop(star.spoke(number), "eth0", V4.address(number, 2), family);

    for family in Family::BOTH {
        wait_for_gateways(
            &star.hub,
            family.network(50),
            &[hop(1, family)?, hop(2, family)?],
        )?;
    }
    star.spoke(1).port("eth0")?.set_up(false)?;
    for family in Family::BOTH {
        wait_for_gateways(&star.hub, family.network(50), &[hop(2, family)?])?;
    }
    Ok(())
}

/// Host 3 of the switch speaks no RIP, and each of the others has a static route through it.
fn third_party_next_hops_are_named_and_used(daemon: Daemon) -> Result<()> {
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (router, other, silent) = (
        lab.router("router")?,
        lab.router("peer")?,
        lab.router("silent")?,
    );
    for (host, node) in [(1, &router), (2, &other), (3, &silent)] {
        switch.plug(host, (node, "eth0"))?;
    }
    let third_party = |family| next_hop(&silent, "eth0", V4.address(1, 3), family);
    for family in Family::BOTH {
        let gateway = third_party(family)?;
        router.exec(&format!(
            "ip route add {} via {gateway} dev eth0",
            family.network(50)
        ))?;
        other.exec(&format!(
            "ip route add {} via {gateway} dev eth0",
            family.network(51)
        ))?;
    }
    // Split horizon would keep those routes off the link that they lead to.
    let mut peer = PeerConfig::on(&["eth0"]);
    (peer.rip_interface, peer.ripng_interface) = match daemon {
        Daemon::Bird => ("split horizon no;".into(), "split horizon no;".into()),
        Daemon::Frr => (
            "no ip rip split-horizon".into(),
            "no ipv6 ripng split-horizon".into(),
        ),
    };
    let _ripwire = start(&router, &config("", [("eth0", "")]))?;
    let peer = Peer::start(daemon, &other, &peer)?;

    for family in Family::BOTH {
        assert_eq!(
            peer.wait_for_route(family.network(50))?.next_hop,
            third_party(family)?
        );
        wait_for_gateways(&router, family.network(51), &[third_party(family)?])?;
    }
    Ok(())
}

#[test]
fn another_neighbours_updates_keep_no_dead_next_hop_alive() -> Result<()> {
    require!();
    let star = Star::new(2)?;
    let ripwire = star.start("update_interval = '500ms'\ntimeout = '2s'", &["", ""])?;
    let neighbor = |number| {
        Scripted::new(
            star.spoke(number),
            (V4.address(number, 2), 520),
            V4.address(number, 1),
        )
    };
    let (doomed, survivor, prefix) = (neighbor(1)?, neighbor(2)?, V4.network(50));
    let gateways = || {
        Ok(star
            .hub
            .route(prefix)?
            .map(|route| route.gateways)
            .unwrap_or_default())
    };

    wait_until("both next hops are in use", || {
        doomed.announce(&[prefix], 1)?;
        survivor.announce(&[prefix], 1)?;
        gateways().map(|it: Vec<_>| it.len() == 2)
    })?;
    wait_until("the silent one has timed out", || {
        survivor.announce(&[prefix], 1)?;
        gateways().map(|it| it == [V4.address(2, 2)])
    })?;
    wait_for_metric(&ripwire, prefix, 16).map(drop)
}

#[test]
fn a_ring_with_bird_and_frr_in_it_heals() -> Result<()> {
    require!("birdc", "vtysh");
    let lab = new_lab()?;
    let ring = (0..4)
        .map(|number| router_with_stub(&lab, number))
        .collect::<Result<Vec<_>>>()?;
    let links = (0..4).map(|at| {
        join(
            at + 1,
            (&ring[usize::from(at)], "east"),
            (&ring[usize::from(at + 1) % 4], "west"),
        )
    });
    let links = links.collect::<Result<Vec<_>>>()?;
    let peer = PeerConfig::on(&["west", "east"]);
    let _frr = Peer::start(Daemon::Frr, &ring[2], &peer)?;
    let bird = Peer::start(Daemon::Bird, &ring[3], &peer)?;
    let ours = config("", [("west", ""), ("east", "")]);
    let ripwires = [start(&ring[0], &ours)?, start(&ring[1], &ours)?];
    for family in Family::BOTH {
        wait_for_metric(&ripwires[0], stub(family, 1), 2)?;
        bird.wait_for_route(stub(family, 2))?;
    }

    links[0].0.set_up(false)?;

    for family in Family::BOTH {
        wait_for_metric(&ripwires[0], stub(family, 1), 4)?;
        wait_for_metric(&ripwires[1], stub(family, 0), 4)?;
    }
    Ok(())
}
