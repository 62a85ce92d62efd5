//! Puts the evaluator's judgements into words, for `route get` and `trace`.

use std::net::IpAddr;

use firewall::classifier::{Coverage, regular};
use firewall::{Field, Interface, Judgement, Known, Span, TcpFlags};
use linux::Family;

use super::Firewall;
use super::compiled::{names, treatment};
use crate::report::{FirewallVerdict, Packet};

/// The rule that one packet meets when its connection is not known.
pub struct Ruling {
    pub rule: String,
    /// Its connection may say more.
    pub needs_flow: bool,
}

impl Firewall {
    /// Whether every packet between the two goes to Linux for the firewall's sake.
    pub fn leaves_to_linux(&self, family: Family, ingress: u32, egress: u32) -> bool {
        let pair = (self.compiled()).and_then(|it| it.classifiers[family].pair(ingress, egress));
        self.concerns(family) && pair.is_none_or(|pair| treatment(pair) == "linux")
    }

    /// What the rules do to packets for a destination, from wherever they do more than accept.
    pub fn verdicts(&self, destination: IpAddr, egresses: &[u32]) -> Vec<FirewallVerdict> {
        let family = Family::of(destination);
        let Some((in_force, (_, classifier))) = self.in_force().zip(self.classifier(family)) else {
            return Vec::new();
        };
        let mut verdicts: Vec<FirewallVerdict> = Vec::new();
        for (from, to, pair) in classifier.pairs() {
            let egress = to.iter().find(|it| egresses.contains(&it.index));
            let Some(&egress) = egress.filter(|_| pair.coverage != Coverage::Plain) else {
                continue;
            };
            let others = Vec::from_iter(from.iter().copied().filter(|it| *it != egress));
            let Some(&ingress) = others.first() else {
                continue;
            };
            let mut known = regular(Known::pair(family, ingress, egress));
            known.fields[Field::Destination] = Span::address(destination);
            let Some((verdict, rule)) = words(in_force.rules.judge(&known)) else {
                continue;
            };
            match (verdicts.iter_mut()).find(|it| it.verdict == verdict && it.rule == rule) {
                Some(alike) => alike.from.extend(names(&others)),
                None => verdicts.push(FirewallVerdict {
                    from: names(&others).collect(),
                    verdict: verdict.to_owned(),
                    rule,
                }),
            }
        }
        for verdict in &mut verdicts {
            verdict.from.sort_unstable();
            verdict.from.dedup();
        }
        verdicts
    }

    /// The rule that drops one packet, or keeps it in Linux.
    pub fn rule_for(&self, packet: &Packet, ingress: u32, egress: u32) -> Option<Ruling> {
        let in_force = self.in_force()?;
        let find = |index| in_force.interfaces.iter().find(|it| it.index == index);
        let [ingress, egress]: [&Interface; 2] = [find(ingress)?, find(egress)?];
        let mut known = Known::pair(Family::of(packet.destination), *ingress, *egress);
        if Family::of(packet.source) != known.family {
            return None;
        }
        known.fields[Field::Source] = Span::address(packet.source);
        known.fields[Field::Destination] = Span::address(packet.destination);
        if let Some(protocol) = packet.protocol {
            known = regular(known);
            known.fields[Field::Protocol] = Span::only(protocol);
        }
        if let Some([source, destination]) = packet.ports {
            known.fields[Field::SourcePort] = Span::only(source);
            known.fields[Field::DestinationPort] = Span::only(destination);
        }
        if let Some(set) = packet.tcp_flags {
            known.tcp_flags = TcpFlags { mask: u8::MAX, set };
        }
        words(in_force.rules.judge(&known)).map(|(verdict, rule)| Ruling {
            rule,
            needs_flow: verdict == "flows",
        })
    }
}

fn words(judgement: Judgement) -> Option<(&'static str, String)> {
    Some(match judgement {
        Judgement::Accept { .. } => return None,
        Judgement::Drop(place) => ("dropped", place.to_string()),
        Judgement::Depends { field, place, .. } => {
            let field = match field {
                Field::Source => "source",
                Field::Destination => "destination",
                Field::Protocol => "protocol",
                Field::SourcePort => "source port",
                Field::DestinationPort => "destination port",
            };
            ("depends", format!("{place} depends on the {field}"))
        }
        Judgement::Unknown(it) if it.cause.yields_to_flows() => ("flows", it.to_string()),
        Judgement::Unknown(obstacle) => ("linux", obstacle.to_string()),
    })
}
