//! ripwire beside everything else that changes the kernel's routes.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, ensure};
use lab::{Daemon, Family, IpNet, Node, Peer, PeerConfig, Result, Ripwire, Signal, wait_until};

use crate::support::{Chain, Line, RIPWIRE, config, require, start, wait_for_fast_path};

/// A router that has learned bob's networks from BIRD.
fn learning_from_bird() -> Result<(Chain, Peer, Ripwire)> {
    let net = Chain::new()?;
    let bird = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
    let ripwire = start(&net.router, &config("xdp", &["west", "east"]))?;
    net.wait_for_fast_path()?;
    Ok((net, bird, ripwire))
}

/// The gateway to which the live snapshot sends a destination.
fn gateway_for(ripwire: &Ripwire, destination: IpAddr) -> Result<Option<IpAddr>> {
    let lookup = ripwire.json(&format!("route get {destination}"))?;
    Ok(lookup["next_hops"][0]["gateway"]
        .as_str()
        .map(str::parse)
        .transpose()?)
}

/// A prefix that no link has, and an address in it.
fn far(family: Family) -> (IpNet, IpAddr) {
    (family.network(50), family.address(50, 9))
}

#[test]
fn routes_deleted_or_changed_by_hand_come_back() -> Result<()> {
    require!("ip", "birdc");
    let (net, _bird, _ripwire) = learning_from_bird()?;
    for family in Family::BOTH {
        let prefix = family.network(3);
        let learned = net.router.wait_for_route(prefix)?;
        net.router.delete_route(prefix)?;
        ensure!(net.router.wait_for_route(prefix)? == learned);

        let (astray, metric) = (family.address(1, 2), learned.metric);
        net.router.exec(&format!(
            "ip route replace {prefix} via {astray} proto rip metric {metric}"
        ))?;
        wait_until("the route is put right", || {
            Ok(net.router.route(prefix)?.as_ref() == Some(&learned))
        })?;
    }
    // This takes the IPv4 route without a message.
    net.router.exec("ip -4 address flush dev east")?;
    net.router
        .port("east")?
        .add_address(Family::V4.on_link(2, 1))?;
    net.wait_for_fast_path()
}

#[test]
fn anothers_route_of_the_same_metric_is_left_alone() -> Result<()> {
    require!("ip", "birdc");
    let (net, _bird, ripwire) = learning_from_bird()?;
    let refused = || {
        Ok::<_, anyhow::Error>(ripwire.json("show status")?["kernel"]["refused_routes"].as_u64())
    };
    for family in Family::BOTH {
        let (prefix, gateway) = (family.network(3), family.address(1, 2));
        let learned = net.router.wait_for_route(prefix)?;
        net.router.exec(&format!(
            "ip route replace {prefix} via {gateway} metric {}",
            learned.metric
        ))?;
        wait_until("the status counts it", || Ok(refused()? == Some(1)))?;
        ensure!(net.router.wait_for_route(prefix)?.gateways == [gateway]);

        net.router.delete_route(prefix)?;
        ensure!(net.router.wait_for_route(prefix)? == learned && refused()? == Some(0));
    }
    Ok(())
}

#[test]
fn a_learned_route_never_hides_a_connected_network() -> Result<()> {
    require!("ip", "birdc");
    let (net, _bird, _ripwire) = learning_from_bird()?;
    let office = net.router.lab().host("office")?;
    let (_, far_end) = lab::join(3, (&net.router, "unlisted"), (&office, "eth0"))?;
    let (prefix, bob) = (Family::V6.network(3), Chain::bob(Family::V6));
    let goes_by = |port: &str| {
        Ok(net
            .router
            .exec(&format!("ip route get {bob}"))?
            .contains(port))
    };
    wait_until("the connected network wins", || goes_by("unlisted"))?;
    far_end.set_up(false)?;
    wait_until("RIP's route stands in", || {
        Ok(net.router.wait_for_route(prefix)?.protocol == 189)
    })?;
    far_end.set_up(true)?;
    wait_until("the connected network wins again", || goes_by("unlisted"))
}

#[test]
fn nothing_is_lost_in_a_netlink_overflow() -> Result<()> {
    require!("birdc");
    let net = Chain::new()?;
    let _bird = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
    // No supervisor, which would replace a control process that stands still.
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("xdp", &["west", "east"]))?;
    let (_dataplane, mut control) = (ripwire.spawn("dataplane")?, ripwire.spawn("control")?);
    net.wait_for_fast_path()?;
    for family in Family::BOTH {
        net.router
            .add_route(family.network(60), family.address(1, 2))?;
        wait_until("the route is live", || {
            Ok(gateway_for(&ripwire, family.address(60, 9))?.is_some())
        })?;
    }

    control.signal(Signal::STOP)?;
    let flap = |turn: u32| {
        (
            Family::V4.network(70),
            Family::V4.address(1, 2 + (turn % 2) as u8),
        )
    };
    net.router.add_routes((0..120_000).map(flap))?;
    for family in Family::BOTH {
        net.router.add_route(far(family).0, family.address(2, 2))?;
        net.router.delete_route(family.network(60))?;
        net.router.delete_route(family.network(3))?;
    }
    control.signal(Signal::CONT)?;

    for family in Family::BOTH {
        wait_until("the snapshot has what was never announced", || {
            Ok(
                gateway_for(&ripwire, far(family).1)? == Some(family.address(2, 2))
                    && gateway_for(&ripwire, family.address(60, 9))?.is_none(),
            )
        })?;
    }
    net.wait_for_fast_path()?;
    ensure!(
        ripwire.json("show status")?["kernel"]["netlink_overflows"].as_u64() > Some(0),
        "nothing overflowed"
    );
    Ok(())
}

#[test]
fn birds_routes_on_the_same_box_take_the_fast_path() -> Result<()> {
    require!("bird");
    let net = Line::new()?;
    let mut ripwire = net.start("xdp")?;
    let dir = net.lab.new_dir("bird")?;
    let mut file = "router id 192.0.2.1; protocol device {}\n".to_owned();
    for (family, channel) in Family::BOTH.into_iter().zip(["ipv4", "ipv6"]) {
        let (prefix, bob) = (far(family).0, Line::bob(family));
        net.bob.own(prefix)?;
        file += &format!("protocol static {{ {channel}; route {prefix} via {bob}; }}\n");
        file += &format!("protocol kernel {{ learn; {channel} {{ export all; }}; }}\n");
    }
    std::fs::write(dir.join("bird.conf"), file)?;
    let mut bird = net.router.spawn(
        net.router
            .command("bird")
            .arg("-fc")
            .arg(dir.join("bird.conf"))
            .arg("-s")
            .arg(dir.join("socket")),
    )?;
    wait_for_fast_path(&net.alice, &net.router, &net.bob, |family| far(family).1)?;

    ripwire.stop()?;
    for family in Family::BOTH {
        net.router
            .route(far(family).0)?
            .context("ripwire took BIRD's route with it")?;
    }
    ripwire.launch()?;
    wait_for_fast_path(&net.alice, &net.router, &net.bob, |family| far(family).1)?;
    bird.stop()?;
    wait_until("BIRD's routes have left the snapshot", || {
        Ok(gateway_for(&ripwire, far(Family::V6).1)?.is_none())
    })
}

/// zebra takes protocol 189 for its own, and sweeps such routes away when it starts.
#[test]
fn routes_outlast_zebra_on_the_same_box() -> Result<()> {
    require!("birdc", "vtysh");
    let (net, _bird, _ripwire) = learning_from_bird()?;
    let mut deletions = net.router.netlink()?;
    deletions.subscribe(libc::RTNLGRP_IPV4_ROUTE)?;
    let zebra = Peer::start(Daemon::Frr, &net.router, &PeerConfig::on(&[]))?;
    let mut swept = false;
    wait_until("zebra has swept", || {
        while deletions.receive(|message| swept |= message.kind == libc::RTM_DELROUTE)? {}
        Ok(swept)
    })?;
    net.wait_for_fast_path()?;
    zebra.stop()?;
    net.wait_for_fast_path()
}

/// The notifications of equal-cost paths are the subtlest.
#[test]
fn the_listing_follows_random_multipath_changes() -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    let ripwire = net.start("xdp")?;
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..25 {
        let commands: Vec<_> = (0..30).map(|_| multipath_change(&mut rng)).collect();
        let script = format!("ip -force -batch - <<END\n{}\nEND", commands.join("\n"));
        // The kernel refuses some of them.
        net.router.command("sh").args(["-c", &script]).output()?;
        wait_until("ripwire has settled", || {
            Ok(ripwire.json("show status")?["kernel"]["settled"] == true)
        })?;
        let (listed, actual) = (listed_paths(&ripwire)?, kernel_paths(&net.router)?);
        let differing: Vec<_> = listed.symmetric_difference(&actual).collect();
        ensure!(
            differing.is_empty(),
            "round {round}: {differing:?} after {script}"
        );
        ensure!(!actual.is_empty());
    }
    Ok(())
}

fn multipath_change(rng: &mut fastrand::Rng) -> String {
    let family = Family::BOTH[rng.usize(..2)];
    let verb = [
        "add", "replace", "append", "append", "prepend", "del", "del", "del",
    ][rng.usize(..8)];
    let mut command = format!(
        "route {verb} {} proto static metric {}",
        family.network(rng.u8(50..52)),
        rng.u8(1..3)
    );
    let first = rng.u8(2..6);
    match rng.u8(..4) {
        0 if verb == "del" => {}
        0 | 1 => command += &format!(" via {}", family.address(2, first)),
        count => (first..first + count)
            .for_each(|host| command += &format!(" nexthop via {}", family.address(2, host))),
    }
    command
}

type Paths = BTreeSet<(IpNet, u64, BTreeSet<IpAddr>)>;

fn kernel_paths(node: &Node) -> Result<Paths> {
    let routes = node
        .routes()?
        .into_iter()
        .filter(|route| !route.gateways.is_empty());
    Ok(routes
        .map(|route| {
            (
                route.prefix,
                route.metric.into(),
                route.gateways.into_iter().collect(),
            )
        })
        .collect())
}

fn listed_paths(ripwire: &Ripwire) -> Result<Paths> {
    let listing = ripwire.json("show routes --source static")?;
    let path = |route: &serde_json::Value| {
        let gateways = route["next_hops"]
            .as_array()?
            .iter()
            .map(|hop| hop["gateway"].as_str()?.parse().ok());
        Some((
            route["prefix"].as_str()?.parse().ok()?,
            route["kernel_metric"].as_u64()?,
            gateways.collect::<Option<_>>()?,
        ))
    };
    let routes = listing.as_array().context("not a list")?;
    routes
        .iter()
        .map(|route| path(route).with_context(|| format!("unreadable: {route}")))
        .collect()
}
