//! What the fast path would bypass. Each rule here changes what Linux does with the test's frames.

use anyhow::ensure;
use lab::{Family, Result, wait_until};

use super::frames::Frame;
use super::story::Fast::{All, Ipv4Only, Ipv6Only, OuterOnly};
use super::story::{Fast, Story, inner};
use super::twins::{Twins, Wiring};
use crate::support::{in_both_engines, require};

in_both_engines!(
    nftables,
    policy_rules_and_ipsec,
    other_names,
    traffic_control,
    enslaved_ports
);

const FIREWALL: &[&str] = &["firewall"];

fn chain(family: &str, hook: &str, body: &str) -> String {
    format!(
        "nft 'flush ruleset; table {family} t {{ chain c {{ type {hook} priority 0; {body}; }}; }}'"
    )
}

fn nftables(engine: &str) -> Result<()> {
    require!("ip", "nft");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add $INNER via $G2")?;
    for (script, fast) in [
        (chain("inet", "filter hook forward", "drop"), Fast::None),
        (chain("ip", "filter hook forward", "policy drop"), Ipv6Only),
        (chain("ip6", "filter hook prerouting", "drop"), Ipv4Only),
        (
            chain("ip", "nat hook postrouting", "snat to 10.0.2.77"),
            Ipv6Only,
        ),
        (
            chain("netdev", "filter hook ingress device p3", "drop"),
            All,
        ),
        (chain("inet", "filter hook ingress device p3", "drop"), All),
        (
            chain("netdev", "filter hook egress device p2", "drop"),
            OuterOnly,
        ),
    ] {
        story.step_reporting(&script, FIREWALL, fast)?;
        story.step("nft flush ruleset", All)?;
    }
    ensure!(
        story.twins.ripwire.log().contains("bypass_firewall = true"),
        "the log lacks the remedy"
    );

    story.step(
        "nft 'table inet own {
            chain input { type filter hook input priority 0; policy drop; ct state established accept; }
            chain output { type filter hook output priority 0; udp dport 7 drop; }
            chain forward { type filter hook forward priority 0; }
        }
        table inet asleep { flags dormant; chain c { type filter hook forward priority 0; drop; }; }'",
        All,
    )
}

#[test]
fn names_that_are_not_utf8() -> Result<()> {
    require!("ip", "nft", "iptables-nft");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    let odd = r#""$(printf 'caf\351')""#;
    story.run(&format!(
        "[ $V = 6 ] || ip link add {odd} type veth peer name odd-end
        [ $V = 6 ] || iptables-nft -N {odd}"
    ))?;
    let hook = format!(r#"filter hook ingress devices = {{ p3, "'{odd}'" }}"#);
    let filter = chain("netdev", &hook, "drop").replace("flush ruleset;", "");
    story.step_reporting(&filter, FIREWALL, All)?;
    story.run("nft flush ruleset")?;
    let rules = format!("for name in {odd} p3; do $IP rule add iif $name prohibit; done");
    story.step(&rules, All)
}

#[test]
fn bypass_firewall_keeps_the_fast_path() -> Result<()> {
    require!("ip", "nft");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    story.step_reporting(
        &chain("inet", "filter hook forward", "drop"),
        FIREWALL,
        Fast::None,
    )?;
    story
        .twins
        .ripwire
        .configure(&Twins::config("xdp", "bypass_firewall = true"))?;
    story.twins.ripwire.text("reload")?;
    wait_until("nothing is left to Linux", || {
        Ok(story.twins.handoffs()?.is_empty())
    })?;
    let g = &mut story.generator;
    let frames =
        Family::BOTH.map(|family| Frame::udp(0, g.sender(family, 0), g.within(inner(family)), 100));
    ensure!(
        story
            .twins
            .through_ripwire(&frames)?
            .iter()
            .all(|frame| frame.port == 1)
    );
    Ok(())
}

#[test]
fn legacy_iptables() -> Result<()> {
    require!("ip", "iptables-legacy", "ip6tables-legacy");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    story.step_reporting("iptables-legacy -w -A FORWARD -j DROP", FIREWALL, Ipv6Only)?;
    story.step("iptables-legacy -w -F; iptables-legacy -w -A INPUT -j DROP; ip6tables-legacy -w -t mangle -A OUTPUT -p udp -j DROP", All)?;
    story.step_reporting("ip6tables-legacy -w -P FORWARD DROP", FIREWALL, Ipv4Only)
}

fn policy_rules_and_ipsec(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add default via $G3 table 7")?;
    story.run(
        "$IP rule add priority 40000 lookup 7; $IP rule add priority 8 iif lo to $OUTER lookup 7",
    )?;
    for (policy, fast) in [
        ("dst $INNER dir fwd action block", OuterOnly),
        (
            "src $SENDERS dst $OUTER dir out tmpl src $R3 dst $G3 proto esp mode tunnel",
            Fast::None,
        ),
    ] {
        story.step_reporting(&format!("$IP xfrm policy add {policy}"), &["ipsec"], fast)?;
        story.step("ip xfrm policy flush", All)?;
    }
    story.step_reporting(
        "ip xfrm policy setdefault fwd block",
        &["ipsec"],
        Fast::None,
    )?;
    story.step("ip xfrm policy setdefault fwd accept", All)?;
    story.step("ip rule del priority 32766", Ipv6Only)
}

fn other_names(engine: &str) -> Result<()> {
    require!("ip", "nft");
    let mut story = Story::new(engine, Wiring::Plain)?;
    let name = |verb, port| format!("ip link property {verb} dev {port} altname enp0s3");
    story.run(&name("add", "p3"))?;
    let rule = "$IP rule add priority 9 iif enp0s3 prohibit";
    story.step(rule, All)?;
    // The rule keeps to the interface that had the name when it was made.
    for script in [name("del", "p3"), name("add", "p2")] {
        story.step_reporting(&script, &["policy_routing"], Fast::None)?;
    }
    story.step("$IP rule del priority 9", All)?;
    let filter = chain("netdev", "filter hook ingress device enp0s3", "drop");
    // Newer kernels take a chain's device by its own name only.
    story.twins.attempt(&filter)?;
    story.twins.settle()?;
    story.compare(All)
}

fn traffic_control(engine: &str) -> Result<()> {
    require!("ip", "tc");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add $INNER via $G2")?;
    story.run("tc qdisc add dev p1 root pfifo; tc qdisc add dev p0 clsact")?;
    let divert = "u32 match u32 0 0 action mirred egress redirect dev p1";
    for (add, undo, fast) in [
        (
            "tc qdisc add dev p2 root tbf rate 1gbit burst 1400 limit 100000".to_owned(),
            "p2 root",
            OuterOnly,
        ),
        (
            format!("tc qdisc add dev p2 clsact; tc filter add dev p2 egress {divert}"),
            "p2 clsact",
            OuterOnly,
        ),
        (
            format!("tc qdisc add dev p3 ingress; tc filter add dev p3 ingress {divert}"),
            "p3 ingress",
            All,
        ),
    ] {
        story.step_reporting(&add, &["traffic_control"], fast)?;
        story.step(&format!("tc qdisc del dev {undo}"), All)?;
    }
    Ok(())
}

fn enslaved_ports(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add $INNER via $G2")?;
    story.step_reporting(
        "ip link add hub up type bridge; ip link set p3 master hub",
        &["enslaved"],
        All,
    )?;
    story.step("ip link set p3 nomaster", All)?;
    story.step_reporting(
        "ip link add link p3 name taker up type macvlan mode passthru",
        &["enslaved"],
        All,
    )?;
    story.step("ip link del taker", All)?;
    // One with an address of its own takes only the frames to that.
    story.step(
        "ip link add link p3 name guest up address 02:00:00:00:09:09 type macvlan mode bridge",
        All,
    )?;
    story.step("ip link del guest", All)?;

    story.step_reporting(
        "ip link add link p3 name taker type macvlan mode passthru",
        &["enslaved"],
        All,
    )?;
    let container = story.twins.subject.router.lab().host("container")?;
    for (twin, name) in [
        (&story.twins.subject, "ours"),
        (&story.twins.reference, "theirs"),
    ] {
        let moved = twin.router.port("taker")?.index();
        twin.router
            .run(|| container.take_card(moved, name)?.set_up(true))?;
    }
    story.step_reporting("true", &["enslaved"], All)?;
    ensure!(story.twins.ripwire.log().contains("of another namespace"));
    container.exec("ip link del ours")?;
    container.exec("ip link del theirs")?;
    story.step("true", All)
}

#[test]
fn proxied_neighbor_discovery() -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    let proxied = "fd80:0:1::9";
    let script =
        format!("sysctl -qw net.ipv6.conf.all.proxy_ndp=1; ip neighbor add proxy {proxied} dev p0");
    story.step_reporting(&script, &["kernel_setting"], All)?;
    let mut solicitation = Frame::udp(
        0,
        story.generator.sender(Family::V6, 0),
        proxied.parse()?,
        64,
    );
    (solicitation.bytes[20], solicitation.bytes[54]) = (58, 137);
    ensure!(story.twins.exchange(&[solicitation])?.left == 0);
    Ok(())
}
