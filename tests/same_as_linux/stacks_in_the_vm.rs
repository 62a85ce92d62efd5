//! Bonds, VLAN-aware bridges and stacks of them, which a trimmed kernel lacks. `cargo xtask vm` runs these.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use lab::{Family, Result, wait_until};

use super::frames::Frame;
use super::stacks::{Scene, Stage};
use super::totals::expect_same;
use super::twins::Layout;

/// ```text
/// p0: VLAN 7 ── pxor: balance-xor ── p0a p0b p0c
/// p2: VLAN 20 ── p1: bridge ─┬─ pab: active-backup, VLAN 1 untagged and 20 tagged ── p1a p1b
///                            └─ p1c: VLAN 20 untagged and 1 tagged
/// p3: 802.3ad, against a bond of Linux ── p3a p3b
/// ```
static BONDS: Scene = Scene {
    layout: Layout {
        wires: &["p0a", "p0b", "p0c", "p1a", "p1b", "p1c", "p3a", "p3b"],
        // The slaves join in another order than that of their indices.
        router: "
            link add pxor address 02:00:00:00:07:07 type bond mode balance-xor miimon 50
            link add pab type bond mode active-backup miimon 50 num_grat_arp 0 resend_igmp 0
            link add p3 address 02:00:00:00:03:01 type bond mode 802.3ad miimon 50 lacp_rate fast xmit_hash_policy layer3+4
            link add p1 type bridge mcast_snooping 0 vlan_filtering 1
            link set p0a down
            link set p0b down
            link set p0c down
            link set p1a down
            link set p1b down
            link set p3a down
            link set p3b down
            link set p0c master pxor
            link set p0a master pxor
            link set p0b master pxor
            link set p1a master pab
            link set p1b master pab
            link set p3b master p3
            link set p3a master p3
            link set pxor up
            link set p3 up
            link set pab master p1 up
            link set p1c master p1
            link set p1 up
            link add p0 link pxor type vlan id 7
            link add p2 link p1 type vlan id 20",
        world: "
            link add lacp up type bond mode 802.3ad miimon 50 lacp_rate fast
            link set p3a down
            link set p3b down
            link set p3a master lacp
            link set p3b master lacp
            link add p0a.7 link p0a up type vlan id 7
            link add p0b.7 link p0b up type vlan id 7
            link add p0c.7 link p0c up type vlan id 7
            link add p1a.20 link p1a up type vlan id 20
            link add p1b.20 link p1b up type vlan id 20
            link add p1c.1 link p1c up type vlan id 1",
        ends: &[
            "p0a.7", "p1a", "p1a.20", "p3a", "p0b.7", "p0c.7", "p1b", "p1b.20", "p1c", "p1c.1", "p3b",
        ],
    },
    ends: [
        &["p0a.7", "p0b.7", "p0c.7"],
        &["p1a", "p1b", "p1c.1"],
        &["p1a.20", "p1b.20", "p1c"],
        &["p3a", "p3b"],
    ],
    unbridged: 3,
    changes: &[
        "ip link set {pxor,p3} type bond xmit_hash_policy {layer2,layer2+3,layer3+4,encap2+3,vlan+srcmac}",
        "ip link set pab type bond active_slave {p1a,p1b}",
        "world:ip link set {p0a,p0b,p1a,p1b} down",
        "ip link set {p0a,p0c} nomaster",
        "bridge vlan {add,add,del} dev {pab,p1c} vid {1,20} {,pvid,untagged,pvid untagged}",
        "bridge vlan add dev p1 vid 20 {,untagged} self",
        "bridge vlan set dev {pab,p1c} vid {1,20} state {blocking,learning}",
        "bridge link set dev {pab,p1c} state {0,2}",
        "ip link set p1 type bridge vlan_filtering 0",
    ],
    repair: "
        ip link set p1 type bridge vlan_filtering 1
        bridge -force -batch - <<END || true
            vlan add dev p1 vid 20 self
            vlan add dev pab vid 1 pvid untagged
            vlan add dev pab vid 20
            vlan add dev p1c vid 1
            vlan add dev p1c vid 20 pvid untagged
            fdb replace 02:00:00:00:02:01 dev p1 vlan 20 self local
END",
};

/// Few ports, since workers' sockets take long to bind under emulation.
///
/// ```text
/// p0: VLAN 7 ──┐
/// p2: VLAN 20 ─┴─ p1: bridge ── pxor: balance-xor ── p1a p1b
/// ```
static TRUNK: Scene = Scene {
    layout: Layout {
        wires: &["p1a", "p1b", "p3"],
        router: "
            link add pxor type bond mode balance-xor miimon 50 xmit_hash_policy layer3+4
            link add p1 type bridge mcast_snooping 0 vlan_filtering 1
            link set p1a down
            link set p1b down
            link set p1b master pxor
            link set p1a master pxor
            link set pxor master p1 up
            link set p1 up
            link add p0 link p1 type vlan id 7
            link add p2 link p1 type vlan id 20",
        world: "
            link add p1a.7 link p1a up type vlan id 7
            link add p1b.7 link p1b up type vlan id 7
            link add p1a.20 link p1a up type vlan id 20
            link add p1b.20 link p1b up type vlan id 20",
        ends: &["p1a.7", "p1a", "p1a.20", "p3", "p1b.7", "p1b", "p1b.20"],
    },
    ends: [
        &["p1a.7", "p1b.7"],
        &["p1a", "p1b"],
        &["p1a.20", "p1b.20"],
        &["p3"],
    ],
    unbridged: 3,
    changes: &[
        "ip link set pxor type bond xmit_hash_policy {layer2,layer2+3,layer3+4}",
        "world:ip link set p1a {down,up}",
        "bridge vlan add dev pxor vid {7,20} {,pvid untagged}",
    ],
    repair: "
        bridge -batch - <<END
            vlan add dev p1 vid 7 self
            vlan add dev p1 vid 20 self
            vlan add dev pxor vid 7
            vlan add dev pxor vid 20
            fdb replace 02:00:00:00:00:01 dev p1 vlan 7 self local
            fdb replace 02:00:00:00:02:01 dev p1 vlan 20 self local
END",
};

#[test]
#[ignore = "needs bonding, 802.1Q and a bridge that filters VLANs"]
fn a_bridge_over_a_bond_in_the_afxdp_engine() -> Result<()> {
    let mut stage = Stage::new("afxdp", &TRUNK)?;
    stage.twins.run(TRUNK.repair)?;
    stage.twins.settle()?;
    stage.move_to(["p1b.7", "p1a", "p1b.20", "p3"])?;
    stage.expect_all_fast()?;
    ensure!(stage.twins.ripwire.counted("forwarded")?.by("afxdp") > 0);
    let frames = stage.crossings();
    expect_same(&stage.twins, &frames, &["p0", "p1", "p2", "pxor"])?;
    stage.improvise(1).map(drop)
}

#[test]
#[ignore = "needs bonding, 802.1Q and a bridge that filters VLANs"]
fn bonds_in_the_xdp_engine() -> Result<()> {
    let mut stage = bonds()?;
    a_vlan_below_a_bridge_has_its_totals(&mut stage)?;
    what_only_linux_can_do_is_named(&mut stage)?;
    stage.improvise(3).map(drop)
}

fn bonds() -> Result<Stage<'static>> {
    let mut stage = Stage::new("xdp", &BONDS)?;
    stage.twins.run(BONDS.repair)?;
    wait_until("LACP has aggregated both links", || {
        for twin in [&stage.twins.subject, &stage.twins.reference] {
            let links = twin.router.netlink()?.links()?;
            let slaves = links.iter().filter(|it| it.name.starts_with("p3"));
            ensure!(
                slaves
                    .filter(|it| it.slave().is_some_and(|it| it.is_active))
                    .count()
                    == 2
            );
        }
        Ok(true)
    })?;
    stage
        .twins
        .run("ip link set pab type bond active_slave p1a")?;
    stage.twins.settle()?;
    stage.move_to(["p0a.7", "p1a", "p1c", "p3a"])?;
    stage.expect_all_fast().context("at first")?;
    ensure!(stage.twins.handoffs()?.is_empty());
    flows_spread_as_in_linux(&mut stage)?;

    // A backup slave's frames go nowhere.
    let frame = stage.between(Family::V4, 1, 3, 100);
    let port = stage.end("p1b");
    ensure!(stage.twins.exchange(&[Frame { port, ..frame }])?.left == 0);

    let failures = "world:ip link set p0a down; ip link set p1a down; ip link set p3a down";
    stage.twins.run(failures)?;
    stage
        .twins
        .run("ip link set pxor type bond xmit_hash_policy layer2+3")?;
    stage.twins.settle()?;
    stage.move_to(["p0b.7", "p1c.1", "p1b.20", "p3b"])?;
    stage.expect_all_fast().context("after the failures")?;
    Ok(stage)
}

fn a_vlan_below_a_bridge_has_its_totals(stage: &mut Stage<'_>) -> Result<()> {
    let ends = ["p0b.7", "p1c.1", "p1b.20", "p3b"];
    (stage.twins)
        .run("ip link set p1c nomaster; ip link add low link p1c master p1 up type vlan id 1")?;
    stage.twins.settle()?;
    stage.move_to(ends)?;
    let frames = stage.crossings();
    expect_same(&stage.twins, &frames, &["p0", "p1", "p2", "low", "pab"])?;
    (stage.twins).run("ip link del low; ip link set p1c master p1")?;
    stage.twins.run(BONDS.repair)?;
    stage.twins.settle()?;
    stage.move_to(ends)
}

/// Echoes, fragments, other protocols and ICMP errors are each hashed in their own way.
fn flows_spread_as_in_linux(stage: &mut Stage<'_>) -> Result<()> {
    let mut frames = Vec::new();
    for family in Family::BOTH {
        let is_v4 = family == Family::V4;
        let (icmp, echo, error) = if is_v4 { (1, 8, 3) } else { (58, 128, 1) };
        for (protocol, kind) in [
            (6, 9),
            (50, 9),
            (51, 9),
            (47, 0),
            (icmp, echo),
            (icmp, error),
        ] {
            for number in 0..4 {
                let frame = stage.between(family, 0, 3, 120).with([9, 6], &[protocol]);
                frames.push(frame.with([20, 40], &[kind, 0, 0, number, number, number * 50]));
            }
        }
        for _ in 0..8 {
            let frame = stage.between(family, 0, 3, 120);
            frames.push(stage.g.vary(frame));
        }
    }
    stage.twins.exchange(&frames)?;
    let ports = BTreeSet::from_iter(
        stage
            .twins
            .through_ripwire(&frames)?
            .iter()
            .map(|it| it.port),
    );
    ensure!(ports == BTreeSet::from([stage.end("p3a"), stage.end("p3b")]));
    Ok(())
}

fn what_only_linux_can_do_is_named(stage: &mut Stage<'_>) -> Result<()> {
    let shown = stage.twins.ripwire.text("show interfaces")?;
    ensure!(
        shown.contains("bond 802.3ad layer3+4") && shown.contains("backup"),
        "{shown}"
    );
    let script = "ip link set pxor type bond xmit_hash_policy vlan+srcmac";
    stage.expect_cause(script, "on pxor, the bond hashes by vlan+srcmac")?;
    // With no target, the monitor finds nothing wrong in the hour before it first looks again.
    let script = "ip link add idle type bond mode active-backup arp_interval 3600000; ip link set idle master p1";
    stage.expect_cause(script, "arp_validate active")?;
    stage
        .twins
        .run("ip link del idle; ip link add idle type bond mode balance-rr")?;
    stage.expect_cause("ip link set idle master p1", "a bond in mode balance-rr")?;
    stage.twins.run("ip link del idle")
}
