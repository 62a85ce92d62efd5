//! Compiles what the rules do without conntrack into a decision diagram, for the fast path.
//!
//! The compiler knows nothing of the rules' meaning. It asks [`RuleSet::judge`] about all the packets between two
//! interfaces, and splits their ranges where the answer depends on them.

mod compiler;
mod diagram;
mod likeness;

use std::collections::{BTreeMap, HashMap};

use forward::Class;
use forward::classifier::{Key, Link, Node};
use linux::Family;

use self::compiler::Compiler;
use self::likeness::Likeness;
use crate::judgement::{Cause, Obstacle};
use crate::known::{Interface, Known};
use crate::program::Program;
use crate::rule_set::RuleSet;

/// The most groups of interfaces that the rules may tell apart. The pairs of any more are left to Linux.
pub const MAX_GROUPS: usize = 128;

/// What a compilation may cost. Whatever is left then stays unknown.
#[derive(Clone, Copy)]
pub struct Budget<'a> {
    /// For all but the nodes that choose by interface.
    pub bytes: usize,
    /// Is asked now and then.
    pub may_go_on: &'a dyn Fn() -> bool,
}

/// How much of the traffic between two interfaces is decided without conntrack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Coverage {
    /// The rules let every packet pass.
    Plain,
    /// All but irregular packets.
    Whole,
    Part,
    Nothing,
}

/// What holds from one group of interfaces to another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pair {
    pub coverage: Coverage,
    /// The first few that were met, each with whether it meets UDP or TCP's data.
    pub obstacles: BTreeMap<Obstacle, bool>,
}

impl Pair {
    fn past_limit(what: &'static str, limit: usize) -> Self {
        let (place, cause) = (None, Cause::TooLarge { what, limit });
        Self {
            coverage: Coverage::Nothing,
            obstacles: [(Obstacle { place, cause }, true)].into(),
        }
    }
}

/// One family's.
#[derive(Debug)]
pub struct Classifier {
    nodes: Vec<Node>,
    root: u32,
    groups: Vec<Vec<Interface>>,
    /// By the group of the ingress, and then by that of the egress.
    pairs: Vec<Vec<Pair>>,
    group_of: HashMap<u32, usize>,
}

impl Classifier {
    pub fn compile(
        rules: &RuleSet,
        family: Family,
        interfaces: &[Interface],
        budget: Budget<'_>,
    ) -> Self {
        // A rule set that was refused tells nothing apart, and every judgement says why.
        let empty = Program::default();
        let program = rules.0.as_ref().map_or(&empty, |it| &it[family]);
        let mut groups = likeness::groups(program, interfaces);
        let surplus = groups.split_off(groups.len().min(MAX_GROUPS)).concat();
        let judged = groups.len();
        groups.extend((!surplus.is_empty()).then_some(surplus));
        let members = groups.iter().enumerate();
        let group_of = members.flat_map(|(at, group)| group.iter().map(move |it| (it.index, at)));
        let group_of = BTreeMap::from_iter(group_of);

        let mut compiler = Compiler::new(rules, family, Likeness::new(program, family), budget);
        let (mut pairs, mut by_ingress) = (Vec::new(), Vec::new());
        for from in 0..groups.len() {
            let compile = |to: usize| match from.max(to) < judged {
                true => compiler.pair(groups[from][0], groups[to][0]),
                false => (
                    Class::Unknown.into(),
                    Pair::past_limit("groups of interfaces that it tells apart", MAX_GROUPS),
                ),
            };
            let (links, row): (Vec<_>, _) = (0..groups.len()).map(compile).unzip();
            let ranges = by_interface(&group_of, &links);
            by_ingress.push(compiler.diagram.branch(Key::EGRESS, ranges));
            pairs.push(row);
        }
        let ranges = by_interface(&group_of, &by_ingress);
        Self {
            root: compiler.diagram.branch(Key::INGRESS, ranges).0,
            nodes: compiler.diagram.nodes,
            groups,
            pairs,
            group_of: group_of.into_iter().collect(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::must_cast_slice(&self.nodes)
    }

    /// Where a look-up begins.
    pub fn root(&self) -> u32 {
        self.root
    }

    pub fn classify(&self, key: &Key) -> Class {
        key.look_up(self.bytes(), 0, self.root)
    }

    /// By the interfaces' indices.
    pub fn pair(&self, ingress: u32, egress: u32) -> Option<&Pair> {
        Some(&self.pairs[*self.group_of.get(&ingress)?][*self.group_of.get(&egress)?])
    }

    /// One for each group of egresses.
    pub fn pairs_from(&self, ingress: u32) -> Option<&[Pair]> {
        Some(&self.pairs[*self.group_of.get(&ingress)?])
    }

    /// Every pair, with its ingresses and its egresses.
    pub fn pairs(&self) -> impl Iterator<Item = (&[Interface], &[Interface], &Pair)> {
        (self.groups.iter().zip(&self.pairs)).flat_map(|(from, row)| {
            (self.groups.iter().zip(row)).map(move |(to, pair)| (&from[..], &to[..], pair))
        })
    }
}

/// Those of the packets that a classifier decides. Where the rules read the reverse path, the fast path checks it
/// first.
pub fn regular(known: Known) -> Known {
    Known {
        plain: true,
        reverse_path: Some(true),
        ..known
    }
}

/// The ranges of indices that lead to their groups' links.
fn by_interface(group_of: &BTreeMap<u32, usize>, links: &[Link]) -> Vec<(u32, Link)> {
    let ranges = group_of
        .iter()
        .map(|(&index, &group)| (index, links[group]));
    ranges.collect()
}
