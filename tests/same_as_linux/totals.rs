//! Each interface's totals are what Linux counts when it forwards the same frames itself.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use lab::{Family, Result, Role, Signal, wait_until};
use linux::netlink::BondMode;
use serde_json::Value;

use super::frames::Frame;
use super::policy::{accelerate, reload};
use super::stacks::{BRIDGES, Stage, VIRTUAL};
use super::twins::{Twins, host};
use crate::commands::monitoring::scrape;
use crate::support::{in_both_engines, require};

const FIELDS: [&str; 4] = ["rx_packets", "rx_bytes", "tx_packets", "tx_bytes"];

/// By the name of each device, in the order of [`FIELDS`].
type Totals = BTreeMap<String, [u64; 4]>;

fn collect(rows: &Value, name: &str, count: impl Fn(&Value, &str) -> Option<u64>) -> Totals {
    let row = |row: &Value| {
        let counts = FIELDS.map(|field| count(row, field).expect("a count"));
        (row[name].as_str().expect("a name").to_owned(), counts)
    };
    rows.as_array().into_iter().flatten().map(row).collect()
}

fn shown(twins: &Twins, command: &str) -> Result<Totals> {
    let rows = &twins.ripwire.json(command)?["interfaces"];
    Ok(collect(rows, "name", |row, field| row[field].as_u64()))
}

fn of_linux(twins: &Twins) -> Result<Totals> {
    let links = serde_json::from_str(&twins.reference.router.exec("ip -json -statistics link")?)?;
    Ok(collect(&links, "ifname", |row, field| {
        let (direction, unit) = field.split_once('_')?;
        row["stats64"][direction][unit].as_u64()
    }))
}

fn growth(before: &Totals, after: &Totals, name: &str) -> Result<[u64; 4]> {
    let [before, after] = [before, after].map(|it| it.get(name).copied());
    let (before, after) = (before.zip(after)).with_context(|| format!("{name} is missing"))?;
    Ok(std::array::from_fn(|it| after[it].wrapping_sub(before[it])))
}

/// Sends frames that Linux must not forward, and compares what every device counts. Each of `uppers` must count some.
pub fn expect_same(twins: &Twins, frames: &[Frame], uppers: &[&str]) -> Result<()> {
    let links = twins.reference.router.netlink()?.links()?;
    let counts_as_veth = |name: &str| {
        let link = links.iter().find(|it| it.name == name);
        matches!(
            link.and_then(|it| it.kind.as_deref()),
            Some("veth" | "bond")
        )
    };
    // LACP's own frames come every second, and each twin's at other moments.
    let speaks_lacp = |name: &str| {
        let link = links.iter().find(|it| it.name == name);
        let master = links
            .iter()
            .find(|it| Some(it.index) == link.and_then(|it| it.master));
        let mut bonds = link.into_iter().chain(master).filter_map(|it| it.bond());
        bonds.any(|bond| bond.mode == BondMode::Lacp)
    };
    let read = || anyhow::Ok([shown(twins, "show counters --totals")?, of_linux(twins)?]);
    // MLD reports come at their own times, so an attempt can be spoilt. A wrong count spoils every one.
    wait_until("the totals grow as Linux's do", || {
        let before = read()?;
        ensure!(twins.exchange(frames)?.slow == 0, "Linux has forwarded");
        let after = read()?;
        let names = after[0].keys().map(String::as_str).chain(uppers.to_vec());
        for name in names.filter(|name| !speaks_lacp(name)) {
            let ours = growth(&before[0], &after[0], name)?;
            let linux = growth(&before[1], &after[1], name)?;
            // Whether a veth counts the Ethernet header and the tag depends on the way that a frame takes through it.
            let slack = if counts_as_veth(name) { 18 } else { 0 };
            let is_same = |at: usize| {
                ours[at] == linux[at] && ours[at + 1].abs_diff(linux[at + 1]) <= slack * ours[at]
            };
            ensure!(is_same(0) && is_same(2), "{name}: {ours:?}, not {linux:?}");
            ensure!(ours != [0; 4] || !uppers.contains(&name), "{name} is idle");
        }
        Ok(true)
    })
}

pub fn padded(mut frame: Frame) -> Frame {
    frame.bytes.extend([0; 11]);
    frame
}

in_both_engines!(bridges_and_macvlans);

fn bridges_and_macvlans(engine: &str) -> Result<()> {
    require!("ip", "bridge", "nft");
    let mut stage = Stage::new(engine, &BRIDGES)?;
    stage.twins.run(
        "bridge fdb replace 02:00:00:00:00:fe dev p0 self local; ip link set v0 up
         ip route add blackhole 10.129.0.0/16
         ip route add 10.130.0.0/16 nexthop via 10.0.4.2 nexthop via 10.0.4.3",
    )?;
    stage.move_to(["p0b", "p1", "p2a", "p3a"])?;
    let mut frames = stage.crossings();
    for port in [0, 1] {
        let mut frame = stage.between(Family::V6, port, 3, 200);
        frame.bytes[5] = VIRTUAL;
        frames.extend([padded(frame.clone()), frame]);
    }
    let from_p0 = |to: &str| {
        let frame = Frame::udp(0, host(Family::V4, 0, 2), to.parse()?, 77);
        anyhow::Ok(stage.place(frame))
    };
    let (dropped, spread) = (from_p0("10.129.0.1")?, from_p0("10.130.0.1")?);
    // Linux gets the last one, and sends an error back.
    let others = [
        padded(dropped.clone()),
        dropped,
        spread.clone(),
        spread.with_ttl(1),
    ];
    frames.extend(others);
    let twins = &stage.twins;
    expect_same(twins, &frames, &["p0", "p2", "p3", "v0", "v1"])?;
    ensure!(twins.ripwire.counted("forwarded")?.by(engine) > 0);
    ensure!(twins.ripwire.counted("blackhole")?.total() > 0);

    // Without br_netfilter, a bridge counts a frame's padding too.
    twins.run(
        "sysctl -eqw net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0",
    )?;
    twins.settle()?;
    expect_same(twins, &frames, &["p0", "v0"])?;

    behind_a_firewall(&mut stage, engine)?;
    totals_last(&mut stage)
}

/// Without its macvlan, `p1` is a plain port, whose frames take the firewall's shortcuts.
fn behind_a_firewall(stage: &mut Stage<'_>, engine: &str) -> Result<()> {
    stage.twins.run("ip link del v1")?;
    reload(&stage.twins, engine, "accelerate_firewall = true")?;
    // Conntrack wants right checksums, which the stage's own frames lack.
    let mut frames = Vec::new();
    for family in Family::BOTH {
        let between = |from, to| {
            let (source, destination) = (host(family, from, 3), host(family, to, 3));
            stage.place(Frame::udp(from, source, destination, 100))
        };
        frames.extend([between(1, 0), between(1, 2), padded(between(2, 3))]);
    }
    let leaving = frames.len();
    frames.push((stage.between(Family::V4, 2, 3, 90)).with_destination_port(10));
    for rule in ["accept", "ct state new,established accept"] {
        let chain =
            format!("type filter hook forward priority 0; policy drop; udp dport 10 drop; {rule}");
        let script = format!("nft 'flush ruleset; table inet t {{ chain c {{ {chain}; }}; }}'");
        stage.twins.run(&script)?;
        stage.twins.settle()?;
        accelerate(&stage.twins, &frames, leaving)?;
        expect_same(&stage.twins, &frames, &["p0", "p2", "p3"]).context(rule)?;
    }
    stage.twins.run("nft flush ruleset")?;
    reload(&stage.twins, engine, "")
}

/// Through changes to the stack and the deaths of processes. `clear counters` hides them from `show counters` alone.
fn totals_last(stage: &mut Stage<'_>) -> Result<()> {
    let received = |twins: &Twins, command| anyhow::Ok(shown(twins, command)?["p0"][0]);
    let before = received(&stage.twins, "show counters")?;
    ensure!(before > 20);
    stage
        .twins
        .run("ip link set p0b nomaster; ip link del v0")?;
    stage.twins.settle()?;
    stage.twins.ripwire.text("clear counters -i p0")?;
    let ripwire = &mut stage.twins.ripwire;
    for role in [Role::Dataplane, Role::Control] {
        let old = ripwire.signal(role, Signal::KILL)?;
        ripwire.wait_until_replaced(role, old)?;
    }
    stage.twins.settle()?;
    // What the world's stack sends of its own accord is little.
    let total = received(&stage.twins, "show counters --totals")?;
    ensure!((before..before + 10).contains(&total), "{before}, {total}");
    ensure!(received(&stage.twins, "show counters")? < 10);

    stage.move_to(["p0a", "p1", "p2a", "p3a"])?;
    let frames = stage.crossings();
    expect_same(&stage.twins, &frames, &["p0"])?;
    let total = shown(&stage.twins, "show counters --totals")?["p2"][1];
    let series = r#"ripwire_interface_bytes_total{direction="rx",interface="p2"} "#;
    let page = scrape(&stage.twins.subject.router, "127.0.0.1")?;
    let scraped = page.lines().find_map(|it| it.strip_prefix(series));
    let scraped: u64 = scraped.context("no such series")?.parse()?;
    ensure!(
        (total..total + 1000).contains(&scraped),
        "{total}, {scraped}"
    );
    Ok(())
}
