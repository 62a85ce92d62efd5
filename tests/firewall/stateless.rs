//! Pairs of interfaces and the classifier, against a router that is plain Linux.

use std::net::IpAddr;

use anyhow::ensure;
use lab::{Family, Firewall, Result, wait_until};

use super::rig::{ACCELERATE, settled, treatment};
use crate::same_as_linux::frames::{Frame, Generator};
use crate::same_as_linux::story::{Fast, Story, inner};
use crate::same_as_linux::twins::{PORTS, Twins, Wiring, host};
use crate::support::{in_both_engines, require};

in_both_engines!(
    rules_hold_from_the_first_packet,
    pairs_that_no_rule_concerns_are_plain
);

const LISTS: &str = r#"table inet lists {
    set bad4 { type ipv4_addr; flags interval; elements = { 10.200.0.16/28, 10.200.0.100-10.200.0.130 }; }
    set bad6 { type ipv6_addr; flags interval; elements = { fd88:0:8000::/34, fd88:1::/33 }; }
    set shut4 { type ipv4_addr . inet_service; flags interval; elements = { 10.128.1.0/25 . 1000-1001 }; }
    set shut6 { type ipv6_addr . inet_service; flags interval; elements = { fd80:0:1::/49 . 1000-1001 }; }
    chain early {
        type filter hook prerouting priority -300;
        ip saddr @bad4 counter drop
        ip6 saddr @bad6 counter drop
    }
    chain guests {
        udp dport 53 accept
        meta l4proto tcp return
        drop
    }
    chain pass {
        type filter hook forward priority 0; policy drop;
        iifname vmap { "p2" : jump guests, "p3" : drop }
        tcp flags & (syn | fin) == syn | fin drop
        ip daddr . udp dport @shut4 drop
        ip6 daddr . udp dport @shut6 drop
        tcp dport vmap { 22 : accept, 23 : drop, 1000-1001 : accept }
        udp sport != 19 accept
        meta l4proto 50 accept
    }
    chain late {
        type filter hook postrouting priority 0;
        oifname "p2" udp dport 1002 drop
    }
}"#;

/// It makes Linux track connections, and so reassemble fragments.
const OWN_SERVICES: &str = "table inet own {
    chain input { type filter hook input priority 0; ct state established accept; }
}";

const IPTABLES: &str = "for tool in iptables-nft ip6tables-nft; do
        $tool -P FORWARD DROP
        $tool -A FORWARD -i p3 -j DROP
        $tool -A FORWARD -p tcp --tcp-flags SYN,FIN SYN,FIN -j DROP
        $tool -A FORWARD -p tcp -m multiport --dports 22,1000:1001 -m comment --comment shell -j ACCEPT
        $tool -A FORWARD -o p2 -p udp ! --dport 1002 -j ACCEPT
    done
    iptables-nft -t raw -A PREROUTING -s 10.200.0.16/28 -j DROP
    ip6tables-nft -t raw -A PREROUTING -s fd88:0:8000::/34 -j DROP";

fn accelerated(engine: &str) -> Result<Story> {
    let story = Story::new(engine, Wiring::Plain)?;
    let ripwire = &story.twins.ripwire;
    ripwire.configure(&Twins::config(engine, ACCELERATE))?;
    ripwire.text("reload")?;
    story.run("$IP route add $INNER via $G2")?;
    Ok(story)
}

fn load(twins: &Twins, script: &str) -> Result<()> {
    Firewall::nft(&twins.reference.router, script)?;
    Firewall::nft(&twins.subject.router, script)?;
    twins.settle()
}

/// A whole packet of TCP, UDP or ESP that leaves by another port than it came by.
fn regular(g: &mut Generator, family: Family) -> Frame {
    const PORT_NUMBERS: [u16; 10] = [0, 19, 22, 23, 53, 999, 1000, 1001, 1002, 65535];
    let (port, to) = match g.rng.u8(..6) {
        0 => (2, g.sender(family, 1)),
        1 => (3, g.sender(family, 0)),
        2 => (1, g.within(inner(family))),
        _ => (0, g.within(inner(family))),
    };
    let ports = [g.pick(&PORT_NUMBERS), g.pick(&PORT_NUMBERS)];
    let frame = Frame::udp(port, g.sender(family, port), to, 100);
    let frame = frame.with([20, 40], ports.map(u16::to_be_bytes).as_flattened());
    match g.rng.u8(..5) {
        0 | 1 => (frame.with([9, 6], &[6])).with([32, 52], &[0x50, g.pick(&[2, 3, 0x10, 0x11])]),
        2 => frame.with([9, 6], &[50]),
        _ => frame,
    }
}

/// Linux may answer these before a rule drops them, or judge them by more than the classifier reads.
fn irregular(g: &mut Generator, family: Family) -> Frame {
    let frame = regular(g, family);
    match g.rng.u8(..8) {
        0 => frame.with_ttl(1),
        1 => {
            let header = [20, 0][family as usize];
            frame.with_length_field(header + g.rng.usize(..20))
        }
        2 => Frame::too_big(
            0,
            g.sender(family, 0),
            g.within(inner(family)),
            1300,
            &frame,
        ),
        3 => Frame::udp(0, g.sender(family, 0), g.within(inner(family)), 1500).unfragmentable(),
        4 => g.spoil(frame),
        _ => g.vary(frame),
    }
}

fn compare_with_linux(story: &mut Story) -> Result<()> {
    let (twins, g) = (&story.twins, &mut story.generator);
    for family in Family::BOTH {
        let count = |reason| anyhow::Ok(twins.ripwire.counted(reason)?.total());
        // Now and then a packet's bytes look like a checksum that was left unfinished.
        let decided = || {
            anyhow::Ok(count("forwarded")? + count("firewall_drop")? + count("checksum_offload")?)
        };
        let before = decided()?;
        let frames = Vec::from_iter((0..200).map(|_| regular(g, family)));
        let left = twins.exchange(&frames)?.left;
        ensure!((30..170).contains(&left), "Linux forwarded {left}");
        wait_until("the fast path has decided them all", || {
            let all = decided()? - before == frames.len() as u64;
            ensure!(all, "{}", twins.ripwire.text("show counters")?);
            Ok(true)
        })?;
    }
    for family in Family::BOTH {
        twins.exchange(&Vec::from_iter((0..200).map(|_| irregular(g, family))))?;
    }
    Ok(())
}

fn rules_hold_from_the_first_packet(engine: &str) -> Result<()> {
    require!("ip", "nft", "iptables-nft");
    let mut story = accelerated(engine)?;
    story.run("ip link set p2 mtu 1400")?;
    load(&story.twins, LISTS)?;
    compare_with_linux(&mut story)?;
    ensure!(story.twins.handoffs()?.is_empty());

    story.twins.run(&format!("nft flush ruleset; {IPTABLES}"))?;
    story.twins.settle()?;
    compare_with_linux(&mut story)
}

#[test]
fn fragments_meet_the_rules_as_conntrack_has_joined_them() -> Result<()> {
    require!("ip", "nft");
    let mut story = accelerated("xdp")?;
    load(&story.twins, OWN_SERVICES)?;
    load(
        &story.twins,
        "table ip t { chain c { type filter hook forward priority 0; udp dport 9 drop; }; }",
    )?;
    let g = &mut story.generator;
    for (port, leaving) in [(9u16, 0), (10, 2)] {
        let piece = Frame::udp(0, g.sender(Family::V4, 0), g.within(inner(Family::V4)), 100);
        let piece = piece.with([22, 0], &port.to_be_bytes());
        let pieces = [[0x20, 0], [0, 10]].map(|place| piece.clone().with([6, 0], &place));
        ensure!(story.twins.exchange(&pieces)?.left == leaving);
    }
    Ok(())
}

fn pairs_that_no_rule_concerns_are_plain(engine: &str) -> Result<()> {
    require!("ip", "nft");
    let mut story = accelerated(engine)?;
    // As on a host whose containers are behind p3.
    load(
        &story.twins,
        r#"table inet guests {
            chain pass {
                type filter hook forward priority 0;
                oifname "p3" ct state established,related accept
                oifname "p3" drop
            }
            chain hide {
                type nat hook postrouting priority 100;
                iifname "p3" oifname "p1" masquerade
            }
        }"#,
    )?;
    let firewall = settled(&story.twins.ripwire)?;
    for family in ["ipv4", "ipv6"] {
        assert_eq!(treatment(&firewall, family, "p0", "p1")?, "plain");
        assert_eq!(treatment(&firewall, family, "p3", "p1")?, "flows");
        assert_eq!(treatment(&firewall, family, "p0", "p3")?, "flows");
    }
    story.compare(Fast::All)?;

    // A group is no part of the rule set, and changes what it does all the same.
    let by_group = "flush ruleset
        table inet t { chain c { type filter hook forward priority 0; iifgroup 7 drop; }; }";
    load(&story.twins, by_group)?;
    story.compare(Fast::All)?;
    story.step("ip link set p0 group 7", Fast::None)?;
    story.step("ip link set p0 group 0", Fast::All)
}

/// A blackhole and `rp_filter` drop on the fast path only where no rule would have seen the packet.
#[test]
fn prerouting_rules_see_what_routing_discards() -> Result<()> {
    require!("ip", "nft");
    let mut story = accelerated("xdp")?;
    story.run("$IP route replace blackhole $INNER")?;
    let (v4, v6) = (host(Family::V4, 2, 3), host(Family::V6, 2, 3));
    let rules = format!(
        "table inet t {{ chain c {{ type nat hook prerouting priority -100;
            ip daddr {} dnat to {v4}; ip6 daddr {} dnat to {v6}; }}; }}",
        inner(Family::V4),
        inner(Family::V6)
    );
    load(&story.twins, &rules)?;
    let g = &mut story.generator;
    let frames = Family::BOTH.map(|it| Frame::udp(0, g.sender(it, 0), g.within(inner(it)), 100));
    ensure!(story.twins.exchange(&frames)?.left == frames.len());
    Ok(())
}

#[test]
fn a_list_of_100_000_addresses_is_classified() -> Result<()> {
    require!("ip", "nft");
    let mut story = accelerated("xdp")?;
    let (twins, g) = (&story.twins, &mut story.generator);
    let (mut script, mut frames) = ("table inet t {\n".to_owned(), Vec::new());
    for (family, kind, count) in [(Family::V4, "ipv4", 100_000), (Family::V6, "ipv6", 5_000)] {
        let range = ["10.64.0.0/10", "fd81::/16"][family as usize];
        let mut addresses = std::collections::BTreeSet::new();
        while addresses.len() < count {
            addresses.insert(g.within(range));
        }
        let elements = Vec::from_iter(addresses.iter().map(IpAddr::to_string)).join(",");
        script += &format!("set {kind} {{ type {kind}_addr; elements = {{ {elements} }}; }}\n");
        let listed = addresses.iter().copied().step_by(count / 50);
        for source in Vec::from_iter(listed.chain((0..50).map(|_| g.within(range)))) {
            frames.push(Frame::udp(0, source, g.sender(family, PORTS - 1), 100));
        }
    }
    script += "chain c { type filter hook forward priority 0;
        ip saddr @ipv4 drop; ip daddr @ipv4 drop; ip6 saddr @ipv6 drop; ip6 daddr @ipv6 drop; }\n}";
    load(twins, &script)?;
    let outcome = twins.exchange(&frames)?;
    ensure!((90..=100).contains(&outcome.left) && outcome.slow == 0);
    wait_until("the fast path has dropped the rest", || {
        Ok(twins.ripwire.counted("firewall_drop")?.total() == (frames.len() - outcome.left) as u64)
    })
}

/// The rules' own look-up of the way back counts as one from `lo`.
#[test]
fn a_reverse_path_check_follows_the_policy_rules_for_local_traffic() -> Result<()> {
    require!("ip", "nft");
    let story = accelerated("xdp")?;
    story.run("$IP route add default via $G3 table 7; $IP rule add iif lo lookup 7")?;
    only_the_reverse_path_check_drops(story, &Family::BOTH)
}

#[test]
fn a_reverse_path_check_takes_routes_without_a_carrier() -> Result<()> {
    require!("ip", "nft");
    let story = accelerated("xdp")?;
    story.run(
        "4:sysctl -qw net.ipv4.conf.p3.ignore_routes_with_linkdown=1; ip route del $SENDERS
        ip route add $SENDERS via $G3 metric 1; ip route add $SENDERS via $G0 metric 2",
    )?;
    story.run("world:ip link set p3 down")?;
    for router in [&story.twins.subject.router, &story.twins.reference.router] {
        wait_until("p3 has lost its carrier", || {
            Ok(router.exec("ip route show dev p3")?.contains("linkdown"))
        })?;
    }
    only_the_reverse_path_check_drops(story, &[Family::V4])
}

fn only_the_reverse_path_check_drops(mut story: Story, families: &[Family]) -> Result<()> {
    let check = "table inet t { chain c { type filter hook prerouting priority 0;
        udp dport 53 fib saddr . iif oif missing drop; }; }";
    for (rules, leaving) in [("flush ruleset", families.len()), (check, 0)] {
        load(&story.twins, rules)?;
        let g = &mut story.generator;
        let frames = Vec::from_iter(families.iter().map(|&it| {
            Frame::udp(0, g.sender(it, 0), g.within(inner(it)), 100).with_destination_port(53)
        }));
        let outcome = story.twins.exchange(&frames)?;
        ensure!(outcome.left == leaving && outcome.slow == 0);
    }
    Ok(())
}

#[test]
fn a_dhcp_client_sees_an_offer_that_the_rules_drop() -> Result<()> {
    require!("ip", "nft");
    let mut story = accelerated("xdp")?;
    let (twins, g) = (&story.twins, &mut story.generator);
    let closed = "table ip t { chain c { type filter hook forward priority 0; policy drop; }; }";
    load(twins, closed)?;
    let frame = Frame::udp(0, g.sender(Family::V4, 0), g.within(inner(Family::V4)), 100);
    let frames = [68, 69].map(|port| frame.clone().with_destination_port(port));
    let count = |reason| anyhow::Ok(twins.ripwire.counted(reason)?.total());
    let before = count("firewall")?;
    ensure!(twins.exchange(&frames)?.left == 0);
    wait_until("one is dropped", || Ok(count("firewall_drop")? > 0))?;
    assert_eq!(
        [count("firewall")? - before, count("firewall_drop")?],
        [1, 1]
    );
    Ok(())
}
