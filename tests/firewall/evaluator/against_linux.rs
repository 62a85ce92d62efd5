//! Random rule sets and packets: whatever the evaluator is certain of, Linux must do.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use fastrand::Rng;
use firewall::{AddressType, Field, Fields, Judgement, Known, RuleSet, Span, TcpFlags, Tuple};
use firewall::{Connection, Direction, TCP, UDP};
use lab::{Family, Firewall, Node, Result};

use super::random_rules::Writer;
use super::read;
use super::wire::{ACK, Arrival, HOSTS, PORTS, Probe, Side, Wire, address};
use crate::support::require;

const FLOWS: usize = 96;
const SEEN_REPLY: u32 = 2;
const FLUSH: &str = "flush ruleset ip\nflush ruleset ip6\nflush ruleset inet\n";

#[test]
fn rules_of_nft() -> Result<()> {
    require!("nft");
    compare(80, |router, mut writer| {
        let script = writer.nft();
        let loaded = Firewall::nft(router, &format!("{FLUSH}{script}"));
        (script, loaded)
    })
}

#[test]
fn rules_of_iptables() -> Result<()> {
    require!("nft", "iptables-nft-restore");
    compare(40, |router, mut writer| {
        let [v4, v6] = Family::BOTH.map(|family| writer.iptables(family));
        let loaded = Firewall::nft(router, FLUSH)
            .and_then(|()| Firewall::iptables(router, Family::V4, &v4))
            .and_then(|()| Firewall::iptables(router, Family::V6, &v6));
        (format!("{v4}\n{v6}"), loaded)
    })
}

/// `RIPWIRE_SEED` picks other rule sets.
fn compare(rounds: u64, load: impl Fn(&Node, Writer) -> (String, Result<()>)) -> Result<()> {
    let seed: u64 = std::env::var("RIPWIRE_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let mut wire = Wire::new()?;
    let mut tally = Tally::new();
    for round in 0..rounds {
        let mut random = Rng::with_seed(seed << 16 | round);
        let (text, loaded) = load(&wire.net.router, Writer::new(&mut random));
        let compared = loaded.and_then(|()| {
            let mut round = Round {
                rules: read(&wire.net.router)?,
                wire: &mut wire,
                random,
                connections: HashMap::new(),
                tally: &mut tally,
            };
            round.run()
        });
        compared
            .with_context(|| format!("round {round} of seed {seed}, with these rules:\n{text}"))?;
    }
    println!("accepted, dropped and unknown: {tally:?}");
    // The shares are those of the usual seed. Another may draw rule sets that log all they see.
    if seed != 1 {
        return Ok(());
    }
    for (question, least_percent) in [
        ("packet", 50),
        ("range", 35),
        ("pair", 5),
        ("flow", 70),
        ("translated flow", 50),
    ] {
        let [accepted, dropped, unknown] = tally[question];
        let share = 100 * (accepted + dropped) / (accepted + dropped + unknown);
        ensure!(
            share >= least_percent && accepted > 0 && dropped > 0,
            "too few answers about a {question} are certain: {tally:?}"
        );
    }
    Ok(())
}

type Tally = BTreeMap<&'static str, [u32; 3]>;

struct Round<'a> {
    wire: &'a mut Wire,
    rules: RuleSet,
    random: Rng,
    /// As the last step left them.
    connections: HashMap<(u8, Tuple), Connection>,
    tally: &'a mut Tally,
}

impl Round<'_> {
    fn run(&mut self) -> Result<()> {
        let mut tuples = HashSet::new();
        let mut probes = Vec::from_iter((0..FLOWS).map(|_| self.probe()));
        probes.retain(|it| {
            tuples.insert((it.protocol, it.tuple.reversed()))
                && tuples.insert((it.protocol, it.tuple))
        });
        let reply = |probe: &Probe, tuple: Tuple| Probe {
            from: probe.from.other(),
            tuple: tuple.reversed(),
            tcp_flags: ACK,
            ..*probe
        };

        // What becomes of the replies if the fast path hides their packets from conntrack.
        self.wire.forget_connections()?;
        let replies = Vec::from_iter(probes.iter().map(|probe| reply(probe, probe.tuple)));
        let if_hidden = self.step(&replies)?;
        self.wire.forget_connections()?;
        self.connections.clear();

        let arrivals = self.step(&probes)?;
        self.step(&probes)?;
        let replies: Vec<_> = (probes.iter().zip(&arrivals))
            .map(|(probe, arrival)| reply(probe, arrival.map_or(probe.tuple, |it| it.tuple)))
            .collect();
        let if_seen = self.step(&replies)?;
        for ((probe, if_hidden), if_seen) in probes.iter().zip(if_hidden).zip(if_seen) {
            let known = self.known(probe).context("a first packet is no transit")?;
            if let Judgement::Accept { .. } = self.rules.judge(&known) {
                // A rule with a state of its own, such as a limit, need not do the same twice.
                let back = self
                    .known(&reply(probe, probe.tuple))
                    .context("no transit")?;
                let acts = matches!(self.rules.judge(&back), Judgement::Unknown(it)
                    if matches!(it.cause, firewall::Cause::Acts(_)));
                ensure!(
                    acts || if_hidden == if_seen,
                    "hiding {probe:?} makes {if_hidden:?} of its reply, and not {if_seen:?}"
                );
            }
        }
        probes.iter_mut().for_each(|probe| probe.tcp_flags = ACK);
        self.step(&probes)?;
        self.step(&replies).map(drop)
    }

    fn probe(&mut self) -> Probe {
        let random = &mut self.random;
        let family = Family::BOTH[random.usize(..2)];
        let icmp = if family == Family::V4 { 1 } else { 58 };
        let protocol = [TCP, TCP, TCP, TCP, UDP, UDP, UDP, UDP, icmp, 253][random.usize(..10)];
        let from = [Side::West, Side::West, Side::East][random.usize(..3)];
        // Some sources fail a check of the reverse path.
        let source_side = if random.u8(..12) == 0 {
            from.other()
        } else {
            from
        };
        let mut end = |side| {
            let host = address(family, side, random.u8(..HOSTS));
            let has_ports = matches!(protocol, TCP | UDP);
            SocketAddr::new(host, if has_ports { random.u16(PORTS) } else { 0 })
        };
        let (source, destination) = (end(source_side), end(from.other()));
        Probe {
            from,
            protocol,
            tuple: Tuple {
                source,
                destination,
            },
            tcp_flags: [ACK, ACK, ACK, 0x02, 0x11, 0x04][random.usize(..6)],
            extended: random.u8(..12) == 0,
        }
    }

    /// All about one packet but its connection, unless it is addressed to the router.
    fn known(&self, probe: &Probe) -> Option<Known> {
        let (source, destination) = (probe.tuple.source.ip(), probe.tuple.destination.ip());
        let egress = self.wire.interface(Side::of(destination)?);
        let ingress = self.wire.interface(probe.from);
        Some(Known {
            fields: Fields::of(probe.protocol, probe.tuple),
            tcp_flags: TcpFlags {
                mask: 0xff,
                set: probe.tcp_flags,
            },
            plain: !probe.extended,
            source_type: Some(AddressType::Unicast),
            reverse_path: Some(Side::of(source) == Some(probe.from)),
            ..Known::pair(linux::Family::of(source), ingress, egress)
        })
    }

    /// Sends the probes, and holds each judgement that covers one to what became of it.
    fn step(&mut self, probes: &[Probe]) -> Result<Vec<Option<Arrival>>> {
        let before = std::mem::take(&mut self.connections);
        let arrivals = self.wire.send(probes)?;
        let after = self.wire.connections()?;
        for (probe, &arrival) in probes.iter().zip(&arrivals) {
            let context = || format!("{probe:?} became {arrival:?}");
            if let Some(known) = self.known(probe) {
                let pair = Known::pair(known.family, known.ingress, known.egress);
                let range = self.range_round(&known).with_context(context)?;
                for (question, known) in [("packet", known), ("pair", pair), ("range", range)] {
                    (self.check(question, &known, probe.tuple, arrival)).with_context(context)?;
                }
            }
            let key = (probe.protocol, probe.tuple);
            // NAT can give two probes one connection, and then the first changes it for the second.
            if let Some(&connection) = before.get(&key)
                && (probes.iter()).all(|it| it.tuple != connection.leaving().reversed())
                && let Some(egress) = Side::of(connection.leaving().destination.ip())
                && (probe.protocol == UDP || probe.tcp_flags == ACK)
                && !probe.extended
                && (connection.direction == Direction::Original
                    || connection.status & SEEN_REPLY != 0)
            {
                let [ingress, egress] = [probe.from, egress].map(|it| self.wire.interface(it));
                let known = Known {
                    source_type: Some(AddressType::Unicast),
                    destination_type: Some(match Side::of(probe.tuple.destination.ip()) {
                        Some(_) => AddressType::Unicast,
                        None => AddressType::Local,
                    }),
                    reverse_path: Some(Side::of(probe.tuple.source.ip()) == Some(probe.from)),
                    ..Known::flow(connection, ingress, egress)
                };
                let question = match connection.leaving() == probe.tuple {
                    true => "flow",
                    false => "translated flow",
                };
                let accepted = self.check(question, &known, connection.leaving(), arrival);
                ensure!(
                    !accepted.with_context(context)?
                        || after.get(&key).is_some_and(|it| it.mark == connection.mark),
                    "{probe:?} changed the mark of {connection:?}"
                );
            }
        }
        self.connections = after;
        Ok(arrivals)
    }

    /// Starts from wide ranges round a packet, and narrows them where the evaluator says.
    fn range_round(&mut self, packet: &Known) -> Result<Known> {
        let mut known = Known {
            fields: Fields::any(packet.family),
            ..*packet
        };
        if self.random.bool() {
            known.tcp_flags = TcpFlags::ANY;
        }
        for _ in 0..100 {
            let Judgement::Depends { field, cuts, .. } = self.rules.judge(&known) else {
                return Ok(known);
            };
            let (value, span) = (packet.fields[field].first, known.fields[field]);
            let inside = |cut: &u128| span.first < *cut && *cut <= span.last;
            ensure!(
                !cuts.is_empty() && cuts.is_sorted_by(|a, b| a < b) && cuts.iter().all(inside),
                "{cuts:?} do not cut {field:?} of {known:?}"
            );
            let is_port = matches!(field, Field::SourcePort | Field::DestinationPort);
            let has_ports = [TCP, UDP]
                .map(Span::only)
                .contains(&known.fields[Field::Protocol]);
            ensure!(!is_port || has_ports, "{known:?} has no ports to cut");
            let (below, above) = cuts.split_at(cuts.partition_point(|&cut| cut <= value));
            known.fields[field] = Span::new(
                below.last().copied().unwrap_or(span.first),
                above.first().map_or(span.last, |cut| cut - 1),
            );
        }
        bail!("the cuts do not come to an end")
    }

    /// Returns whether the judgement accepts.
    fn check(
        &mut self,
        question: &'static str,
        known: &Known,
        tuple: Tuple,
        arrival: Option<Arrival>,
    ) -> Result<bool> {
        let judgement = self.rules.judge(known);
        let (column, expected) = match judgement {
            Judgement::Accept { mark } => {
                let at = Side::of(tuple.destination.ip()).context("no transit")?;
                (0, Some(Arrival { at, tuple, mark }))
            }
            Judgement::Drop(_) => (1, None),
            _ => (2, arrival),
        };
        ensure!(
            arrival == expected,
            "{judgement:?} for the {question} {known:?}"
        );
        self.tally.entry(question).or_default()[column] += 1;
        Ok(column == 0)
    }
}
