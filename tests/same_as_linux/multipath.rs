//! Equal-cost paths. Linux's key for its hash is the same in every namespace, so the twins must
//! choose alike for every packet.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use lab::{BlockedPort, Family, Result, wait_until};

use super::frames::{Frame, Generator};
use super::story::{Story, inner};
use super::twins::{Twins, Wiring, host, mac_text, port_mac};
use crate::support::{in_both_engines, require};

const FLOWS: usize = 100;

in_both_engines!(flows_take_linuxs_path, hash_policies, ports_are_hashed);

fn flows(g: &mut Generator, family: Family) -> Vec<Frame> {
    let flow = |_| Frame::udp(0, g.sender(family, 0), g.within(inner(family)), 100);
    (0..FLOWS).map(flow).collect()
}

/// Fragments, other protocols, flow labels, packets that are too big, and errors about flows.
fn compare_all_kinds(story: &mut Story, family: Family) -> Result<()> {
    let g = &mut story.generator;
    let varied = Vec::from_iter(flows(g, family).into_iter().map(|frame| g.vary(frame)));
    let others = (0..FLOWS / 2).flat_map(|_| {
        let (client, server) = (g.sender(family, 0), g.within(inner(family)));
        let answer = Frame::udp(1, server, client, 1400);
        [
            Frame::too_big(0, g.sender(family, 0), server, 1300, &answer),
            Frame::udp(0, client, server, 1400),
        ]
    });
    let others = Vec::from_iter(others);
    story.twins.exchange(&varied)?;
    story.twins.exchange(&others).map(drop)
}

fn flows_take_linuxs_path(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let objects = "$IP nexthop add id $V1 via $G1 dev p1; $IP nexthop add id $V2 via $G2 dev p2; $IP nexthop add id $V3 via $G3 dev p3";
    let spare = "ip link add spare up type veth peer name other; ip link set other up";
    // Whether every flow has a path that the fast path can take.
    for (script, fast) in [
        ("$IP route add $INNER nexthop via $G2 nexthop via $G3", true),
        (
            "$IP route replace $INNER mtu 1300 nexthop via $G2 nexthop via $H2",
            true,
        ),
        (
            "4:ip route replace $INNER nexthop via inet6 fd00:3::2 nexthop via $G2",
            true,
        ),
        (
            "$IP route replace $INNER nexthop via $G1 nexthop via $G2 weight 6 nexthop via $G3",
            true,
        ),
        ("ip link set p2 down", true),
        ("repair", true),
        ("world:ip link set p1 down", false),
        (
            "sysctl -qw net.ipv$V.conf.p1.ignore_routes_with_linkdown=1",
            false,
        ),
        ("repair", true),
        ("world:ip link set p1 down", true),
        ("repair", true),
        ("6:ip route del $INNER via $G2", true),
        ("6:ip route append $INNER via $G2", true),
        (spare, true),
        (
            "4:ip route replace $INNER nexthop via $G1 nexthop dev spare",
            false,
        ),
        (objects, false),
        (
            "ip nexthop add id $V0 group $V1,3/$V2; $IP route replace $INNER nhid $V0",
            true,
        ),
        ("ip nexthop replace id $V0 group $V1/$V2/$V3,2", true),
        ("ip nexthop del id $V1", true),
        (
            "ip nexthop add id $V9 group $V2/$V3 type resilient buckets 8; $IP route replace $INNER nhid $V9",
            true,
        ),
        ("world:ip link set p2 down", true),
    ] {
        match script {
            "repair" => story.twins.repair().and_then(|()| story.twins.settle())?,
            script => story.run(script)?,
        }
        for family in Family::BOTH {
            let frames = flows(&mut story.generator, family);
            let outcome = if fast {
                story.twins.expect_fast(&frames)
            } else {
                story.twins.exchange(&frames).map(drop)
            };
            (outcome.and_then(|()| compare_all_kinds(&mut story, family)))
                .with_context(|| format!("{family}, after `{script}`"))?;
        }
    }
    let forwarded = story.twins.ripwire.counted("forwarded")?;
    ensure!(engine == "xdp" || forwarded.workers > 10 * forwarded.program);
    Ok(())
}

fn hash_policies(engine: &str) -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new(engine, Wiring::Jumbo)?;
    story.run("$IP route add $INNER nexthop via $G2 nexthop via $G3")?;
    // A frame on a veth may bring its sender's hash, which policy 1 takes.
    for (policy, fast) in [(1, false), (2, true), (3, false), (0, true)] {
        story.run(&format!(
            "sysctl -qw net.ipv$V.fib_multipath_hash_policy={policy}"
        ))?;
        ensure!(story.twins.handoffs()?.contains("multipath") != fast);
        for family in Family::BOTH {
            let destination = story.generator.within(inner(family));
            let answer = story
                .twins
                .ripwire
                .json(&format!("route get {destination}"))?;
            ensure!((answer["to_linux"] == "multipath") != fast, "{answer}");
            if fast {
                story
                    .twins
                    .expect_fast(&flows(&mut story.generator, family))?;
            }
            let g = &mut story.generator;
            let jumbo = [8000; 10]
                .map(|length| Frame::udp(0, g.sender(family, 0), g.within(inner(family)), length));
            ensure!(story.twins.exchange(&jumbo)?.left == jumbo.len());
            compare_all_kinds(&mut story, family).with_context(|| format!("policy {policy}"))?;
        }
    }
    Ok(())
}

/// On a port whose frames bring no hash, as with `rxhash off`.
fn ports_are_hashed(engine: &str) -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let twins = [&story.twins.subject, &story.twins.reference];
    let [ours, theirs] = twins.map(|twin| BlockedPort::new((&twin.router, "tap")));
    let mut taps = [ours?, theirs?];
    story.run(&format!(
        "ip link set tap address {}",
        mac_text(port_mac(0))
    ))?;
    story.run("sysctl -qw net.ipv$V.fib_multipath_hash_policy=1")?;
    story.run("$IP route add $INNER nexthop via $G2 nexthop via $G3")?;
    let config = Twins::config(engine, "") + "[[interface]]\nname = 'tap'\npassive = true\n";
    story.twins.ripwire.configure(&config)?;
    story.twins.ripwire.text("reload")?;
    for family in Family::BOTH {
        let (client, server) = (host(family, 0, 2), story.generator.within(inner(family)));
        let flow = |port| Frame::udp(0, client, server, 100).with_source_port(port);
        let frames = Vec::from_iter((1..=FLOWS as u16).map(flow));
        let mut ports = BTreeSet::new();
        let mut pass = |twins: &Twins| {
            let before = twins.subject.router.forwarded_by_linux()?;
            for tap in &mut taps {
                frames.iter().try_for_each(|frame| tap.feed(&frame.bytes))?;
            }
            ports.extend(twins.departures()?.into_iter().map(|frame| frame.port));
            Ok(twins.subject.router.forwarded_by_linux()? == before)
        };
        wait_until("the flows take the fast path", || pass(&story.twins))?;
        ensure!(ports == BTreeSet::from([2, 3]), "they left by {ports:?}");
    }
    story.twins.subject.router.run(|| {
        Ok(std::fs::write(
            "/sys/class/net/tap/queues/rx-0/rps_cpus",
            "1",
        )?)
    })?;
    wait_until("steering is noticed", || {
        Ok(story.twins.ripwire.log().contains("write 0 to rps_cpus"))
    })
}
