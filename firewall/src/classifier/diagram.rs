//! Builds the nodes that [`forward::classifier`] reads. Equal choices are made once.

use std::collections::HashMap;

use bytemuck::Zeroable;
use forward::Class;
use forward::classifier::{FAN_OUT, Link, Node};

/// A table gets a node for about this many ranges.
const RANGES_PER_NODE: usize = 3;

/// Each is given by its first value, and they ascend. Values below the first range count to it.
type Ranges = Vec<(u32, Link)>;

pub struct Diagram {
    pub nodes: Vec<Node>,
    /// For each node, the most nodes that a look-up visits from its table on.
    depths: Vec<usize>,
    made: HashMap<(usize, Ranges), Link>,
    max_bytes: usize,
}

impl Diagram {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            // No link can name the first.
            nodes: vec![Node::zeroed()],
            depths: vec![0],
            made: HashMap::new(),
            max_bytes,
        }
    }

    pub fn is_full(&self) -> bool {
        size_of_val(self.nodes.as_slice()) > self.max_bytes || self.nodes.len() >= Link::NODES
    }

    /// Forgets all but the first nodes.
    pub fn truncate(&mut self, nodes: usize) {
        self.made.retain(|_, link| (link.first() as usize) < nodes);
        self.nodes.truncate(nodes);
        self.depths.truncate(nodes);
    }

    pub fn depth(&self, link: Link) -> usize {
        self.depths[link.first() as usize]
    }

    /// Chooses by one word of the key.
    pub fn branch(&mut self, word: usize, mut ranges: Ranges) -> Link {
        ranges.dedup_by_key(|&mut (_, link)| link);
        match &mut ranges[..] {
            [] => return Class::Unknown.into(),
            [(_, only)] => return *only,
            [(first, _), ..] => *first = 0,
        }
        let choice = (word, ranges);
        if let Some(&link) = self.made.get(&choice) {
            return link;
        }
        let ranges = &choice.1;
        let link = if ranges.len() <= FAN_OUT {
            self.table(word, 0, std::slice::from_ref(ranges))
        } else {
            (self.spread(word, ranges)).unwrap_or_else(|| self.divide(word, ranges))
        };
        self.made.insert(choice, link);
        link
    }

    /// The same for a value of several words, the most significant first. Unknown once the diagram is full.
    pub fn wide_branch(&mut self, word: usize, words: usize, ranges: &[(u128, Link)]) -> Link {
        if self.is_full() {
            return Class::Unknown.into();
        }
        let shift = 32 * (words - 1);
        let (top, rest) = (
            |value: u128| (value >> shift) as u32,
            |value: u128| value & ((1 << shift) - 1),
        );
        let mut by_top: Vec<(u32, Link)> = Vec::new();
        let mut before = None;
        for alike in ranges.chunk_by(|a, b| top(a.0) == top(b.0)) {
            let ((first, _), (_, after)) = (alike[0], alike[alike.len() - 1]);
            by_top.pop_if(|it| it.0 == top(first));
            if alike.len() == 1 && rest(first) == 0 {
                by_top.push((top(first), after));
            } else {
                let below = before.filter(|_| rest(first) != 0).map(|link| (0, link));
                let within = alike.iter().map(|&(first, link)| (rest(first), link));
                let inner = Vec::from_iter(below.into_iter().chain(within));
                by_top.push((top(first), self.wide_branch(word + 1, words - 1, &inner)));
                by_top.extend(top(first).checked_add(1).map(|next| (next, after)));
            }
            before = Some(after);
        }
        self.branch(word, by_top)
    }

    /// A table by the leading bits in which the ranges differ, unless those leave too many ranges together.
    fn spread(&mut self, word: usize, ranges: &[(u32, Link)]) -> Option<Link> {
        let ((_, below), (last, above)) = (ranges[0], ranges[ranges.len() - 1]);
        let wanted = (ranges.len() / RANGES_PER_NODE).next_power_of_two().ilog2();
        let bits = wanted.next_multiple_of(2).min(Link::MAX_BITS);
        let width = (((ranges[1].0 - 1) ^ last).ilog2() + 1).max(bits);
        let (shift, start) = (width - bits, last & u32::MAX.unbounded_shl(width));
        let parts = Vec::from_iter((0..1 << bits).map(|number: u32| {
            let first = start + (number << shift);
            let last = first | !(u32::MAX << shift);
            let [from, to] = [first, last].map(|at| ranges.partition_point(|it| it.0 <= at));
            (first, last, &ranges[from - 1..to])
        }));
        let most = (ranges.len() / 4).max(FAN_OUT - 2);
        if parts.iter().any(|part| part.2.len() > most) {
            return None;
        }
        // Values outside of all the parts have such bits too, so each node has a range for those on either side.
        let node = |(first, last, within): (u32, u32, &[(u32, Link)])| {
            let mut node = Vec::from_iter((first != 0).then_some((0, below)));
            match within.len() + 2 {
                ..=FAN_OUT => node.extend(within.iter().map(|it| (it.0.max(first), it.1))),
                _ => node.push((first, self.branch(word, within.to_vec()))),
            }
            node.extend(last.checked_add(1).map(|next| (next, above)));
            node
        };
        let nodes = Vec::from_iter(parts.into_iter().map(node));
        Some(self.table(word, shift, &nodes))
    }

    /// One node that chooses among equal shares of the ranges.
    fn divide(&mut self, word: usize, ranges: &[(u32, Link)]) -> Link {
        let shares = ranges.chunks(ranges.len().div_ceil(FAN_OUT).max(FAN_OUT));
        let node = shares.map(|it| (it[0].0, self.branch(word, it.to_vec())));
        let node = node.collect();
        self.table(word, 0, &[node])
    }

    fn table(&mut self, word: usize, shift: u32, nodes: &[Ranges]) -> Link {
        let first = self.nodes.len();
        if first >= Link::NODES {
            return Class::Unknown.into();
        }
        let below = nodes.iter().flatten().map(|it| self.depth(it.1)).max();
        (self.depths).resize(first + nodes.len(), 1 + below.unwrap_or(0));
        self.nodes.extend(nodes.iter().map(|ranges| Node {
            lasts: std::array::from_fn(|at| ranges.get(at + 1).map_or(u32::MAX, |it| it.0 - 1)),
            links: std::array::from_fn(|at| ranges.get(at).map_or(Link::zeroed(), |it| it.1)),
        }));
        Link::table(first, word, shift, nodes.len().ilog2())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use forward::classifier::Key;

    use super::*;

    #[test]
    fn every_value_finds_its_range_in_few_steps() {
        for seed in 0..200 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            // Evenly spread, in a few clusters, or ever denser towards one value.
            let centers = Vec::from_iter((0..1 << (seed % 3)).map(|_| rng.u32(..)));
            let (widest, count) = (rng.u32(..28), 1 << rng.u32(1..13));
            let firsts = BTreeSet::from_iter((0..count).map(|at| {
                let shift = if seed % 5 == 0 { rng.u32(..32) } else { widest };
                centers[at % centers.len()] ^ rng.u32(..) >> shift
            }));
            let classes = [Class::Accept, Class::Drop, Class::Unknown]
                .into_iter()
                .cycle();
            let ranges = Vec::from_iter(firsts.into_iter().zip(classes));
            let mut diagram = Diagram::new(usize::MAX);
            let links = ranges.iter().map(|&(first, class)| (first, class.into()));
            let root = diagram.branch(Key::SOURCE, links.collect());
            assert!(diagram.depth(root) <= 5, "seed {seed}");
            assert!(diagram.nodes.len() <= 3 * ranges.len(), "seed {seed}");

            let bytes: &[u8] = bytemuck::must_cast_slice(&diagram.nodes);
            let near = |first: u32| [first, first.wrapping_sub(1), first ^ 1 << rng.u32(..32)];
            for value in ranges
                .iter()
                .map(|it| it.0)
                .flat_map(near)
                .chain([0, u32::MAX])
            {
                let mut key = Key::default();
                key.0[Key::SOURCE] = value;
                let range = ranges.partition_point(|it| it.0 <= value).saturating_sub(1);
                assert_eq!(
                    key.look_up(bytes, 0, root.0),
                    ranges[range].1,
                    "seed {seed}"
                );
            }
        }
    }
}
