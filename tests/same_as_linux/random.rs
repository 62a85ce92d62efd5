//! A seeded stream of frames and of changes to the kernel. `RIPWIRE_SEED` picks another stream.

use anyhow::{Context, ensure};
use lab::{Family, Result};

use super::frames::{Frame, Generator};
use super::twins::{PORTS, Twins, Wiring, behind, host, mac_text, port_mac};
use crate::support::{in_both_engines, require};

const ROUNDS: usize = 40;
const CHANGES_PER_ROUND: usize = 6;
const FRAMES_PER_BATCH: usize = 100;
/// Links and addresses come back this often, so that most rounds have something to forward.
const ROUNDS_PER_REPAIR: usize = 4;

/// Nested, so that a route which is wrongly there or wrongly gone sends packets another way.
fn prefixes(family: Family) -> [&'static str; 6] {
    match family {
        Family::V4 => [
            "10.128.0.0/10",
            "10.128.0.0/16",
            "10.128.1.0/24",
            "10.128.1.128/27",
            "10.128.1.129/32",
            "10.129.0.0/17",
        ],
        Family::V6 => [
            "fd80::/16",
            "fd80::/32",
            "fd80:0:1::/48",
            "fd80:0:1::/67",
            "fd80:0:1::9/128",
            "fd80:1::/33",
        ],
    }
}

in_both_engines!(frames_and_kernel_changes);

fn frames_and_kernel_changes(engine: &str) -> Result<()> {
    require!("ip");
    let slow_share = run(&Twins::new(engine, Wiring::Plain)?, ROUNDS)?;
    // Some routes are Linux's by design, and so is whatever leaves where it came in.
    ensure!(
        slow_share < 0.5,
        "too many ordinary packets went through Linux"
    );
    Ok(())
}

pub fn seed() -> Result<u64> {
    Ok(std::env::var("RIPWIRE_SEED").map_or(Ok(1), |seed| seed.parse())?)
}

/// Returns the share of the ordinary packets that went through Linux.
pub fn run(twins: &Twins, rounds: usize) -> Result<f64> {
    let seed = seed()?;
    let mut generator = Generator::new(seed);
    let (mut history, mut forwarded, mut slow) = (Vec::new(), 0, 0);
    for round in 0..rounds {
        if round % ROUNDS_PER_REPAIR == 0 {
            twins.run("sysctl -qw net.ipv4.conf.all.forwarding=0 net.ipv4.conf.all.forwarding=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.all.disable_ipv6=0")?;
            twins.repair()?;
            twins.run("ip route replace default via 10.0.2.2 metric 2000; ip route replace default via fd00:2::2 metric 2000")?;
            history.push("(repair)".to_owned());
        }
        for _ in 0..CHANGES_PER_ROUND {
            let change = change(&mut generator);
            // A card's carrier does not follow these as a veth's does.
            if twins.cards.is_some() && change.contains("ip link set") {
                continue;
            }
            twins.attempt(&change)?;
            history.push(change);
        }
        twins.settle()?;
        let story = || format!("seed {seed}, round {round}, after:\n{}", history.join("\n"));
        let frames: Vec<_> = (0..FRAMES_PER_BATCH)
            .map(|_| ordinary(&mut generator))
            .collect();
        let outcome = twins.exchange(&frames).with_context(story)?;
        (forwarded, slow) = (forwarded + outcome.forwarded, slow + outcome.slow);
        for _ in 0..3 {
            let frames: Vec<_> = (0..FRAMES_PER_BATCH).map(|_| odd(&mut generator)).collect();
            twins.exchange(&frames).with_context(story)?;
        }
    }
    println!("of {forwarded} ordinary packets, {slow} went through Linux");
    ensure!(
        forwarded as usize > rounds * FRAMES_PER_BATCH / 4,
        "only {forwarded} ordinary packets were forwarded"
    );
    Ok(slow as f64 / forwarded as f64)
}

fn destination(generator: &mut Generator, family: Family) -> std::net::IpAddr {
    let port = generator.rng.usize(..PORTS);
    match generator.rng.u8(..8) {
        0 => host(family, port, generator.rng.u8(2..70)),
        1 | 2 => generator.within(&behind(family, port)),
        _ => {
            let prefix = generator.pick(&prefixes(family));
            generator.within(prefix)
        }
    }
}

pub fn ordinary(generator: &mut Generator) -> Frame {
    let (family, port) = (generator.pick(&Family::BOTH), generator.rng.usize(..PORTS));
    let (source, destination) = (
        generator.sender(family, port),
        destination(generator, family),
    );
    let frame = Frame::udp(port, source, destination, generator.rng.usize(28..1200));
    generator.vary(frame)
}

pub fn odd(generator: &mut Generator) -> Frame {
    let (family, port) = (generator.pick(&Family::BOTH), generator.rng.usize(..PORTS));
    let (mut source, mut destination) = (
        generator.sender(family, port),
        destination(generator, family),
    );
    let (other, mut length) = (generator.rng.usize(..PORTS), generator.rng.usize(48..200));
    match generator.rng.u8(..24) {
        0 | 1 => source = generator.special(family),
        2 | 3 => destination = generator.special(family),
        4 => source = host(family, other, 1),
        5 => destination = host(family, other, 1),
        6 => source = generator.neighbor(family, port),
        7 | 8 => source = generator.sender(family, other),
        // Perhaps from where there is no route, or a blackhole, or the router itself.
        9 | 10 => {
            let prefix = generator.pick(&prefixes(family)[..3]);
            source = generator.within(prefix);
        }
        11..=14 => length = generator.pick(&[1280, 1281, 1300, 1301, 1400, 1401, 1500]),
        _ => {
            let length = generator.pick(&[length, length, 1280]);
            return generator.spoil(Frame::udp(port, source, destination, length));
        }
    }
    let frame = Frame::udp(port, source, destination, length);
    if generator.rng.bool() {
        frame.unfragmentable()
    } else {
        frame
    }
}

/// A command, which the kernel may well refuse.
fn change(g: &mut Generator) -> String {
    let (family, port) = (g.pick(&Family::BOTH), g.rng.usize(..PORTS));
    let (ip, v4) = if family == Family::V4 {
        ("ip -4", true)
    } else {
        ("ip -6", false)
    };
    let (prefix, gateway) = (
        g.pick(&prefixes(family)),
        host(family, port, g.rng.u8(2..5)),
    );
    let (dev, metric, id) = (
        format!("dev p{port}"),
        g.rng.u8(1..4),
        g.rng.u8(1..4) + 10 * family as u8,
    );
    let spare = family.on_link(port as u8 + 1, 200);
    match g.rng.u8(..40) {
        0..=15 => {
            let verb = g.pick(
                &["add", "replace", "replace", "append", "prepend"][..if v4 { 5 } else { 3 }],
            );
            let route = match g.rng.u8(..16) {
                0 => format!(
                    "{} {prefix}",
                    g.pick(&["blackhole", "unreachable", "prohibit", "throw"])
                ),
                1 => format!("{prefix} {dev}"),
                2 | 3 => format!("{prefix} nhid {id}"),
                4 | 5 => format!(
                    "{prefix} via {gateway} mtu {}",
                    g.pick(&["1300", "lock 1400", "9000"])
                ),
                6 => format!("{prefix} via {gateway} src {}", spare.addr()),
                7 if v4 => format!("{prefix} via inet6 {} {dev}", host(Family::V6, port, 3)),
                8 if v4 => format!("{prefix} tos 0x10 via {gateway}"),
                7 => format!(
                    "{prefix} from {} via {gateway}",
                    behind(family, g.rng.usize(..PORTS))
                ),
                9 => format!("{prefix} via {gateway} table {}", g.pick(&["default", "7"])),
                10 | 11 => {
                    let second = host(family, g.rng.usize(..PORTS), 5);
                    let paths = format!("nexthop via {gateway} nexthop via {second}");
                    return format!("{ip} route {verb} {prefix} metric {metric} {paths}");
                }
                _ => format!("{prefix} via {gateway}"),
            };
            format!("{ip} route {verb} {route} metric {metric}")
        }
        16..=18 => format!("{ip} route del {prefix}"),
        19 => format!("{ip} route flush table all root {prefix}"),
        20 => format!(
            "{ip} route {} local {} dev lo table {}",
            g.pick(&["add", "del", "del"]),
            prefixes(family)[2],
            g.pick(&["local", "main"])
        ),
        21 => format!("{ip} route del default"),
        22..=24 => format!("{ip} nexthop replace id {id} via {gateway} {dev}"),
        25 => g
            .pick(&["ip nexthop del id ID", "IP nexthop replace id ID blackhole"])
            .replace("ID", &id.to_string())
            .replace("IP", ip),
        26 => format!(
            "{}ip link set {dev} {}",
            g.pick(&["", "world:"]),
            g.pick(&["down", "up"])
        ),
        27 | 28 => format!(
            "ip link set {dev} mtu {}",
            g.pick(&[1300, 1400, 1500, 1500])
        ),
        29 => format!(
            "ip link set {dev} address {}",
            mac_text(port_mac(port + PORTS))
        ),
        30 | 31 => format!("ip address {} {spare} {dev}", g.pick(&["add", "del"])),
        32 => format!("ip address del {} {dev}", family.on_link(port as u8 + 1, 1)),
        33 | 34 => {
            let (mac, state) = (
                mac_text([2, 1, 0, 0, 0, g.rng.u8(..)]),
                g.pick(&["stale", "reachable", "permanent", "noarp", "failed"]),
            );
            format!("ip neighbor replace {gateway} lladdr {mac} {dev} nud {state}")
        }
        35 => format!("ip neighbor del {gateway} {dev}"),
        _ => {
            let setting = g.pick(&[
                "ipv4.conf.PORT.rp_filter=0",
                "ipv4.conf.PORT.rp_filter=1",
                "ipv4.conf.PORT.rp_filter=2",
                "ipv4.conf.all.rp_filter=0",
                "ipv4.conf.all.rp_filter=1",
                "ipv4.conf.PORT.forwarding=0",
                "ipv4.conf.all.send_redirects=0 net.ipv4.conf.PORT.send_redirects=0",
                "ipv4.conf.all.send_redirects=1",
                "ipv4.conf.PORT.accept_local=1",
                "ipv4.conf.PORT.route_localnet=1",
                "ipv4.conf.PORT.ignore_routes_with_linkdown=1",
                "ipv6.conf.PORT.ignore_routes_with_linkdown=1",
                "ipv6.conf.all.forwarding=0",
                "ipv6.conf.PORT.forwarding=0",
                "ipv6.conf.PORT.disable_ipv6=1",
                "ipv6.conf.PORT.mtu=1280",
                "ipv4.nexthop_compat_mode=0",
                "ipv6.route.skip_notify_on_dev_down=1",
            ]);
            format!(
                "sysctl -qw net.{}",
                setting.replace("PORT", &format!("p{port}"))
            )
        }
    }
}
