//! A rule as it is evaluated, with no registers and for one family.

use linux::Family;

use crate::bits::ones;
use crate::judgement::Cause;
use crate::known::{Field, Span};
use crate::value::{Prefix, Side, Source, Value};

/// A chain's position in its program.
pub type ChainId = usize;

#[derive(Debug, PartialEq, Eq)]
pub struct Rule {
    /// `None` if it stands for something about its chain.
    pub handle: Option<u64>,
    pub steps: Box<[Step]>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Goes to the next rule unless the test holds.
    Match(Test),
    /// Drops unless the test holds, as iptables' matches do with a header that is cut short.
    Demand(Test),
    Lookup(Box<Lookup>),
    SetMark(Box<Marking>),
    SetConntrackMark(Box<Marking>),
    Notrack,
    /// A packet that gets here has to go through Linux.
    Stop(Cause),
    Verdict(Verdict),
}

/// The new mark is `(old & keep) ^ xor`.
#[derive(Debug, PartialEq, Eq)]
pub struct Marking {
    pub keep: u128,
    pub xor: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Accept,
    Drop,
    /// Goes on with the rest of the rule.
    Continue,
    /// Goes to the next rule.
    Break,
    Return,
    Jump(ChainId),
    Goto(ChainId),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Lookup {
    /// The set's position in its program.
    pub set: usize,
    pub key: Vec<(Value, Option<Prefix>)>,
    pub inverted: bool,
    /// Whether the element's data is used.
    pub maps: bool,
}

/// A question with no side effect.
#[derive(Debug, PartialEq, Eq)]
pub enum Test {
    Field(Field, Span),
    Value(Box<Value>, Span),
    /// The transport header is there, and has this many bytes.
    Transport(usize),
    /// Linux has found the way through IPv6's extension headers.
    Parsed,
    /// The hook knows this interface.
    Interface(Side),
    /// The packet has a conntrack entry.
    Tracked,
    /// It is never certain.
    Unknown(Cause),
    Not(Box<Test>),
    All(Vec<Test>),
    Any(Vec<Test>),
}

impl Test {
    pub const ALWAYS: Self = Self::All(Vec::new());
    pub const NEVER: Self = Self::Any(Vec::new());

    pub fn reads(what: &'static str) -> Self {
        Self::Unknown(Cause::Reads(what))
    }

    pub fn field(field: Field, span: Span) -> Self {
        match span.first <= span.last {
            true => Self::Field(field, span),
            false => Self::NEVER,
        }
    }

    pub fn within(value: Value, span: Span, family: Family) -> Self {
        if span.first > span.last {
            return Self::NEVER;
        }
        if let Some(constant) = value.constant() {
            return Self::NEVER.inverted_if(span.covers(Span::only(constant)));
        }
        match value.prefix(family) {
            Some(prefix) => {
                (prefix.values(span)).map_or(Self::NEVER, |it| Self::Field(prefix.field, it))
            }
            None => Self::Value(Box::new(value), span),
        }
    }

    /// nft merges the comparisons of neighbouring fields into one, which this takes apart.
    pub fn equals(value: Value, wanted: u128, family: Family) -> Self {
        if let Source::Header(header, offset) = value.source
            && value.operations.is_empty()
            && let Some(edge) = (header.fields(family).iter())
                .flat_map(|&(at, field)| [at, at + field.size(family)])
                .find(|&edge| offset < edge && edge < offset + value.size)
        {
            let (head, tail) = (edge - offset, offset + value.size - edge);
            return Self::All(vec![
                Self::equals(value.clone().part(0, head), wanted >> (8 * tail), family),
                Self::equals(value.part(head, tail), wanted & ones(tail), family),
            ]);
        }
        Self::within(value, Span::only(wanted), family)
    }

    pub fn inverted_if(self, invert: bool) -> Self {
        match self {
            _ if !invert => self,
            _ if self == Self::ALWAYS => Self::NEVER,
            _ if self == Self::NEVER => Self::ALWAYS,
            Self::Not(test) => *test,
            _ => Self::Not(Box::new(self)),
        }
    }
}
