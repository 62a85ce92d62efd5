//! Policy rules and their tables. `RIPWIRE_SEED` picks other random ones.

use anyhow::{Context, ensure};
use lab::{Family, Firewall, Result, wait_until};
use serde_json::{Value, json};

use super::frames::{Frame, Generator};
use super::random::seed;
use super::story::Fast::{All, Ipv6Only, OuterOnly};
use super::story::{Story, inner};
use super::twins::{PORTS, Twins, Wiring, behind, host};
use crate::support::{in_both_engines, require};

in_both_engines!(well_known_rules, random_rules, marks_from_the_firewall);

const TAILSCALE: &str = "$IP rule add priority 5210 fwmark 0x80000/0xff0000 lookup main
    $IP rule add priority 5230 fwmark 0x80000/0xff0000 lookup default
    $IP rule add priority 5250 fwmark 0x80000/0xff0000 unreachable
    $IP rule add priority 5270 lookup 52";
const WG_QUICK: &str = "$IP route add default via $G3 table 51820
    $IP rule add priority 5002 not fwmark 51820 table 51820
    $IP rule add priority 5001 table main suppress_prefixlength 0
    sysctl -qw net.ipv4.conf.all.src_valid_mark=1";
const FORGET_RULES: &str = "$IP rule flush; $IP rule add priority 32766 lookup main";

/// Some that nest, and some that senders lie in.
fn prefixes(family: Family) -> [&'static str; 8] {
    match family {
        Family::V4 => [
            "10.128.0.0/9",
            "10.128.0.0/16",
            "10.128.1.0/24",
            "10.128.1.128/25",
            "10.128.2.0/24",
            "10.200.0.0/16",
            "10.200.0.0/17",
            "10.202.0.0/16",
        ],
        Family::V6 => [
            "fd80::/12",
            "fd80::/32",
            "fd80:0:1::/48",
            "fd80:0:1:8000::/49",
            "fd80:0:2::/48",
            "fd88::/32",
            "fd88::/33",
            "fd88:2::/32",
        ],
    }
}

/// Compares the twins from each port to each prefix. With `is_certain`, Linux may forward only what turns round, and
/// what it cannot be asked the path of.
fn compare(story: &mut Story, is_certain: bool) -> Result<()> {
    let (twins, g) = (&story.twins, &mut story.generator);
    let mut frames = Vec::new();
    for (family, port) in Family::BOTH
        .into_iter()
        .flat_map(|it| (0..PORTS).map(move |port| (it, port)))
    {
        for to in prefixes(family) {
            for from in [
                behind(family, port).as_str(),
                g.pick(&prefixes(family)[1..]),
            ] {
                frames.push(Frame::udp(port, g.within(from), g.within(to), 100));
            }
        }
    }
    let turned = || {
        let [turned, spread] = ["same_interface", "multipath"].map(|it| twins.ripwire.counted(it));
        anyhow::Ok(turned?.total() + spread?.total())
    };
    let before = turned()?;
    let slow = twins.exchange(&frames)?.slow;
    wait_until("Linux has forwarded only what turns round", || {
        ensure!(
            !is_certain || slow <= turned()? - before,
            "{slow}:\n{}",
            twins.ripwire.text("show counters")?
        );
        Ok(true)
    })
}

/// Where `route get` sends packets for `$INNER`, in both families.
pub fn route_get(twins: &Twins, options: impl Fn(Family) -> String, wanted: &Value) -> Result<()> {
    for family in Family::BOTH {
        let destination = Generator::new(0).within(inner(family));
        let command = format!("route get {destination} {}", options(family));
        let mut answer = twins.ripwire.json(command.trim())?;
        answer["egress"] = answer["next_hops"][0]["interface"].clone();
        for (field, value) in wanted.as_object().into_iter().flatten() {
            ensure!(
                answer[field] == *value,
                "{field} of `{command}`: {answer:#}"
            );
        }
    }
    Ok(())
}

fn well_known_rules(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let snapshot = |story: &Story| {
        anyhow::Ok(story.twins.ripwire.json("show status")?["kernel"]["ipv4"].take())
    };
    let plain = snapshot(&story)?;
    // A table that no rule names takes no room, and one that a rule names goes into the same trie.
    story.step("$IP route add $INNER via $G2 table 52", All)?;
    ensure!(snapshot(&story)? == plain);
    story.step(TAILSCALE, All)?;
    ensure!(snapshot(&story)?["prefixes"].as_u64() == plain["prefixes"].as_u64().map(|it| it + 1));
    let no_options = |_| String::new();
    route_get(
        &story.twins,
        no_options,
        &json!({"table": 52, "egress": "p2", "differs_from": []}),
    )?;
    for script in [
        // An exit node, which leaves the local networks alone.
        "$IP route add default via $G3 table 52; $IP route add throw $SENDERS table 52",
        "sysctl -qw net.ipv4.conf.all.rp_filter=1",
        "$IP route replace throw $INNER table 52",
        "$IP route flush table 52",
        WG_QUICK,
        "$IP route add default via $G2; $IP route del $OUTER",
        FORGET_RULES,
        "$IP route add $INNER table 7 nexthop via $G1 nexthop via $G2; $IP rule add priority 7 lookup 7",
        "$IP route flush table 7; $IP rule del priority 7",
        "$IP rule add priority 9 from $SENDERS iif p0 lookup 51820",
    ] {
        story.step(script, All)?;
        compare(&mut story, true).context(script)?;
    }

    let twins = &story.twins;
    let sender = |family| Generator::new(0).within(&behind(family, 0));
    let from = |port: usize| move |family| format!("--from {} --iif p{port}", sender(family));
    route_get(
        twins,
        no_options,
        &json!({"table": 254, "egress": "p2", "differs_by_source": true}),
    )?;
    route_get(
        twins,
        from(0),
        &json!({"table": 51820, "egress": "p3", "to_linux": null, "dropped": null}),
    )?;
    route_get(
        twins,
        |it| format!("--from {}", sender(it)),
        &json!({"egress": "p2", "differs_from": ["p0"]}),
    )?;
    let spoofed = twins
        .ripwire
        .json(&format!("route get 10.128.1.1 {}", from(1)(Family::V4)))?;
    ensure!(spoofed["dropped"] == "rp_filter", "{spoofed:#}");
    story.run("ip link add v0 link p0 up type macvlan")?;
    let on_macvlan = twins.ripwire.json("route get 10.128.1.1 --iif v0")?;
    ensure!(on_macvlan["table"] == 254, "{on_macvlan:#}");
    story.run("ip link del v0")?;
    for wrong in ["--iif p9", "--vrf red", "--from fd88::1"] {
        ensure!(
            twins
                .ripwire
                .text(&format!("route get 10.128.1.1 {wrong}"))
                .is_err(),
            "{wrong}"
        );
    }

    // What only Linux can apply takes no more from the fast path than it may route.
    let unknown = "$IP route add $INNER via $G1 table 7; $IP rule add priority 8 ipproto udp dport 9 lookup 7";
    story.step_reporting(unknown, &["policy_routing"], OuterOnly)?;
    let shown = story.twins.ripwire.text("route get 10.128.1.1")?;
    ensure!(shown.contains("policy rule 8 has `dport`"), "{shown}");
    let examined = story.twins.ripwire.command("doctor").output()?.stdout;
    ensure!(String::from_utf8(examined)?.contains("policy rule 8 has `dport`"));
    story.step("$IP rule del priority 8", All)?;

    // Past a limit, only speed is lost.
    for (count, limit) in [(300, "256 different ways"), (1100, "1024 policy rules")] {
        story.run(&format!(
            "for n in $(seq {count}); do
                echo rule add priority $((100 + n)) from 10.200.$((n / 8)).$((n % 8 * 32))/27 lookup $((1000 + n))
                echo route replace 10.128.0.0/16 via 10.0.$((n % 3 + 2)).2 table $((1000 + n))
            done | ip -force -batch - || true"
        ))?;
        story.step_reporting(
            "ip rule del priority 9 || true",
            &["policy_routing"],
            Ipv6Only,
        )?;
        ensure!(story.twins.ripwire.text("show status")?.contains(limit));
        let frames =
            (0..40).map(|n| Frame::udp(0, [10, 200, n, 77].into(), [10, 128, 1, n].into(), 100));
        story.twins.exchange(&Vec::from_iter(frames))?;
    }
    Ok(())
}

fn random_rules(engine: &str) -> Result<()> {
    require!("ip");
    // The control process is the same in both engines, so each gets other rules.
    let seed = seed()? ^ engine.len() as u64;
    let (mut story, mut choices) = (Story::new(engine, Wiring::Plain)?, Generator::new(seed));
    for _ in 0..3 {
        play(&mut story, &mut choices, 5, &[]).with_context(|| format!("seed {seed}"))?;
        story.run(FORGET_RULES)?;
    }
    ensure!(story.twins.corrections()? == 0, "the mirror had gone wrong");
    Ok(())
}

/// Makes a few changes at a time to both families, and compares the twins. `vrfs` may be named by rules.
pub fn play(story: &mut Story, g: &mut Generator, rounds: usize, vrfs: &[&str]) -> Result<()> {
    for _ in 0..rounds {
        let mut script = String::new();
        for family in Family::BOTH {
            for _ in 0..g.rng.usize(1..12) {
                // The kernel may well refuse.
                script += &format!("{} || true\n", change(g, family, vrfs));
            }
        }
        story.run(&script)?;
        let is_certain = story.twins.handoffs()?.is_empty();
        compare(story, is_certain).with_context(|| {
            let shown = "for v in 4 6; do ip -$v rule; ip -$v route show table all; done; sysctl -ar '\\.rp_filter'";
            let shown = lab::stdout_of(story.twins.reference.router.command("sh").args(["-c", shown]));
            format!("after:\n{script}\n{}", shown.unwrap_or_default())
        })?;
    }
    Ok(())
}

fn change(g: &mut Generator, family: Family, vrfs: &[&str]) -> String {
    let ip = ["ip -4", "ip -6"][family as usize];
    let table = g.pick(&["10", "10", "20", "20", "1000", "main"]);
    let prefix = g.pick(&[&prefixes(family)[..], &["default"]].concat());
    let [port, other] = [(); 2].map(|()| g.rng.usize(..PORTS));
    let via = |port| format!("via {} dev p{port} onlink", host(family, port, 2));
    let priority = g.rng.u8(1..9);
    match g.rng.u8(..20) {
        0..=4 => format!("{ip} route replace {prefix} table {table} {}", via(port)),
        5 => format!(
            "{ip} route replace {prefix} table {table} nexthop {} nexthop {}",
            via(port),
            via(other)
        ),
        6 | 7 => {
            let kind = g.pick(&[
                "throw",
                "throw",
                "throw",
                "blackhole",
                "unreachable",
                "prohibit",
            ]);
            format!("{ip} route replace {kind} {prefix} table {table}")
        }
        8 => format!(
            "{ip} route replace local {} dev lo table {table}",
            prefixes(family)[3]
        ),
        9 | 10 => format!("{ip} route del {prefix} table {table}"),
        11 if family == Family::V4 => format!(
            "sysctl -qw net.ipv4.conf.p{port}.rp_filter={}",
            g.rng.u8(..3)
        ),
        11 | 12 => format!("{ip} rule del priority {priority}"),
        _ => {
            let interface = format!("p{port}");
            let selectors = [
                (6, "not".to_owned()),
                (3, format!("from {}", g.pick(&prefixes(family)))),
                (3, format!("to {}", g.pick(&prefixes(family)))),
                (
                    3,
                    format!(
                        "iif {}",
                        g.pick(&[&[&interface, &interface, "lo", "absent"], vrfs].concat())
                    ),
                ),
                (10, format!("fwmark {}", g.pick(&["1", "0/1"]))),
                (20, format!("oif p{other}")),
                (
                    30,
                    g.pick(&["dport 9", "dport 10", "uidrange 0-9", "uidrange 5-9"])
                        .to_owned(),
                ),
            ];
            let chosen = selectors
                .into_iter()
                .filter(|&(odds, _)| g.rng.u8(..odds) == 0);
            let selectors = Vec::from_iter(chosen.map(|it| it.1)).join(" ");
            let action = match g.rng.u8(..12) {
                0 => g
                    .pick(&["blackhole", "unreachable", "prohibit", "nop"])
                    .to_owned(),
                1 | 2 => format!("goto {}", g.pick(&[u16::from(priority) + 1, 6, 8, 32766])),
                3 | 4 => format!(
                    "lookup {table} suppress_prefixlength {}",
                    g.pick(&[0, 16, 32])
                ),
                _ => format!("lookup {table}"),
            };
            format!("{ip} rule add priority {priority} {selectors} {action}")
        }
    }
}

/// Two uplinks, `p2` and `p3`. A connection keeps to the one that its first packet was marked for.
const TWO_UPLINKS: &str = "table inet t {
    chain early {
        type filter hook prerouting priority mangle;
        ct state new ip saddr 10.200.2.0/24 ct mark 0 ct mark set 0x200
        ct state new ip6 saddr fd88:0:2::/48 ct mark 0 ct mark set 0x200
        ct state new ip saddr 10.200.3.0/24 ct mark 0 ct mark set 0x301
        ct state new ip6 saddr fd88:0:3::/48 ct mark 0 ct mark set 0x301
        meta mark set ct mark
    }
    chain out {
        type nat hook postrouting priority srcnat;
        oifname p3 masquerade
    }
}";

fn marks_from_the_firewall(engine: &str) -> Result<()> {
    require!("ip", "nft", "conntrack");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run(
        "$IP route add $OUTER via $G2 table 2; $IP rule add priority 2 fwmark 0x200/0xf00 lookup 2
        $IP route add $OUTER via $G3 table 3; $IP rule add priority 3 fwmark 0x300/0xf00 lookup 3",
    )?;
    let (mut outward, mut replies) = (Vec::new(), Vec::new());
    for (family, port) in Family::BOTH
        .into_iter()
        .flat_map(|it| (1..PORTS).map(move |port| (it, port)))
    {
        let senders = [format!("10.200.{port}.0/24"), format!("fd88:0:{port}::/48")];
        let [near, far] =
            [&senders[family as usize], inner(family)].map(|it| story.generator.within(it));
        outward.push(Frame::udp(0, near, far, 100));
        let public = if port == 3 {
            host(family, port, 1)
        } else {
            near
        };
        replies.push(
            Frame::udp(port, far, public, 100)
                .with_source_port(9)
                .with_destination_port(4000),
        );
    }
    let twins = &story.twins;
    for twin in [&twins.subject, &twins.reference] {
        Firewall::nft(&twin.router, TWO_UPLINKS)?;
    }

    // To skip the rules that set the marks would be to misroute.
    reload(twins, engine, "bypass_firewall = true\nbypass_nat = true")?;
    wait_until("the marks are in doubt", || {
        Ok(twins.handoffs()? == ["policy_routing".to_owned()].into())
    })?;
    twins.settle()?;
    ensure!(twins.exchange(&outward)?.slow == outward.len() as u64);

    reload(twins, engine, "accelerate_firewall = true")?;
    twins.settle()?;
    let both_ways = [&outward[..], &replies].concat();
    accelerate(twins, &both_ways, both_ways.len())?;
    route_get(
        twins,
        |_| "--iif p0 --mark 0x301".to_owned(),
        &json!({"table": 3, "egress": "p3"}),
    )?;

    // The way back to an uplink is found only by the mark.
    story.run("sysctl -qw net.ipv4.conf.p2.rp_filter=1")?;
    accelerate(twins, &both_ways, both_ways.len() - 1)?;
    story.run("sysctl -qw net.ipv4.conf.p2.src_valid_mark=1")?;
    accelerate(twins, &both_ways, both_ways.len())?;

    // A connection gets another mark. The news takes a moment, in which only ripwire's router gets frames.
    let unmarked = [&outward[0], &outward[3]].map(Frame::clone);
    story.run("conntrack -U -f ipv4 -s 10.200.1.0/24 -m 0x200; conntrack -U -f ipv6 -s fd88:0:1::/48 -m 0x200")?;
    wait_until("the connections take their new way", || {
        Ok(twins
            .through_ripwire(&unmarked)?
            .iter()
            .all(|it| it.port == 2))
    })?;
    accelerate(twins, &outward, outward.len())?;

    story.run("$IP route replace $OUTER via $H1 table 2")?;
    accelerate(twins, &outward, outward.len())?;
    // Now a bit counts that no rule has read before.
    story.run("$IP rule del priority 3")?;
    story.run("$IP rule add priority 3 fwmark 1/1 lookup 3")?;
    accelerate(twins, &outward, outward.len())?;

    // Rules that need no connection mark the other packets of a pair too, and those must not be classified.
    let stateless =
        "flush ruleset; table inet t { chain early { type filter hook prerouting priority 0;
        udp dport 9 meta mark set 1; }; }";
    for twin in [&twins.subject, &twins.reference] {
        Firewall::nft(&twin.router, stateless)?;
    }
    twins.settle()?;
    let g = &mut story.generator;
    let fresh = Family::BOTH.map(|it| Frame::udp(0, g.sender(it, 0), g.within(inner(it)), 100));
    ensure!(twins.exchange(&fresh)?.slow == 2);
    twins.expect_fast(&fresh.clone().map(|it| it.with_destination_port(10)))?;

    // One family's rules do not make the other's marks count.
    story.run("6:$IP rule del priority 2; $IP rule del priority 3")?;
    twins.expect_fast(&fresh[1..])
}

#[test]
fn the_firewalls_look_ups_run_the_rules_in_their_own_way() -> Result<()> {
    require!("ip", "nft");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    reload(&story.twins, "xdp", "accelerate_firewall = true")?;
    let g = &mut story.generator;
    let frames = Family::BOTH.map(|it| Frame::udp(0, g.sender(it, 0), g.within(inner(it)), 100));
    for (hook, rule, script, leaving) in [
        (
            "forward",
            "fib saddr . iif oif missing drop",
            "$IP route add $SENDERS via $G2 table 7; $IP rule add priority 7 iif p1 lookup 7",
            0,
        ),
        (
            "prerouting",
            "fib daddr type != unicast drop",
            "$IP route add $OUTER via $G1 table 7; $IP route del $OUTER; $IP rule add priority 8 iif p0 lookup 7",
            1,
        ),
    ] {
        let rules = format!(
            "flush ruleset; table inet t {{ chain c {{ type filter hook {hook} priority 0; {rule}; }}; }}"
        );
        for twin in [&story.twins.subject, &story.twins.reference] {
            Firewall::nft(&twin.router, &rules)?;
        }
        story.twins.settle()?;
        story.twins.expect_fast(&frames).context(rule)?;
        story.run(script)?;
        ensure!(story.twins.exchange(&frames).context(rule)?.left == leaving);
    }
    Ok(())
}

#[test]
fn no_packet_goes_astray_while_tries_are_compiled() -> Result<()> {
    require!("ip", "awk");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    let fill = |from: u32, to: u32| {
        format!(
            r#"awk 'BEGIN {{ for (n = {from}; n < {to}; n++)
                printf "route add 10.64.%d.%d via 10.0.2.2\n", n / 256, n % 256 }}' | ip -batch -"#
        )
    };
    story.run("4:$IP route add $INNER via $G2 table 7; $IP rule add priority 9 oif lo lookup 7")?;
    let (twins, g) = (&story.twins, &mut story.generator);
    let in_subject = |script: &str| {
        let mut shell = twins.subject.router.command("sh");
        shell.args(["-ec", script]);
        shell
    };
    let change =
        |script: &str| lab::stdout_of(&mut in_subject(script)).and_then(|_| twins.settle());
    change(&fill(0, 15_000))?;

    // With the rule and without it, `main` routes what comes from `p0`.
    let frames = [Frame::udp(
        0,
        g.sender(Family::V4, 0),
        g.within(inner(Family::V4)),
        100,
    )];
    for _ in 0..3 {
        change("ip rule add priority 7 not iif p0 lookup 7")?;
        let mut deletion = in_subject("ip rule del priority 7; sleep 0.1").spawn()?;
        while deletion.try_wait()?.is_none() {
            ensure!(twins.through_ripwire(&frames)?[0].port == 1);
        }
    }

    // Linux forwards while a default route hides or uncovers a large table, but not when one replaces another.
    change(&fill(15_000, 21_000))?;
    change("ip rule add priority 7 lookup 7")?;
    let log = || twins.ripwire.log();
    let returns = || {
        log()
            .matches("the fast path has the kernel's routes")
            .count()
    };
    for (script, pauses) in [
        ("ip route add default via 10.0.3.2 table 7", 1),
        ("ip route replace default via 10.0.4.2 table 7", 0),
        ("ip route del default table 7", 1),
    ] {
        let before = returns();
        change(script)?;
        wait_until(script, || Ok(returns() == before + pauses))?;
    }
    Ok(())
}

/// Sends the frames until Linux forwards none of them.
pub fn accelerate(twins: &Twins, frames: &[Frame], leaving: usize) -> Result<()> {
    let mut difference = Ok(());
    wait_until("the flows take the fast path", || {
        match twins.exchange(frames) {
            Ok(outcome) => Ok(outcome.slow == 0 && outcome.left == leaving),
            Err(error) => {
                difference = Err(error);
                Ok(true)
            }
        }
    })
    .with_context(|| twins.ripwire.text("show flows").unwrap_or_default())?;
    difference
}

pub fn reload(twins: &Twins, engine: &str, keys: &str) -> Result<()> {
    twins.ripwire.configure(&Twins::config(engine, keys))?;
    twins.ripwire.text("reload").map(drop)
}
