//! VRFs, which a trimmed kernel lacks. `cargo xtask vm` runs this.

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Result};
use serde_json::json;

use super::frames::{Frame, Generator};
use super::policy::{accelerate, compare, play, reload, route_get};
use super::random::seed;
use super::story::{Story, inner};
use super::twins::{Outcome, Wiring, host};

/// The first time at prerouting a packet has its own interface, and from then on its VRF's.
const RULES: &str = "table inet t {
    chain early {
        type filter hook prerouting priority 0;
        iifname p0 meta mark set 1
        iifname red meta mark 1 udp dport 10 drop
    }
    chain pass {
        type filter hook forward priority 0; policy drop;
        iifname p0 drop
        iifname red accept
        iifname blue ct state new,established accept
    }
}";

/// `p0` and `p1` are in the VRF `red`. `p2` and `p3`, which are VLANs on `p1`, are in `blue`.
#[test]
#[ignore = "needs 802.1Q and VRF"]
fn two_vrfs_with_leaked_routes() -> Result<()> {
    let mut story = Story::new("xdp", Wiring::Vlans)?;
    story.twins.run(
        "ip link add red up type vrf table 10; ip link set p0 master red; ip link set p1 master red
        ip link add blue up type vrf table 20; ip link set p2 master blue; ip link set p3 master blue",
    )?;
    story.twins.repair()?;
    // Each VRF has an address of its own that is a host's in the other.
    story.run(
        "$IP route add $OUTER via $G1 table 10; $IP route add $SENDERS via $G0 table 10
        $IP route add $OUTER via $G3 table 20; $IP route add unreachable default table 20
        $IP address add $H0 dev p2; $IP address add $H3 dev p1
        $IP rule add priority 32765 lookup local; $IP rule del priority 0",
    )?;
    ensure!(story.twins.handoffs()?.is_empty());
    let g = &mut story.generator;
    let between =
        |from, to| Family::BOTH.map(|it| Frame::udp(from, host(it, from, 3), host(it, to, 3), 100));
    let mut to_inner = |port| {
        Family::BOTH.map(|it| Frame::udp(port, g.sender(it, port), g.within(inner(it)), 100))
    };
    let (from_red, from_blue) = (to_inner(0), to_inner(2));
    let frames = [
        between(0, 1),
        between(1, 0),
        between(2, 3),
        between(3, 2),
        from_red.clone(),
        from_blue.clone(),
    ];
    story.twins.expect_fast(frames.as_flattened())?;
    route_get(
        &story.twins,
        |_| "--vrf blue".to_owned(),
        &json!({"table": 20, "egress": "p3", "to_linux": null}),
    )?;

    story.run(
        "$IP route add $INNER via $G2 dev p2 table 10; sysctl -qw net.ipv4.conf.p0.rp_filter=1",
    )?;
    story.twins.expect_fast(&from_red)?;
    compare(&mut story, true)?;

    reload(&story.twins, "xdp", "accelerate_firewall = true")?;
    for twin in [&story.twins.subject, &story.twins.reference] {
        Firewall::nft(&twin.router, RULES)?;
    }
    story.twins.settle()?;
    let refused = from_red.clone().map(|it| it.with_destination_port(10));
    let passing = [from_red, from_blue].concat();
    let Outcome {
        left, forwarded, ..
    } = story.twins.exchange(&passing)?;
    ensure!(forwarded == 4);
    accelerate(&story.twins, &[&passing[..], &refused].concat(), left)?;

    // What is in no VRF looks for its way back in the VRF that it leaves by.
    story
        .twins
        .run("nft flush ruleset; ip link set p0 nomaster")?;
    story.twins.repair()?;
    story.run("$IP route replace $OUTER via $G3 dev p3")?;
    compare(&mut story, true)?;
    let seed = seed()?;
    play(&mut story, &mut Generator::new(seed), 3, &["red", "blue"])
        .with_context(|| format!("seed {seed}"))
}
