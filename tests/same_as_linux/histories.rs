//! Seeded histories of changes that crowd onto one prefix, where routes tie, join and die, and
//! each change's effect depends on those before it. `RIPWIRE_SEED` picks other histories.

use anyhow::{Context, ensure};
use lab::{Family, Result};

use super::frames::{Frame, Generator};
use super::random::seed;
use super::story::{Fast, Story, inner};
use super::twins::{PORTS, Wiring};
use super::unannounced::change_a_route_in_silence;
use crate::support::require;

const HISTORIES: usize = 4;
const CHANGES_PER_HISTORY: usize = 24;
/// Enough to meet each of a route's paths.
const FLOWS: usize = 16;

#[test]
fn xdp() -> Result<()> {
    require!("ip", "sysctl", "nft");
    play("xdp", seed()?)
}

/// The mirror is the same in both engines, so this one gets other histories.
#[test]
fn afxdp() -> Result<()> {
    require!("ip", "sysctl", "nft");
    play("afxdp", !seed()?)
}

fn play(engine: &str, seed: u64) -> Result<()> {
    let mut story = Story::new(engine, Wiring::Plain)?;
    let mut choices = Generator::new(seed);
    for family in Family::BOTH.into_iter().cycle().take(HISTORIES) {
        let version = ["4", "6"][family as usize];
        let mut history = Vec::new();
        for port in 1..PORTS {
            story.run(&format!(
                "$IP nexthop add id $V{port} via $G{port} dev p{port}"
            ))?;
        }
        for _ in 0..CHANGES_PER_HISTORY {
            let change = change(&mut choices, family);
            history.push(change.clone());
            // The kernel may well refuse.
            (story.run(&format!("{version}:{change} || true")))
                .and_then(|()| compare(&mut story, family))
                .with_context(|| {
                    format!("seed {seed}, {family}, after:\n{}", history.join("\n"))
                })?;
        }
        story.run("nft flush ruleset")?;
        for port in 1..PORTS {
            story.run(&format!("ip link set p{port} mode default state up"))?;
        }
        story.run("while $IP rule del priority 9; do :; done")?;
        story.run("ip nexthop flush")?;
        story.twins.repair()?;
        story.run("while $IP route del $INNER; do :; done")?;
        story.run("sysctl -qw net.ipv$V.fib_multipath_hash_policy=0")?;
        story.step("$IP route replace $OUTER via $G1", Fast::All)?;
    }
    // The steady comparison finds this, and has found nothing else.
    change_a_route_in_silence(&mut story)?;
    ensure!(story.twins.corrections()? == 1, "the mirror had gone wrong");
    Ok(())
}

fn compare(story: &mut Story, family: Family) -> Result<()> {
    let g = &mut story.generator;
    let frames = Vec::from_iter((0..FLOWS).map(|flow| {
        let length = if flow % 4 == 0 { 1400 } else { 100 };
        Frame::udp(0, g.sender(family, 0), g.within(inner(family)), length)
    }));
    story.twins.exchange(&frames)?;
    story.compare(Fast::None)
}

/// A script for [`Story::run`].
fn change(g: &mut Generator, family: Family) -> String {
    let [port, other] = [(); 2].map(|()| g.rng.usize(1..PORTS));
    let way = match g.rng.u8(..8) {
        0 | 1 => format!("via $G{port}"),
        2 => format!("dev p{port}"),
        3 => format!("nexthop via $G{port} nexthop via $H{other} weight {port}"),
        4 => "nhid $V9".to_owned(),
        _ => format!("nhid $V{port}"),
    };
    let mut metric = g.pick(&[1, 1, 1, 2]);
    match g.rng.u8(..32) {
        0..=13 => {
            let mut verb = g.pick(&["append", "append", "prepend", "replace"]);
            let mut extra = g.pick(&["", "", "", "advmss 900", "mtu 1300", "proto static"]);
            // The kernel lists neither a route that stands between IPv6 siblings nor each
            // sibling's own MTU. So siblings keep to a metric of their own, and to one MTU.
            if family == Family::V6 {
                match (way.starts_with("via"), way.starts_with("nexthop")) {
                    (true, _) if metric == 1 => verb = "replace",
                    (false, false) => metric = 1,
                    _ if verb == "replace" => metric = 2,
                    _ => (metric, extra) = (2, ""),
                }
            }
            format!("$IP route {verb} $INNER metric {metric} {extra} {way}")
        }
        14..=17 => format!("$IP route del $INNER metric {metric} {way}"),
        18 | 19 => "$IP route del $INNER".to_owned(),
        20 | 21 => format!("$IP nexthop replace id $V{port} via $H{other} dev p{other}"),
        22 => format!("ip nexthop replace id $V9 group $V{port}/$V{other},2"),
        23 => format!(
            "$IP nexthop {} id $V{port} blackhole",
            g.pick(&["replace", "add"])
        ),
        24 => format!("ip nexthop del id $V{port}"),
        25 => format!(
            "{}ip link set p{port} {}",
            g.pick(&["", "world:"]),
            g.pick(&["down", "up"])
        ),
        26 => {
            let state = g.pick(&["dormant state dormant", "default state up"]);
            format!("ip link set p{port} mode {state}")
        }
        27 | 28 => {
            let setting = g.pick(&[
                "ipv$V.conf.PORT.ignore_routes_with_linkdown",
                "ipv$V.conf.all.ignore_routes_with_linkdown",
                "ipv$V.fib_multipath_hash_policy",
                "ipv4.nexthop_compat_mode",
            ]);
            let setting = setting.replace("PORT", &format!("p{port}"));
            format!("sysctl -qw net.{setting}={}", g.rng.u8(..2))
        }
        // The names of a link that is down change without word.
        29 => format!(
            "ip link set p{port} up; ip link property {} dev p{port} altname other",
            g.pick(&["add", "del"])
        ),
        30 => format!(
            "$IP rule {} priority 9 iif other prohibit",
            g.pick(&["add", "del"])
        ),
        _ => g
            .pick(&[
                "nft 'table inet t { chain c { type filter hook forward priority 0; drop; }; }'",
                "nft flush ruleset",
            ])
            .to_owned(),
    }
}
