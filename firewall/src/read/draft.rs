//! A rule while it is compiled.

use linux::Family;

use crate::bits::{host, ones};
use crate::judgement::Cause;
use crate::known::{Field, Span};
use crate::rule::{Marking, Step, Test};
use crate::value::{Source, Tracked, Value};

pub struct Draft {
    pub family: Family,
    pub steps: Vec<Step>,
    /// See [`Translation`](crate::program::Translation).
    pub translations: Vec<(Field, Test)>,
    pub stateful: bool,
    pub reads_reverse_path: bool,
    pub reads_connection_mark: bool,
}

impl Draft {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            steps: Vec::new(),
            translations: Vec::new(),
            stateful: false,
            reads_reverse_path: false,
            reads_connection_mark: false,
        }
    }

    /// No packet gets past the steps so far.
    pub fn is_dead(&self) -> bool {
        self.steps.last() == Some(&Step::Match(Test::NEVER))
    }

    pub fn require(&mut self, test: Test) {
        match test {
            _ if self.is_dead() => {}
            Test::All(tests) => tests.into_iter().for_each(|test| self.require(test)),
            test => self.steps.push(Step::Match(test)),
        }
    }

    pub fn acts(&mut self, how: &'static str) {
        self.steps.push(Step::Stop(Cause::Acts(how)));
    }

    pub fn not_understood(&mut self, name: &[u8]) {
        let name = String::from_utf8_lossy(name).into();
        self.stateful = true;
        self.steps.push(Step::Stop(Cause::NotUnderstood(name)));
    }

    /// For what works on the connection in a way that is never known.
    pub fn needs_conntrack(&mut self) {
        self.stateful = true;
        self.require(Test::Unknown(Cause::Conntrack));
    }

    pub fn conntrack(&mut self, part: Tracked) -> Value {
        self.stateful = true;
        self.reads_connection_mark |= part == Tracked::Mark;
        let size = match part {
            Tracked::State | Tracked::Status | Tracked::Mark => 4,
            Tracked::Direction => 1,
            Tracked::Tuple(_, field) => field.size(self.family),
        };
        Value::new(Source::Conntrack(part), size)
    }

    pub fn reverse_path(&mut self, strict: bool, marked: bool) -> Value {
        self.reads_reverse_path = true;
        Value::new(Source::ReversePath { strict, marked }, 1)
    }

    pub fn equals(&self, value: Value, wanted: u128) -> Test {
        Test::equals(value, wanted, self.family)
    }

    /// Whether some of these bits are set in a number of 32 bits.
    pub fn any_of(&self, value: Value, bits: u32) -> Test {
        (self.equals(value.masked(host(bits), 0), 0)).inverted_if(true)
    }

    pub fn set_mark(&mut self, keep: u32, xor: Value) {
        let keep = host(keep);
        (self.steps).push(Step::SetMark(Box::new(Marking { keep, xor })));
    }

    pub fn set_conntrack_mark(&mut self, keep: u32, xor: Value) {
        let keep = host(keep);
        // It is harmless only while the mark is what it would set.
        (self.stateful, self.reads_connection_mark) = (true, true);
        (self.steps).push(Step::SetConntrackMark(Box::new(Marking { keep, xor })));
    }

    /// A statement that gives `field` an address of these ranges, or any address.
    pub fn translate(&mut self, field: Field, addresses: Option<Vec<Span>>) {
        let any = vec![Span::new(0, ones(field.size(self.family)))];
        let mut replies: Vec<_> = (addresses.unwrap_or(any).into_iter())
            .map(|span| Test::field(field.opposite(), span))
            .collect();
        if field == Field::Destination {
            // Any router on the way may send an error that quotes the translated packet.
            let icmp: u8 = if self.family == Family::V4 { 1 } else { 58 };
            replies.push(Test::Field(Field::Protocol, Span::only(icmp)));
        }
        (self.translations).push((field.opposite(), Test::Any(replies)));
        self.translate_locally();
    }

    /// A statement that translates to an address of the router's own, which transit does not have.
    pub fn translate_locally(&mut self) {
        self.stateful = true;
        self.steps.push(Step::Stop(Cause::Translation));
    }
}
