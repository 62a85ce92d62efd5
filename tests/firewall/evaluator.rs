//! What the evaluator makes of rule sets that it reads from the kernel.

mod against_linux;
mod random_rules;
mod wire;

use std::net::SocketAddr;

use firewall::{AddressType, Cause, Connection, Direction, Field, Fields, Interface, Judgement};
use firewall::{Known, RuleSet, Span, TCP, TcpFlags, Tuple, UDP, limits};
use lab::{Family, Firewall, Node, Result};

use crate::support::{new_lab, require};

const ACCEPT: Judgement = Judgement::Accept { mark: 0 };
/// Seen a reply, assured and confirmed.
const ESTABLISHED: u32 = 0b1110;
const SOURCE_NAT: u32 = 1 << 4;
const DESTINATION_NAT: u32 = 1 << 5;

fn read(router: &Node) -> Result<RuleSet> {
    router.run(|| Ok(fastpath::read_rule_set()?))
}

fn router() -> Result<Node> {
    new_lab()?.router("router")
}

fn load(router: &Node, tables: &str) -> Result<RuleSet> {
    Firewall::nft(router, &format!("flush ruleset\n{tables}\n"))?;
    read(router)
}

/// A table with `objects`, and with `rules` in its forward chain.
fn forward(objects: &str, rules: &str) -> String {
    let hook = "type filter hook forward priority 0";
    format!("table inet t {{\n{objects}\nchain c {{\n{hook}\n{rules}\n}}\n}}\n")
}

fn west_and_east() -> [Interface; 2] {
    [
        Interface::ethernet(2, "west"),
        Interface::ethernet(3, "east"),
    ]
}

fn tuple(source: impl Into<SocketAddr>, destination: impl Into<SocketAddr>) -> Tuple {
    Tuple {
        source: source.into(),
        destination: destination.into(),
    }
}

/// All plain IPv4 from west to east.
fn eastward() -> Known {
    let [west, east] = west_and_east();
    Known {
        plain: true,
        ..Known::pair(linux::Family::V4, west, east)
    }
}

/// UDP from a source to a port of bob's.
fn datagram(source: [u8; 4], port: u16) -> Known {
    Known {
        fields: Fields::of(UDP, tuple((source, 4000), ([10, 0, 2, 2], port))),
        ..eastward()
    }
}

fn cause(judgement: Judgement) -> Option<Cause> {
    match judgement {
        Judgement::Unknown(obstacle) => Some(obstacle.cause),
        _ => None,
    }
}

#[test]
fn ordinary_firewalls_accept_their_established_flows() -> Result<()> {
    let [west, east] = west_and_east();
    for firewall in Firewall::ALL {
        for program in firewall.programs() {
            require!(program);
        }
        let router = router()?;
        firewall.install(&router, "west", "east")?;
        let rules = read(&router)?;
        for family in Family::BOTH {
            let [alice, own, bob] = [(1, 2), (2, 1), (2, 2)].map(|(n, h)| family.address(n, h));
            let (hidden, status) = match firewall.masquerades(family) {
                true => (own, SOURCE_NAT),
                false => (alice, 0),
            };
            let outward = [
                tuple((alice, 4000), (bob, 443)),
                tuple((bob, 443), (hidden, 4000)),
            ];
            let inward = [
                tuple((bob, 4000), (own, Firewall::PUBLISHED_PORT)),
                tuple((alice, Firewall::SERVICE_PORT), (bob, 4000)),
            ];
            for ([original, reply], status, [near, far]) in [
                (outward, status, [west, east]),
                (inward, DESTINATION_NAT, [east, west]),
            ] {
                let ways = [
                    (Direction::Original, near, far),
                    (Direction::Reply, far, near),
                ];
                for (protocol, (direction, ingress, egress)) in [TCP, UDP]
                    .into_iter()
                    .flat_map(|it| ways.map(|way| (it, way)))
                {
                    let connection = Connection {
                        protocol,
                        original,
                        reply,
                        direction,
                        status: ESTABLISHED | status,
                        mark: 0,
                    };
                    let known = Known {
                        reverse_path: Some(true),
                        ..Known::flow(connection, ingress, egress)
                    };
                    assert_eq!(rules.judge(&known), ACCEPT, "{firewall:?}: {connection:?}");
                }
            }
        }
    }
    Ok(())
}

#[test]
fn an_uncertain_match_counts_only_where_it_decides() -> Result<()> {
    require!("nft");
    let router = router()?;
    let judge = |rules| anyhow::Ok(load(&router, &forward("", rules))?.judge(&eastward()));
    assert_eq!(judge("meta length > 100 iifname east drop")?, ACCEPT);
    assert_eq!(judge("meta length > 100 accept")?, ACCEPT);
    assert_eq!(judge("ct state established counter accept")?, ACCEPT);
    assert_eq!(judge("iifname east log")?, ACCEPT);
    assert!(matches!(judge("ip ttl 1 drop; drop")?, Judgement::Drop(_)));
    // The limit spends a token, whatever comes after it.
    let limit = Some(Cause::Acts("limits a rate"));
    assert_eq!(cause(judge("limit rate 1/hour iifname east drop")?), limit);
    let foreign = Some(Cause::NotUnderstood("osf".into()));
    assert_eq!(cause(judge("osf name \"Linux\" accept")?), foreign);
    Ok(())
}

#[test]
fn an_obstacle_names_its_rule() -> Result<()> {
    require!("nft");
    let router = router()?;
    let rules = load(&router, &forward("chain d { counter; log; }", "jump d"))?;
    let listing = router.exec("nft --handle list ruleset")?;
    let handle = (listing.lines()).find_map(|line| line.trim().strip_prefix("log # handle "));
    let Judgement::Unknown(obstacle) = rules.judge(&eastward()) else {
        anyhow::bail!("logging is no obstacle");
    };
    let words = format!("rule {} of nftables chain `inet t d` logs", handle.unwrap());
    assert_eq!(obstacle.to_string(), words);
    Ok(())
}

#[test]
fn conntrack_sees_what_other_packets_need_it_to() -> Result<()> {
    require!("nft");
    let router = router()?;
    let judge = |tables: &str, known| anyhow::Ok(load(&router, tables)?.judge(&known));
    let known = datagram([10, 0, 1, 2], 53);
    let stateful = |rules| {
        forward(
            "",
            &format!("{rules}; ct state established,related accept; drop"),
        )
    };
    let replies = Some(Cause::Replies);
    assert_eq!(
        cause(judge(&stateful("udp dport 53 accept"), known)?),
        replies
    );
    // ICMP errors are still related to the connection.
    let both_ways = stateful("udp dport 53 accept; udp sport 53 accept");
    assert_eq!(cause(judge(&both_ways, known)?), replies);
    let all = stateful("udp dport 53 accept; udp sport 53 accept; ip protocol icmp accept");
    assert_eq!(judge(&all, known)?, ACCEPT);

    // A closing segment goes through Linux, and would be invalid there.
    let mut segments = Known {
        tcp_flags: TcpFlags::NO_CONTROL,
        ..known
    };
    segments.fields[Field::Protocol] = Span::only(TCP);
    let closing = forward("", "iifname west tcp flags fin ct state invalid drop");
    assert_eq!(cause(judge(&closing, segments)?), replies);

    let raw = "chain raw { type filter hook prerouting priority raw; udp dport 53 notrack; }";
    let untracked = forward(raw, "ct state untracked,established accept; drop");
    assert_eq!(judge(&untracked, known)?, ACCEPT);
    Ok(())
}

#[test]
fn replies_to_translated_packets_are_left_to_linux() -> Result<()> {
    require!("nft");
    let router = router()?;
    let nat = |hook, rule| {
        format!("table ip t {{ chain c {{ type nat hook {hook} priority 0; {rule}; }}; }}")
    };
    let translation = Some(Cause::Translation);
    let rules = load(
        &router,
        &nat("postrouting", "oifname other snat to 10.0.2.2"),
    )?;
    assert_eq!(
        cause(rules.judge(&datagram([10, 0, 1, 2], 53))),
        translation
    );
    let rules = load(
        &router,
        &nat("prerouting", "iifname other dnat to 10.0.1.2"),
    )?;
    assert_eq!(
        cause(rules.judge(&datagram([10, 0, 1, 2], 53))),
        translation
    );
    assert_eq!(rules.judge(&datagram([10, 0, 1, 3], 53)), ACCEPT);
    let rules = load(&router, &nat("postrouting", "oifname other masquerade"))?;
    assert_eq!(rules.judge(&eastward()), ACCEPT);

    // Without a rule that needs conntrack, Linux stops translating.
    let [west, east] = west_and_east();
    let connection = Connection {
        protocol: UDP,
        original: tuple(([10, 0, 1, 2], 4000), ([10, 0, 2, 2], 53)),
        reply: tuple(([10, 0, 2, 2], 53), ([10, 0, 2, 1], 4000)),
        direction: Direction::Original,
        status: ESTABLISHED | SOURCE_NAT,
        mark: 0,
    };
    let flow = Known::flow(connection, west, east);
    assert_eq!(rules.judge(&flow), ACCEPT);
    let rules = load(&router, &nat("postrouting", "counter"))?;
    assert_eq!(cause(rules.judge(&flow)), Some(Cause::Untracked));
    Ok(())
}

#[test]
fn only_what_holds_still_in_a_set_is_certain() -> Result<()> {
    require!("nft");
    let router = router()?;
    let judge = |objects: &str, host| {
        let rules = load(&router, &forward(objects, "ip saddr @s drop"))?;
        anyhow::Ok(rules.judge(&datagram([10, 0, 1, host], 53)))
    };
    let expiring =
        "set s { type ipv4_addr; flags timeout; elements = { 10.0.1.1 timeout 1h, 10.0.1.2 } }";
    let expires = Some(Cause::Reads("an element of a set that expires"));
    assert_eq!(cause(judge(expiring, 1)?), expires);
    assert!(matches!(judge(expiring, 2)?, Judgement::Drop(_)));
    assert_eq!(judge(expiring, 3)?, ACCEPT);

    let counted = "set s { type ipv4_addr; counter; elements = { 10.0.1.1 } }";
    assert!(matches!(judge(counted, 1)?, Judgement::Drop(_)));
    let limited =
        "set s { type ipv4_addr; limit rate 1/hour; elements = { 10.0.1.1 limit rate 1/hour } }";
    assert!(matches!(cause(judge(limited, 1)?), Some(Cause::Acts(_))));

    let filled = "set s { type ipv4_addr; size 100; }
        chain input { type filter hook input priority 0; add @s { ip saddr }; }";
    let changes = Some(Cause::Acts("uses a set that packets change"));
    assert_eq!(cause(judge(filled, 3)?), changes);
    Ok(())
}

#[test]
fn a_change_that_transit_cannot_reach_is_none() -> Result<()> {
    require!("nft");
    let router = router()?;
    let objects = "set banned { type ipv4_addr; }; set open { type inet_service; }
        chain input { type filter hook input priority 0; ip saddr @banned drop; }";
    let before = load(
        &router,
        &forward(objects, "udp dport != @open counter drop"),
    )?;
    Firewall::nft(
        &router,
        "add element inet t banned { 10.0.1.9 }; add rule inet t input log\n",
    )?;
    assert_eq!(read(&router)?, before);
    Firewall::nft(&router, "add element inet t open { 53 }\n")?;
    assert_ne!(read(&router)?, before);
    Ok(())
}

#[test]
fn a_large_set_is_read_whole() -> Result<()> {
    require!("nft");
    const COUNT: u32 = 30_000;
    let host = |at: u32| std::net::Ipv4Addr::from(0x0a80_0000 + at);
    let elements = Vec::from_iter((0..COUNT).map(|at| format!("{} . {}", host(2 * at), at % 7)));
    let set = format!(
        "set s {{ type ipv4_addr . inet_service; elements = {{ {} }} }}",
        elements.join(",")
    );
    let rules = load(&router()?, &forward(&set, "ip saddr . udp dport @s drop"))?;
    for at in 0..2 * COUNT {
        let port = (at / 2 % 7) as u16;
        let judge = |port| rules.judge(&datagram(host(at).octets(), port));
        assert_eq!(matches!(judge(port), Judgement::Drop(_)), at % 2 == 0);
        assert_eq!(judge(port + 1), ACCEPT);
    }
    let mut known = datagram([0; 4], 3);
    known.fields[Field::Source] = Field::Source.span(known.family);
    let Judgement::Depends { field, cuts, .. } = rules.judge(&known) else {
        anyhow::bail!("the source does not matter");
    };
    let members = (0..COUNT).filter(|at| at % 7 == 3);
    let edges =
        members.flat_map(|at| [2 * at, 2 * at + 1].map(|it| u128::from(host(it).to_bits())));
    assert_eq!((field, cuts), (Field::Source, edges.collect()));
    Ok(())
}

#[test]
fn a_judgement_gives_up_after_its_steps() -> Result<()> {
    require!("nft");
    // The chains are walked more often than the limit allows, though a packet's way is short.
    let fan = (1..)
        .find(|fan: &usize| fan.pow(4) > limits::STEPS)
        .unwrap();
    let jumps = |to| format!("meta length 99 jump d{to}\n").repeat(fan);
    let chains = (1..4)
        .rev()
        .map(|at| format!("chain d{at} {{\n{}}}\n", jumps(at + 1)));
    let objects = format!("chain d4 {{ }}\n{}", String::from_iter(chains));
    let rules = load(&router()?, &forward(&objects, &jumps(1)))?;
    assert_eq!(cause(rules.judge(&eastward())), Some(Cause::TooLong));
    Ok(())
}

#[test]
fn routes_are_the_callers_to_know() -> Result<()> {
    require!("nft");
    let router = router()?;
    let check =
        "chain d { type filter hook prerouting priority 0; fib saddr . iif oif missing drop; }";
    let rules = load(&router, &forward(check, "fib saddr type local drop"))?;
    assert!(rules.reads_reverse_path(linux::Family::V4));
    let judge = |reverse_path, source_type| {
        rules.judge(&Known {
            reverse_path,
            source_type,
            ..eastward()
        })
    };
    let unicast = Some(AddressType::Unicast);
    assert_eq!(cause(judge(None, unicast)), Some(Cause::ReversePath));
    assert!(matches!(judge(Some(false), unicast), Judgement::Drop(_)));
    assert!(matches!(
        cause(judge(Some(true), None)),
        Some(Cause::Reads(_))
    ));
    assert_eq!(judge(Some(true), unicast), ACCEPT);
    Ok(())
}
