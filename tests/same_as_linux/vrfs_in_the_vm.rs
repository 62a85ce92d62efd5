//! VRFs, which a trimmed kernel lacks. `cargo xtask vm` runs this.

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Result, wait_until};
use serde_json::json;

use super::frames::{Frame, Generator};
use super::policy::{accelerate, play, reload, route_get};
use super::random::seed;
use super::story::{Story, inner};
use super::totals::{expect_same, padded};
use super::twins::{Layout, Outcome, Twins, Wiring, host};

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
        iifname { red, p1 } accept
        iifname blue ct state new,established accept
    }
}";

/// ```text
/// VRF red:  p0
/// no VRF:   p1: balance-xor ── p1a p1b
/// VRF blue: p2 and p3: VLANs 20 and 30 on p1
/// ```
static LAYOUT: Layout = Layout {
    wires: &["p0", "p1a", "p1b"],
    router: "
        link add p1 type bond mode balance-xor miimon 50 xmit_hash_policy layer2+3
        link set p1a down
        link set p1b down
        link set p1a master p1
        link set p1b master p1
        link set p1 up
        link add red up type vrf table 10
        link add blue up type vrf table 20
        link set p0 master red
        link add p2 link p1 master blue type vlan id 20
        link add p3 link p1 master blue type vlan id 30",
    world: "
        link add p1a.20 link p1a up type vlan id 20
        link add p1b.20 link p1b up type vlan id 20
        link add p1a.30 link p1a up type vlan id 30
        link add p1b.30 link p1b up type vlan id 30",
    ends: &["p0", "p1a", "p1a.20", "p1b.30", "p1b", "p1b.20", "p1a.30"],
};

const UPPERS: [&str; 5] = ["p1", "p2", "p3", "red", "blue"];

/// One start of ripwire serves both engines, since each takes long under emulation.
#[test]
#[ignore = "needs bonding, 802.1Q and VRF"]
fn vlans_on_a_bond_in_a_vrf_with_leaked_routes() -> Result<()> {
    let mut story = Story {
        twins: Twins::new("afxdp", Wiring::Stacks(&LAYOUT))?,
        generator: Generator::new(1),
    };
    // A host of `red` has an address that is the router's own in `blue`, and one of `blue` has one of no VRF.
    story.run(
        "$IP route add $OUTER via $G2 dev p2 table 10; $IP route add $SENDERS via $G0 table 10
        $IP route add $OUTER via $G3 table 20; $IP route add unreachable default table 20
        $IP address add $H0 dev p2; $IP address add $H3 dev p1
        $IP rule add priority 32765 lookup local; $IP rule del priority 0
        sysctl -qw net.ipv4.conf.p0.rp_filter=1",
    )?;
    ensure!(story.twins.handoffs()?.is_empty());
    let (twins, g) = (&story.twins, &mut story.generator);
    let mut frames = Vec::new();
    for family in Family::BOTH {
        let (host, far) = (|port| host(family, port, 3), g.within(inner(family)));
        let ways = [(0, far), (2, far), (2, host(3)), (3, host(2))];
        frames.extend(ways.map(|(port, to)| Frame::udp(port, host(port), to, 100)));
        frames.push(Frame::udp(1, g.sender(family, 1), g.sender(family, 3), 100));
    }
    twins.expect_fast(&frames)?;
    ensure!(twins.ripwire.counted("forwarded")?.by("afxdp") > 0);
    let counted = [frames.clone(), frames.iter().cloned().map(padded).collect()].concat();
    expect_same(twins, &counted, &UPPERS)?;
    let wanted = json!({"table": 20, "egress": "p3", "to_linux": null});
    route_get(twins, |_| "--vrf blue".to_owned(), &wanted)?;

    reload(twins, "xdp", "accelerate_firewall = true")?;
    wait_until("the XDP program forwards", || {
        Ok(twins.ripwire.json("show status")?["dataplane"]["engine"] == "xdp")
    })?;
    expect_same(twins, &counted, &UPPERS)?;
    for twin in [&twins.subject, &twins.reference] {
        Firewall::nft(&twin.router, RULES)?;
    }
    twins.settle()?;
    let Outcome {
        left, forwarded, ..
    } = twins.exchange(&frames)?;
    ensure!(forwarded == frames.len() as u64);
    let refused = frames
        .iter()
        .filter(|it| it.port == 0)
        .map(|it| it.clone().with_destination_port(10));
    let filtered = Vec::from_iter(refused.chain(frames.clone()));
    accelerate(twins, &filtered, left)?;
    expect_same(twins, &filtered, &["p2", "p3", "blue"])?;

    twins.run("nft flush ruleset")?;
    let seed = seed()?;
    play(&mut story, &mut Generator::new(seed), 2, &["red", "blue"])
        .with_context(|| format!("seed {seed}"))
}
