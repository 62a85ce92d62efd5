//! Which interfaces, and which values of a field, no rule can tell apart. What is alike is judged once.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::ControlFlow;

use crate::bits::{Bits, Truth};
use crate::judge::property_of;
use crate::known::{Field, Interface, Span};
use crate::program::Program;
use crate::rule::{Lookup, Step, Test};
use crate::value::{Header, Property, Source, Value};
use linux::Family;

/// One way in which the rules read a packet.
enum Reading<'a> {
    Range(Field, Span),
    Comparison(&'a Value, Span),
    /// One part of a key.
    Key(&'a Lookup, usize),
    /// The value itself goes into a mark.
    Copy(&'a Value),
}

impl<'a> Reading<'a> {
    fn value(&self) -> Option<&'a Value> {
        match *self {
            Self::Range(..) => None,
            Self::Comparison(value, _) | Self::Copy(value) => Some(value),
            Self::Key(lookup, part) => Some(&lookup.key[part].0),
        }
    }
}

/// The flags that have a bearing on a value.
fn tcp_flags_of(value: Option<&Value>) -> u8 {
    const OFFSET: usize = 13;
    let Some(
        value @ &Value {
            source: Source::Header(Header::Transport, first),
            ..
        },
    ) = value
    else {
        return 0;
    };
    let end = first + value.source_size;
    let matters = |&flag: &u8| {
        let open = u128::from(flag) << (8 * (end - 1 - OFFSET));
        value.apply(Bits { set: 0, open }).open != 0
    };
    let flags = (0..8)
        .map(|bit| 1 << bit)
        .filter(|_| (first..end).contains(&OFFSET));
    flags.filter(matters).sum()
}

fn readings(program: &Program) -> Vec<Reading<'_>> {
    let mut found = Vec::new();
    let mut tests = Vec::from_iter(program.translations.iter().map(|it| &it.replies));
    let rules = program.chains.iter().flat_map(|chain| &chain.rules);
    for step in rules.flat_map(|rule| &rule.steps) {
        match step {
            Step::Match(test) | Step::Demand(test) => tests.push(test),
            Step::Lookup(it) => found.extend((0..it.key.len()).map(|part| Reading::Key(it, part))),
            Step::SetMark(it) | Step::SetConntrackMark(it) => found.push(Reading::Copy(&it.xor)),
            Step::Notrack | Step::Stop(_) | Step::Verdict(_) => {}
        }
    }
    while let Some(test) = tests.pop() {
        match test {
            Test::Field(field, span) => found.push(Reading::Range(*field, *span)),
            Test::Value(value, span) => found.push(Reading::Comparison(value, *span)),
            Test::Not(test) => tests.push(test),
            Test::All(more) | Test::Any(more) => tests.extend(more),
            Test::Transport(_) | Test::Parsed | Test::Interface(_) => {}
            Test::Tracked | Test::Unknown(_) => {}
        }
    }
    found
}

/// Stands for a collection of facts: the sum of their hashes. It has 128 bits and a random key, so that two
/// collections share one neither by chance nor by design.
type Kind = u128;

#[derive(Default)]
struct Facts([RandomState; 2]);

impl Facts {
    fn hash(&self, fact: impl Hash) -> Kind {
        let [high, low] = self.0.each_ref().map(|key| key.hash_one(&fact));
        u128::from(high) << 64 | u128::from(low)
    }

    /// Visits the elements whose `part` overlaps `span`, with that part and the hash of all else about them.
    fn of_elements(
        &self,
        program: &Program,
        (number, lookup, part): (usize, &Lookup, usize),
        span: Span,
        mut visit: impl FnMut(Span, Kind),
    ) {
        let mut key = vec![Span::new(0, u128::MAX); lookup.key.len()];
        key[part] = span;
        let mut by_entry = HashMap::new();
        program.sets[lookup.set].search(&key, Span::overlaps, &mut 0, |spans, entry| {
            let hash = || self.hash((number, &spans[..part], &spans[part + 1..], entry));
            let fact = match spans {
                [_] => *by_entry.entry(entry).or_insert_with(hash),
                _ => hash(),
            };
            visit(spans[part], fact);
            ControlFlow::Continue(())
        });
    }
}

/// In the order of their first members.
pub fn groups(program: &Program, interfaces: &[Interface]) -> Vec<Vec<Interface>> {
    let facts = Facts::default();
    let mut kinds: Vec<Kind> = vec![0; interfaces.len()];
    for (number, reading) in readings(program).into_iter().enumerate() {
        let Some(value) = reading.value() else {
            continue;
        };
        let property = match value.source {
            Source::Interface(_, property) => property,
            Source::ReverseInterface { .. } => Property::Index,
            _ => continue,
        };
        for (interface, kind) in interfaces.iter().zip(&mut kinds) {
            let mut add = |fact| *kind = kind.wrapping_add(fact);
            let read = property_of(interface, property).map(|it| value.apply(Bits::exactly(it)));
            match (&reading, read) {
                (&Reading::Comparison(_, span), Some(bits)) if bits.within(span) == Truth::No => {}
                (Reading::Comparison(..), Some(_)) => add(facts.hash(number)),
                (&Reading::Key(lookup, part), Some(bits)) => {
                    facts.of_elements(program, (number, lookup, part), bits.span(), |_, it| {
                        add(it)
                    })
                }
                (_, read) => add(facts.hash((number, read.map(|bits| bits.set)))),
            }
        }
    }
    let (mut groups, mut places) = (Vec::<Vec<_>>::new(), HashMap::new());
    for (&interface, kind) in interfaces.iter().zip(kinds) {
        let kind = (kind, interface.vrf, interface.routing);
        let place = *places.entry(kind).or_insert(groups.len());
        groups.resize(groups.len().max(place + 1), Vec::new());
        groups[place].push(interface);
    }
    groups
}

/// The first value of each range over which nothing changes, and its kind. Empty if that cannot be said.
type Ranges = Vec<(u128, Kind)>;

/// Replies are judged too, so a field is read wherever its opposite is.
pub struct Likeness<'a> {
    program: &'a Program,
    family: Family,
    addresses: OnceCell<Ranges>,
    ports: OnceCell<Ranges>,
    /// Those that some rule reads.
    pub tcp_flags: u8,
}

impl<'a> Likeness<'a> {
    pub fn new(program: &'a Program, family: Family) -> Self {
        Self {
            program,
            family,
            addresses: OnceCell::new(),
            ports: OnceCell::new(),
            tcp_flags: (readings(program).iter()).fold(0, |all, it| all | tcp_flags_of(it.value())),
        }
    }

    /// `None` unless all the values are of one kind.
    pub fn kind(&self, field: Field, span: Span) -> Option<Kind> {
        let ranges = match field {
            Field::Source | Field::Destination => &self.addresses,
            Field::SourcePort | Field::DestinationPort => &self.ports,
            Field::Protocol => return None,
        };
        let ranges = ranges.get_or_init(|| self.ranges(field).unwrap_or_default());
        let next = ranges.partition_point(|it| it.0 <= span.first);
        let is_within = ranges.get(next).is_none_or(|it| it.0 > span.last);
        is_within.then_some(ranges.get(next.checked_sub(1)?)?.1)
    }

    fn ranges(&self, field: Field) -> Option<Ranges> {
        let (facts, fields) = (Facts::default(), [field, field.opposite()]);
        // Where each fact begins to hold, and where it ends.
        let mut edges = vec![(0, 0)];
        let mut add = |span: Span, fact: Kind| {
            edges.push((span.first, fact));
            edges.extend((span.last.checked_add(1)).map(|end| (end, fact.wrapping_neg())));
        };
        let (mut spans, mut keys) = (BTreeSet::new(), HashSet::new());
        for (number, reading) in readings(self.program).into_iter().enumerate() {
            let value = match reading {
                Reading::Range(read, span) => {
                    if fields.contains(&read) && spans.insert(span) {
                        add(span, facts.hash(number));
                    }
                    continue;
                }
                Reading::Comparison(value, _) | Reading::Copy(value) => value,
                Reading::Key(lookup, part) => match &lookup.key[part] {
                    (value, None) => value,
                    (_, Some(prefix)) => {
                        // What it makes of the highest value shows which bits a prefix keeps.
                        let all = prefix.of(field.span(self.family));
                        if fields.contains(&prefix.field) && keys.insert((lookup.set, part, all)) {
                            let key = (number, lookup, part);
                            facts.of_elements(self.program, key, all, |span, fact| {
                                prefix.values(span).into_iter().for_each(|it| add(it, fact))
                            });
                        }
                        continue;
                    }
                },
            };
            if fields.iter().any(|&field| self.takes_bits_of(value, field)) {
                return None;
            }
        }
        edges.sort_unstable_by_key(|edge| edge.0);
        let mut kind: Kind = 0;
        let ranges = edges.chunk_by(|a, b| a.0 == b.0).map(|edges| {
            kind = edges.iter().fold(kind, |sum, it| sum.wrapping_add(it.1));
            (edges[0].0, kind)
        });
        Some(ranges.collect())
    }

    fn takes_bits_of(&self, value: &Value, field: Field) -> bool {
        let overlaps = |header: Header, offset: usize| {
            header.fields(self.family).iter().any(|&(start, it)| {
                let end = start + field.size(self.family);
                it == field && offset < end && start < offset + value.source_size
            })
        };
        match value.source {
            Source::Field(read) => read == field,
            Source::Header(header, offset) => overlaps(header, offset),
            _ => false,
        }
    }
}
