//! What Linux would discard in silence is dropped on the fast path, and nothing else is.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use lab::{Family, Result, wait_until};
use serde_json::json;

use super::frames::Frame;
use super::story::{Story, inner};
use super::twins::{Twins, Wiring, host};
use crate::support::{in_both_engines, require};

in_both_engines!(blackholes, sources);

const DROPS: [&str; 2] = ["blackhole", "rp_filter"];

/// Compares the twins on the frames, which must all be counted under `reason`, and under no other drop.
fn expect(twins: &Twins, frames: &[Frame], reason: &str) -> Result<()> {
    let reasons = [reason, DROPS[0], DROPS[1]];
    let counts = || {
        let counters = twins.ripwire.json("show counters")?;
        let ports = || counters["ports"].as_array().into_iter().flatten();
        let parts = || ports().flat_map(|port| [&port["program"], &port["workers"]]);
        anyhow::Ok(reasons.map(|it| parts().filter_map(|part| part[it].as_u64()).sum::<u64>()))
    };
    let filtered = || (twins.reference.router).counter("TcpExtIPReversePathFilter");
    let (before, filtered_before, sent) = (counts()?, filtered()?, frames.len() as u64);
    let received = || twins.subject.router.counter("IpInReceives");
    let received_before = received()?;
    let left = twins.exchange(frames)?.left;
    let wanted = [0, 1, 2].map(|at| before[at] + u64::from(reasons[at] == reason) * sent);
    wait_until(&format!("the frames are counted as {reason}"), || {
        let now = counts()?;
        ensure!(now == wanted, "{reasons:?} are {now:?}, not {wanted:?}");
        Ok(true)
    })?;
    let left = left + twins.departures()?.len();
    if DROPS.contains(&reason) {
        ensure!(left == 0, "{left} frames left");
        ensure!(received()? == received_before, "Linux got them too");
    }
    ensure!(reason != "rp_filter" || filtered()? == filtered_before + sent);
    Ok(())
}

/// Waits until the status gives this cause, and no other, for leaving drops to Linux.
fn wait_for_cause(twins: &Twins, cause: Option<&str>) -> Result<()> {
    wait_until(&format!("the status gives the cause {cause:?}"), || {
        let lines = twins.ripwire.json("show status")?["kernel"]["undropped"].take();
        let lines: Vec<String> = serde_json::from_value(lines)?;
        let is_given = |line: &String| cause.is_some_and(|cause| line.contains(cause));
        ensure!(lines.iter().all(is_given), "{lines:?}");
        Ok(lines.is_empty() == cause.is_none())
    })
}

fn wait_for_handoff(twins: &Twins, reason: &str) -> Result<()> {
    let is_guarded = matches!(reason, "firewall" | "traffic_control");
    wait_until("the guards have noticed", || {
        let handoffs = twins.handoffs()?;
        Ok(handoffs.contains(reason) || !is_guarded && handoffs.is_empty())
    })?;
    twins.settle()
}

fn blackholes(engine: &str) -> Result<()> {
    require!("ip", "nft", "tc");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let targets = Family::BOTH.map(|family| story.generator.within(inner(family)));
    let from = |port| {
        Family::BOTH.map(|it| Frame::udp(port, host(it, port, 2), targets[it as usize], 100))
    };
    let (twins, frames) = (&story.twins, from(0));
    let chain =
        "nft 'table inet t { chain c { type filter hook prerouting priority 0; counter; }; }'";
    for (script, reason) in [
        ("$IP route add blackhole $INNER", "blackhole"),
        ("$IP route replace unreachable $INNER", "reject_route"),
        ("$IP route replace prohibit $INNER", "reject_route"),
        ("$IP route replace throw $INNER", "no_route"),
        (
            "$IP route del $INNER; $IP nexthop add id $V1 blackhole; $IP route add $INNER nhid $V1 metric 9",
            "blackhole",
        ),
        ("$IP nexthop replace id $V1 via $G2 dev p2", "forwarded"),
        ("$IP nexthop replace id $V1 blackhole", "blackhole"),
        ("ip nexthop del id $V1", "forwarded"),
        (
            "$IP route add blackhole $INNER metric 9; $IP route add $INNER via $G2 metric 5",
            "forwarded",
        ),
        ("ip link set p2 down", "blackhole"),
        // Linux never checks the source of such a packet.
        ("sysctl -qw net.ipv4.conf.all.log_martians=1", "blackhole"),
        (chain, "firewall"),
        (
            "4:nft flush ruleset; tc qdisc add dev p0 ingress; tc filter add dev p0 ingress u32 match u32 0 0 classid 1:1",
            "traffic_control",
        ),
        ("tc qdisc del dev p0 ingress", "blackhole"),
        (
            "$IP route add $INNER via $G3 table 7; $IP rule add to $INNER lookup 7",
            "forwarded",
        ),
        ("$IP rule add priority 9 to $INNER blackhole", "blackhole"),
        ("$IP rule add priority 8 to $INNER prohibit", "reject_route"),
        (
            "for rule in 1 2 3; do $IP rule del to $INNER; done",
            "blackhole",
        ),
    ] {
        (story.run(script))
            .and_then(|()| wait_for_handoff(twins, reason))
            .and_then(|()| expect(twins, &frames, reason))
            .with_context(|| format!("after `{script}`"))?;
    }
    let fate = |to: IpAddr| {
        let answer = twins.ripwire.json(&format!("route get {to}"))?;
        anyhow::Ok(json!([
            answer["dropped"],
            answer["to_linux"],
            answer["except_from"]
        ]))
    };
    assert_eq!(fate(targets[1])?, json!(["blackhole", null, {}]));
    let shown = twins.ripwire.text(&format!("route get {}", targets[0]))?;
    assert!(shown.contains("dropped (blackhole"), "{shown}");

    let [ipv4, ipv6] = frames.clone();
    let fragment = ipv6.with_extension(44, &[17, 0, 0, 1, 0, 0, 0, 7]);
    expect(
        twins,
        &[fragment, ipv4.with_destination_port(68)],
        "reject_route",
    )?;

    twins.ripwire.configure(&Twins::config(
        engine,
        "bypass_firewall = true\nbypass_nat = true",
    ))?;
    twins.ripwire.text("reload")?;
    story.run("nft 'table netdev t { chain c { type filter hook ingress device p0 priority 0; counter; }; }'")?;
    wait_for_cause(twins, Some("bypassed"))?;
    expect(twins, &frames, "reject_route")?;
    expect(twins, &from(3), "blackhole")?;
    assert_eq!(
        fate(targets[0])?,
        json!(["blackhole", null, { "p0": "reject_route" }])
    );

    // The blackhole only holds a pool of addresses for NAT.
    story.run("nft 'flush ruleset; table ip t { chain c { type nat hook prerouting priority -100; ip daddr 10.128.1.0/24 dnat to 10.0.4.2; }; }'")?;
    wait_until("NAT is noticed", || {
        Ok(fate(targets[0])? == json!([null, "reject_route", {}]))
    })?;
    assert_eq!(twins.exchange(&frames[..1])?.left, 1);

    story.run("nft flush ruleset; sysctl -qw net.netfilter.nf_conntrack_log_invalid=6")?;
    wait_for_cause(twins, Some("nf_conntrack_log_invalid"))?;
    expect(twins, &frames, "reject_route")
}

fn sources(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let (source, unrouted) = (
        story.generator.within(inner(Family::V4)),
        "10.99.0.1".parse()?,
    );
    let (twins, sink) = (&story.twins, host(Family::V4, 3, 2));
    let frames = [Frame::udp(0, source, sink, 100)];
    let play = |steps: &[(&str, &str, Option<&str>)]| {
        steps.iter().try_for_each(|&(script, reason, cause)| {
            (story.run(&format!("4:{script}")))
                .and_then(|()| wait_for_cause(twins, cause))
                .and_then(|()| expect(twins, &frames, reason))
                .with_context(|| format!("after `{script}`"))
        })
    };
    let (dropped, to_linux) = ("rp_filter", "reverse_path");
    play(&[("sysctl -qw net.ipv4.conf.p0.rp_filter=1", dropped, None)])?;

    // Linux routes before it checks the source, and answers what it cannot route.
    let to = |destination| [Frame::udp(0, source, destination, 100)];
    expect(twins, &to(unrouted), "no_route")?;
    expect(twins, &to(host(Family::V4, 0, 1)), "local")?;
    let own = Frame::udp(0, host(Family::V4, 1, 1), sink, 100);
    expect(twins, &[own], "own_source")?;
    expect(
        twins,
        &[frames[0].clone().with_destination_port(68)],
        to_linux,
    )?;
    // It checks the source before the size and the neighbour.
    expect(twins, &to(host(Family::V4, 3, 200)), dropped)?;

    let logs = Some("log_martians");
    play(&[
        ("sysctl -qw net.ipv4.conf.p0.log_martians=1", to_linux, logs),
        (
            "sysctl -qw net.ipv4.conf.p0.log_martians=0 net.ipv4.conf.all.log_martians=1",
            to_linux,
            logs,
        ),
        (
            "sysctl -qw net.ipv4.conf.all.log_martians=0 net.ipv4.conf.p3.log_martians=1 \
             net.ipv4.conf.all.accept_local=1 net.ipv4.conf.all.src_valid_mark=1",
            dropped,
            None,
        ),
        (
            "ip route add $INNER nexthop via $G1 nexthop via $G0",
            "forwarded",
            None,
        ),
        (
            "ip route replace $INNER nexthop via $G1 nexthop via $G2",
            dropped,
            None,
        ),
        // The way back by the ingress is one that the fast path leaves out.
        (
            "ip route replace $INNER nexthop via $G1 nexthop encap ip id 1 dst $G0 via $G0",
            to_linux,
            None,
        ),
        (
            "ip link add other up type veth peer name another; ip link set another up; \
             ip route replace $INNER dev other",
            dropped,
            None,
        ),
        // Behind the dead route lies one that leads to the ingress.
        (
            "ip route replace $OUTER via $G0; ip route replace $INNER via $G2; \
             sysctl -qw net.ipv4.conf.all.ignore_routes_with_linkdown=1",
            dropped,
            None,
        ),
    ])?;
    story.run("world:ip link set p2 down")?;
    expect(twins, &frames, to_linux)?;

    // Linux looks for the way back as if the packet had come in by its egress.
    story.run("4:ip route replace $INNER via $G1; ip route add $INNER via $G0 table 7; ip rule add iif p3 lookup 7")?;
    expect(twins, &frames, "forwarded")?;
    story.run("ip rule del iif p3")?;
    wait_for_handoff(twins, dropped)?;

    play(&[
        ("sysctl -qw net.ipv4.conf.p0.rp_filter=2", "forwarded", None),
        ("ip route replace blackhole $INNER", dropped, None),
        ("ip route replace throw $INNER", dropped, None),
        ("ip route flush root $OUTER", dropped, None),
        ("ip rule add priority 40000 lookup 7", "forwarded", None),
        ("ip rule del priority 40000", dropped, None),
        (
            "ip route add $INNER via $G0 table default",
            "forwarded",
            Some("`default`"),
        ),
    ])
}
