//! A set or map, indexed for keys of which each part is a range.

use std::ops::{ControlFlow, Range};

use crate::known::Span;
use crate::rule::Verdict;

const LEAF_LEN: usize = 8;

/// What a look-up finds. Elements that find the same share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry<V = Verdict> {
    pub data: Data<V>,
    /// The element may be gone, with no new generation.
    pub expires: bool,
    /// The element has a limit, a quota or the like.
    pub acts: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Data<V = Verdict> {
    None,
    Bytes(Box<[u8]>),
    Verdict(V),
}

/// Each element is a box with one range for each part of the key. They are ordered as a k-d tree,
/// whose nodes hold the box round their elements.
#[derive(Debug, PartialEq, Eq)]
pub struct Set {
    pub entries: Vec<Entry>,
    pub catch_all: Option<usize>,
    /// No key is in two elements.
    pub disjoint: bool,
    parts: usize,
    boxes: Vec<Span>,
    entry_of: Vec<usize>,
    /// Node `n` has the children `2n` and `2n + 1`, with half of its elements each.
    nodes: Vec<Span>,
}

impl Set {
    /// `boxes` has `parts` ranges for each item of `entry_of`, which is a position in `entries`.
    pub fn new(parts: usize, boxes: &[Span], entry_of: &[usize], entries: Vec<Entry>) -> Self {
        let mut elements: Vec<_> = (boxes.chunks_exact(parts))
            .zip(entry_of.iter().copied())
            .collect();
        let leaves = elements.len().div_ceil(LEAF_LEN).next_power_of_two();
        let mut nodes = vec![Span::only(0u8); 2 * leaves * parts];
        arrange(&mut elements, 1, 0, &mut nodes);
        Self {
            entries,
            catch_all: None,
            disjoint: false,
            parts,
            boxes: elements.iter().flat_map(|it| it.0).copied().collect(),
            entry_of: elements.iter().map(|it| it.1).collect(),
            nodes,
        }
    }

    /// Visits the elements each of whose ranges `fits` that of the key, which must also hold for
    /// any range round it. Adds the boxes that it looked at to `work`.
    pub fn search(
        &self,
        key: &[Span],
        fits: impl Fn(Span, Span) -> bool,
        work: &mut usize,
        mut visit: impl FnMut(&[Span], usize) -> ControlFlow<()>,
    ) {
        let mut fits = |spans: &[Span]| {
            *work += 1;
            spans.iter().zip(key).all(|(&span, &key)| fits(span, key))
        };
        let _ = self.descend(1, 0..self.entry_of.len(), &mut fits, &mut visit);
    }

    fn descend(
        &self,
        node: usize,
        elements: Range<usize>,
        fits: &mut impl FnMut(&[Span]) -> bool,
        visit: &mut impl FnMut(&[Span], usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        if !fits(&self.nodes[node * self.parts..][..self.parts]) {
            return ControlFlow::Continue(());
        }
        if elements.len() > LEAF_LEN {
            let middle = elements.start + elements.len() / 2;
            self.descend(2 * node, elements.start..middle, fits, visit)?;
            return self.descend(2 * node + 1, middle..elements.end, fits, visit);
        }
        for element in elements {
            let spans = &self.boxes[element * self.parts..][..self.parts];
            if fits(spans) {
                visit(spans, self.entry_of[element])?;
            }
        }
        ControlFlow::Continue(())
    }
}

/// Orders the elements of a node, splitting them by part `turn` or the next one that differs.
fn arrange(elements: &mut [(&[Span], usize)], node: usize, turn: usize, nodes: &mut [Span]) {
    let Some(&(sample, _)) = elements.first() else {
        return;
    };
    let parts = sample.len();
    for part in 0..parts {
        let spans = elements.iter().map(|it| it.0[part]);
        nodes[node * parts + part] = spans.fold(sample[part], Span::hull);
    }
    if elements.len() > LEAF_LEN {
        let part = ((turn..turn + parts).map(|part| part % parts))
            .find(|&part| elements.iter().any(|it| it.0[part] != sample[part]))
            .unwrap_or(0);
        let middle = elements.len() / 2;
        elements.select_nth_unstable_by_key(middle, |it| (it.0[part], it.0));
        let (low, high) = elements.split_at_mut(middle);
        arrange(low, 2 * node, part + 1, nodes);
        arrange(high, 2 * node + 1, part + 1, nodes);
    }
}
