//! Answers the questions of rules, and notes why an answer is uncertain.

use std::ops::ControlFlow;

use super::doubt::{Doubt, Why};
use super::packet::{NOT_PLAIN, OTHER_PROTOCOL, Packet, State};
use crate::bits::{Bits, Truth, number};
use crate::judgement::Cause;
use crate::known::{Field, Span, TCP, UDP};
use crate::program::{At, Program};
use crate::rule::{Lookup, Test};
use crate::set::{Data, Entry};
use crate::value::{Source, Value};

/// A key has at most 64 bytes, and each part takes 4 or more.
const KEY_PARTS: usize = 16;

pub struct Matcher<'a> {
    pub program: &'a Program,
    pub packet: Packet<'a>,
    /// The rule in hand.
    pub at: At,
    /// What its last map gave, if that is certain.
    mapped: Option<&'a [u8]>,
    pub doubts: Vec<Doubt<'a>>,
    /// Rules and elements looked at.
    pub work: usize,
}

/// What a look-up may find.
pub struct Found<'a> {
    pub entries: Vec<&'a Entry>,
    pub may_miss: bool,
}

impl<'a> Matcher<'a> {
    pub fn new(program: &'a Program, packet: Packet<'a>) -> Self {
        Self {
            program,
            packet,
            at: At {
                chain: 0,
                handle: None,
            },
            mapped: None,
            doubts: Vec::new(),
            work: 0,
        }
    }

    fn note(&mut self, why: Why<'a>) {
        self.doubts.push(Doubt { at: self.at, why });
    }

    pub fn doubt(&mut self, cause: Cause) {
        self.note(Why::Open(cause));
    }

    #[inline]
    pub fn test(&mut self, test: &Test, state: &State) -> Truth {
        match *test {
            Test::Field(field, span) => self.field(field, span),
            _ => self.other_test(test, state),
        }
    }

    #[inline]
    fn field(&mut self, field: Field, span: Span) -> Truth {
        let truth = Truth::within(self.packet.field(field), span);
        if truth == Truth::Maybe {
            let blur = self.packet.blur(field);
            self.note(blur.map_or(Why::Straddles(field, span), Why::Open));
        }
        truth
    }

    fn other_test(&mut self, test: &Test, state: &State) -> Truth {
        let (truth, cause) = match test {
            Test::Field(field, span) => return self.field(*field, *span),
            Test::Not(test) => return !self.test(test, state),
            Test::All(tests) => return self.until(Truth::No, tests, state),
            Test::Any(tests) => return self.until(Truth::Yes, tests, state),
            Test::Interface(side) => return self.packet.has_interface(*side).into(),
            Test::Value(value, span) => match self.value(value, state).within(*span) {
                Truth::Maybe => (Truth::Maybe, self.packet.why_open(value.source)),
                truth => return truth,
            },
            Test::Transport(len) if *len <= self.packet.transport_len() => return Truth::Yes,
            Test::Transport(_) if !self.packet.known.plain => (Truth::Maybe, NOT_PLAIN),
            Test::Transport(_) if self.packet.transport_len() > 0 => {
                (Truth::Maybe, Cause::Reads("the packet's contents"))
            }
            Test::Transport(_) => {
                for protocol in [TCP, UDP] {
                    self.field(Field::Protocol, Span::only(protocol));
                }
                (Truth::Maybe, OTHER_PROTOCOL)
            }
            Test::Parsed if self.packet.known.plain => return Truth::Yes,
            Test::Parsed => (Truth::Maybe, NOT_PLAIN),
            Test::Tracked => (self.packet.is_tracked(*state), Cause::Conntrack),
            Test::Unknown(cause) => (Truth::Maybe, cause.clone()),
        };
        if truth == Truth::Maybe {
            self.doubt(cause);
        }
        truth
    }

    /// Runs tests until one gives the answer that decides, and makes the doubts before it moot.
    fn until(&mut self, deciding: Truth, tests: &[Test], state: &State) -> Truth {
        let (doubts, mut truth) = (self.doubts.len(), !deciding);
        self.work += tests.len();
        for test in tests {
            match self.test(test, state) {
                Truth::Maybe => truth = Truth::Maybe,
                answer if answer == deciding => {
                    self.doubts.truncate(doubts);
                    return deciding;
                }
                _ => {}
            }
        }
        truth
    }

    pub fn value(&self, value: &Value, state: &State) -> Bits {
        let size = value.source_size;
        value.apply(match value.source {
            Source::Mapped(offset) => (self.mapped.and_then(|it| it.get(offset..offset + size)))
                .map_or(Bits::unknown(size), |bytes| Bits::exactly(number(bytes))),
            source => self.packet.read(source, size, *state),
        })
    }

    pub fn look_up(&mut self, lookup: &'a Lookup, state: &State) -> Found<'a> {
        let set = &self.program.sets[lookup.set];
        let mut key = [Span::only(0u8); KEY_PARTS];
        for (span, (value, prefix)) in key.iter_mut().zip(&lookup.key) {
            *span = match prefix {
                Some(prefix) => prefix.of(self.packet.field(prefix.field)),
                None => self.value(value, state).span(),
            };
        }
        let key = &key[..lookup.key.len().min(KEY_PARTS)];

        let (mut hits, mut covered) = (std::collections::BTreeSet::new(), false);
        let covers = |spans: &[Span], entry: usize| {
            !set.entries[entry].expires && spans.iter().zip(key).all(|(it, key)| it.covers(*key))
        };
        set.search(key, Span::overlaps, &mut self.work, |spans, entry| {
            covered |= covers(spans, entry);
            hits.insert(entry);
            match hits.len() == set.entries.len() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        if !set.disjoint && !covered && !hits.is_empty() {
            set.search(key, Span::covers, &mut self.work, |spans, entry| {
                covered |= covers(spans, entry);
                ControlFlow::Continue(())
            });
        }
        hits.extend(set.catch_all.filter(|_| !covered));
        covered |= set.catch_all.is_some_and(|it| !set.entries[it].expires);
        let found = Found {
            entries: hits.into_iter().map(|it| &set.entries[it]).collect(),
            may_miss: !covered,
        };

        if found.entries.len() + usize::from(found.may_miss) > 1 {
            self.doubt_key(lookup, key);
            if found.entries.iter().any(|entry| entry.expires) {
                self.doubt(Cause::Reads("an element of a set that expires"));
            }
        }
        if lookup.maps {
            self.mapped = match found.entries[..] {
                [
                    Entry {
                        data: Data::Bytes(bytes),
                        ..
                    },
                ] => Some(bytes),
                _ => None,
            };
        }
        found
    }

    fn doubt_key(&mut self, lookup: &'a Lookup, key: &[Span]) {
        let mut narrowable = vec![false; key.len()];
        for (part, ((value, prefix), span)) in lookup.key.iter().zip(key).enumerate() {
            if span.first != span.last {
                match prefix.map(|prefix| self.packet.blur(prefix.field)) {
                    Some(None) => narrowable[part] = true,
                    Some(Some(cause)) => self.doubt(cause),
                    None => self.doubt(self.packet.why_open(value.source)),
                }
            }
        }
        if narrowable.contains(&true) {
            self.note(Why::Finds(lookup, key.to_vec(), narrowable));
        }
    }
}
