//! The compiled classifier agrees with the evaluator on single packets, for random rule sets.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::ensure;
use fastrand::Rng;
use firewall::classifier::{Budget, Classifier, Coverage, regular};
use firewall::{Field, Interface, Judgement, Known, Span, TcpFlags};
use forward::Class;
use forward::classifier::Key;
use lab::{Firewall, Result};
use linux::Family;

use crate::support::{new_lab, require};

const NAMES: [&str; 6] = ["lan0", "lan1", "lan2", "wan0", "wan1", "dmz"];
const PORTS: [u16; 8] = [0, 1, 22, 23, 255, 256, 1000, 65535];

struct Dice(Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    /// Few enough that rules and packets meet, and at the edges of the key's words.
    fn address(&mut self, family: Family) -> u128 {
        let mut word = || self.pick(&[0, 1, 0x8000_0000, u32::MAX as u128]);
        match family {
            Family::V4 => 10 << 24 | self.0.u128(..4) << 8 | self.pick(&[0, 1, 2, 127, 128, 255]),
            Family::V6 => 0xfd80 << 112 | word() << 64 | word() << 32 | word(),
        }
    }

    fn addresses(&mut self, family: Family) -> String {
        let text = |number: u128| match family {
            Family::V4 => IpAddr::from(Ipv4Addr::from(number as u32)),
            Family::V6 => Ipv6Addr::from(number).into(),
        };
        let [one, other] = [self.address(family), self.address(family)];
        match self.0.u8(..3) {
            0 if one != other => format!("{}-{}", text(one.min(other)), text(one.max(other))),
            1 => {
                let width = 8 * Field::Source.size(family);
                let open = self.pick(&[1, 7, 9, 31, 32, 33, 64]).min(width - 8);
                format!("{}/{}", text(one >> open << open), width - open)
            }
            _ => text(one).to_string(),
        }
    }

    fn list(&mut self, mut item: impl FnMut(&mut Self) -> String) -> String {
        let items = Vec::from_iter((0..self.0.u8(2..24)).map(|_| item(self)));
        format!("{{ {} }}", items.join(", "))
    }

    fn verdict(&mut self) -> &'static str {
        self.pick(&["accept", "accept", "drop", "drop", "return"])
    }

    fn condition(&mut self, family: Family) -> String {
        let ip = ["ip", "ip6"][family as usize];
        let address = format!("{ip} {}", self.pick(&["saddr", "daddr"]));
        let port = self.pick(&["sport", "dport"]);
        let side = self.pick(&["iifname", "oifname"]);
        let not = self.pick(&["", "", "!="]);
        let name = |dice: &mut Self| format!("{:?}", dice.pick(&NAMES));
        match self.0.u8(..13) {
            0 | 1 => format!("{address} {not} {}", self.addresses(family)),
            2 | 3 => format!("{address} {not} {}", self.list(|it| it.addresses(family))),
            4 => format!("th {port} {not} {}", self.pick(&PORTS)),
            5 => format!("th {port} {not} {{ 1-22, {} }}", self.pick(&PORTS[3..])),
            6 => format!(
                "{side} {not} {:?}",
                self.pick(&["lan*", "wan*", "dmz", "lan1"])
            ),
            7 => format!("{side} {not} {{ {}, {} }}", name(self), name(self)),
            8 | 9 => {
                let [one, other] = [0, 1].map(|_| self.addresses(family));
                format!("{address} . th {port} {{ {one} . 0-22, {other} . 23-256 }}")
            }
            10 => {
                let [one, other] = [0, 1].map(|_| self.addresses(family));
                format!("{side} . {address} {{ \"lan0\" . {one}, \"wan1\" . {other} }}")
            }
            11 => format!("iifgroup {not} 1"),
            // No range stands for this.
            _ => format!("th {port} & 1 == 1"),
        }
    }

    fn rule(&mut self, family: Family, may_jump: bool) -> String {
        let protocol = self.pick(&[
            "",
            "",
            "meta l4proto udp",
            "meta l4proto tcp",
            "meta l4proto { 6, 17, 47 }",
            "tcp flags & (syn | ack) == syn",
        ]);
        let conditions = Vec::from_iter((0..self.0.u8(1..3)).map(|_| self.condition(family)));
        let end = match self.0.u8(..24) {
            0 => "log".to_owned(),
            1 => "ct state established accept".to_owned(),
            2..6 if may_jump => "jump other".to_owned(),
            6..9 => {
                let [one, other] = [0, 1].map(|_| self.verdict());
                format!("th dport vmap {{ 22 : {one}, 255-1000 : {other} }}")
            }
            _ => self.verdict().to_owned(),
        };
        format!("{protocol} {} {end}\n", conditions.join(" "))
    }

    fn rule_set(&mut self, family: Family) -> String {
        let mut rules =
            |may_jump| String::from_iter((0..self.0.u8(1..7)).map(|_| self.rule(family, may_jump)));
        let (other, first) = (rules(false), rules(true));
        let policy = self.pick(&["accept", "accept", "drop"]);
        let nat = match self.0.u8(..5) {
            0 => format!("{} masquerade", self.condition(family)),
            _ => String::new(),
        };
        format!(
            "flush ruleset
            table inet t {{
                chain other {{\n{other}}}
                chain first {{ type filter hook forward priority 0; policy {policy};\n{first}}}
                chain hide {{ type nat hook postrouting priority 100;\n{nat}\n}}
            }}"
        )
    }

    fn packet(&mut self, family: Family, interfaces: &[Interface]) -> (Known, Key) {
        let (ingress, egress) = (self.pick(interfaces), self.pick(interfaces));
        let (mut known, mut key) = (
            regular(Known::pair(family, ingress, egress)),
            Key::default(),
        );
        (key.0[Key::INGRESS], key.0[Key::EGRESS]) = (ingress.index, egress.index);
        let nudge =
            |dice: &mut Self, value: u128| value.wrapping_add_signed(dice.pick(&[-1, 0, 0, 1]));
        for (field, word) in [
            (Field::Source, Key::SOURCE),
            (Field::Destination, Key::DESTINATION),
            (Field::Protocol, Key::PROTOCOL),
            (Field::SourcePort, Key::SOURCE_PORT),
            (Field::DestinationPort, Key::DESTINATION_PORT),
        ] {
            let value = match field {
                Field::Source | Field::Destination => self.address(family),
                Field::Protocol => self.pick(&[6, 6, 6, 17, 17, 17, 47]),
                _ => self.pick(&PORTS).into(),
            };
            let value = nudge(self, value) & field.span(family).last;
            known.fields[field] = Span::only(value);
            let words = field.size(family).div_ceil(4);
            (0..words).for_each(|at| key.0[word + at] = (value >> (32 * (words - 1 - at))) as u32);
        }
        let set = self.pick(&[0x02, 0x12, 0x10, 0x18, 0x04, 0xC2]);
        (known.tcp_flags, key.0[Key::TCP_FLAGS]) = (TcpFlags { mask: 0xFF, set }, set.into());
        (known, key)
    }
}

#[test]
fn it_agrees_with_the_evaluator() -> Result<()> {
    require!("nft");
    let node = new_lab()?.router("router")?;
    let interfaces = Vec::from_iter((2..).step_by(3).zip(NAMES).map(|(index, name)| Interface {
        group: Some(u32::from(name == "lan2")),
        ..Interface::ethernet(index, name)
    }));
    let (mut seen, mut lost) = ([0; 3], [0; 2]);
    for seed in 0..60 {
        let (mut dice, family) = (Dice(Rng::with_seed(seed)), Family::BOTH[seed as usize % 2]);
        let script = dice.rule_set(family);
        Firewall::nft(&node, &script)?;
        let rules = node.run(|| Ok(fastpath::read_rule_set()?))?;
        let compile = |bytes, turns: usize| {
            let turns = Cell::new(turns);
            let may_go_on = &|| turns.replace(turns.get().saturating_sub(1)) > 0;
            Classifier::compile(&rules, family, &interfaces, Budget { bytes, may_go_on })
        };
        let classifier = compile(usize::MAX, usize::MAX);
        let curtailed = [compile(1024, usize::MAX), compile(usize::MAX, 40)];
        ensure!(curtailed[0].bytes().len() < 3072, "seed {seed}");
        for _ in 0..1500 {
            let (known, mut key) = dice.packet(family, &interfaces);
            let (class, judgement) = (classifier.classify(&key), rules.judge(&known));
            let pair = classifier.pair(known.ingress.index, known.egress.index);
            let coverage = pair.map(|pair| pair.coverage);
            let agrees = match (class, &judgement) {
                (Class::Accept, Judgement::Accept { .. }) | (Class::Drop, Judgement::Drop(_)) => {
                    true
                }
                (Class::Unknown, Judgement::Unknown(_)) => coverage > Some(Coverage::Whole),
                // Only one packet's own bits settle such a match.
                (Class::Unknown, _) => script.contains("& 1 =="),
                _ => false,
            };
            ensure!(
                agrees,
                "seed {seed}: {class:?}, not {judgement:?}, for {known:x?}\n{script}"
            );
            seen[class as usize] += 1;
            for (classifier, lost) in curtailed.iter().zip(&mut lost) {
                if classifier.classify(&key) != class {
                    let pair = classifier.pair(known.ingress.index, known.egress.index);
                    assert_eq!(classifier.classify(&key), Class::Unknown, "seed {seed}");
                    assert!(
                        pair.is_some_and(|it| !it.obstacles.is_empty()),
                        "seed {seed}"
                    );
                    *lost += 1;
                }
            }

            key.0[Key::PROTOCOL] = Key::IRREGULAR;
            let is_plain = coverage == Some(Coverage::Plain);
            assert_eq!(
                classifier.classify(&key) != Class::Unknown,
                is_plain,
                "seed {seed}"
            );
        }
    }
    ensure!(seen.iter().all(|&count| count > 4000), "{seen:?}");
    ensure!(lost.iter().all(|&count| count > 1000), "{lost:?}");
    Ok(())
}
