//! Builds the nodes that [`forward::classifier`] reads. Equal nodes are made once.

use std::collections::HashMap;

use bytemuck::Zeroable;
use forward::Class;
use forward::classifier::{FAN_OUT, Node};

/// A class, or the offset of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u32);

impl From<Class> for Link {
    fn from(class: Class) -> Self {
        Self(class as u32)
    }
}

pub struct Diagram {
    pub nodes: Vec<Node>,
    /// For each node, the most nodes that a look-up visits from there on.
    depths: Vec<usize>,
    made: HashMap<Node, Link>,
    max_bytes: usize,
}

impl Diagram {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            // Offset 0 holds no node.
            nodes: vec![Node::zeroed()],
            depths: vec![0],
            made: HashMap::new(),
            max_bytes,
        }
    }

    pub fn is_full(&self) -> bool {
        size_of_val(self.nodes.as_slice()) > self.max_bytes
    }

    /// Forgets all but the first nodes.
    pub fn truncate(&mut self, nodes: usize) {
        for node in self.nodes.drain(nodes..) {
            self.made.remove(&node);
        }
        self.depths.truncate(nodes);
    }

    pub fn depth(&self, link: Link) -> usize {
        self.depths[(link.0 / Node::SIZE) as usize]
    }

    /// Chooses by one word of the key. Each range is given by its first value, and they ascend. Values below
    /// the first range count to it.
    pub fn branch(&mut self, word: usize, mut ranges: Vec<(u32, Link)>) -> Link {
        ranges.dedup_by_key(|&mut (_, link)| link);
        while ranges.len() > 1 {
            let parents = ranges.chunks(FAN_OUT);
            ranges = parents.map(|it| (it[0].0, self.node(word, it))).collect();
        }
        ranges.first().map_or(Class::Unknown.into(), |it| it.1)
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

    fn node(&mut self, word: usize, ranges: &[(u32, Link)]) -> Link {
        if let [(_, only)] = ranges {
            return *only;
        }
        let node = Node {
            lasts: std::array::from_fn(|at| ranges.get(at + 1).map_or(u32::MAX, |it| it.0 - 1)),
            word: word as u32,
            links: std::array::from_fn(|at| ranges.get(at).map_or(0, |it| it.1.0)),
        };
        let below = ranges.iter().map(|it| self.depth(it.1)).max();
        *self.made.entry(node).or_insert_with(|| {
            self.depths.push(1 + below.unwrap_or(0));
            self.nodes.push(node);
            Link((self.nodes.len() as u32 - 1) * Node::SIZE)
        })
    }
}
