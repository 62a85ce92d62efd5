//! What made a walk go more than one way, and where to cut the packets so that it would not.

use std::ops::ControlFlow;

use crate::judgement::Cause;
use crate::known::{Field, Fields, Span};
use crate::limits;
use crate::program::{At, Program};
use crate::rule::Lookup;

pub struct Doubt<'a> {
    pub at: At,
    pub why: Why<'a>,
}

pub enum Why<'a> {
    /// The field lies partly in this range.
    Straddles(Field, Span),
    /// This key finds different things. The flags tell which parts a cut can narrow.
    Finds(&'a Lookup, Vec<Span>, Vec<bool>),
    /// No cut helps.
    Open(Cause),
}

impl Doubt<'_> {
    /// The fields that may be worth cutting.
    pub fn fields(&self) -> Vec<Field> {
        match &self.why {
            Why::Straddles(field, _) => vec![*field],
            Why::Finds(lookup, _, narrowable) => (lookup.key.iter().zip(narrowable))
                .filter_map(|((_, prefix), &narrowable)| prefix.filter(|_| narrowable))
                .map(|prefix| prefix.field)
                .collect(),
            Why::Open(_) => Vec::new(),
        }
    }

    pub fn cause(&self) -> Option<&Cause> {
        match &self.why {
            Why::Open(cause) => Some(cause),
            _ => None,
        }
    }
}

/// The first field that `allowed` lets cut and some doubt cuts, with the cuts of all the doubts.
pub fn cuts(
    program: &Program,
    doubts: &[Doubt<'_>],
    fields: &Fields,
    allowed: impl Fn(Field) -> bool,
) -> Option<(Field, Vec<u128>, At)> {
    let mut tried = [false; Field::ALL.len()];
    for doubt in doubts {
        for field in doubt.fields() {
            if allowed(field) && !std::mem::replace(&mut tried[field as usize], true) {
                let cuts = cuts_of(program, doubts, field, fields[field]);
                if !cuts.is_empty() {
                    return Some((field, cuts, doubt.at));
                }
            }
        }
    }
    None
}

fn cuts_of(program: &Program, doubts: &[Doubt<'_>], field: Field, range: Span) -> Vec<u128> {
    let (mut cuts, mut work) = (Vec::new(), 0);
    let mut cut_round = |span: Span| {
        let edges = [Some(span.first), span.last.checked_add(1)];
        let inside = |edge: &u128| range.first < *edge && *edge <= range.last;
        cuts.extend(edges.into_iter().flatten().filter(inside));
    };
    for doubt in doubts {
        match &doubt.why {
            Why::Straddles(straddling, span) if *straddling == field => cut_round(*span),
            // Some of the cuts are as sound as all of them.
            Why::Finds(lookup, key, narrowable) if work < limits::STEPS => {
                for (part, (_, prefix)) in lookup.key.iter().enumerate() {
                    let Some(prefix) = prefix.filter(|it| it.field == field && narrowable[part])
                    else {
                        continue;
                    };
                    program.sets[lookup.set].search(key, Span::overlaps, &mut work, |spans, _| {
                        prefix.values(spans[part]).map(&mut cut_round);
                        ControlFlow::Continue(())
                    });
                }
            }
            _ => {}
        }
    }
    cuts.sort_unstable();
    cuts.dedup();
    cuts
}
