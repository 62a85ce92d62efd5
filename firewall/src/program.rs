//! All that forwarded packets of one family can reach, in the order in which they meet it.

use std::collections::BTreeSet;

use crate::judgement::Place;
use crate::known::Field;
use crate::rule::{ChainId, Rule, Step, Test, Verdict};
use crate::set::Set;

pub const CONNTRACK_PRIORITY: i32 = -200;
/// Where Linux translates, whatever priority a NAT chain names.
pub const DESTINATION_NAT: Point = Point(Hook::Prerouting, -100);
pub const SOURCE_NAT: Point = Point(Hook::Postrouting, 100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Prerouting,
    Forward,
    Postrouting,
}

/// A table's family and its name.
pub type TableName = (u8, Box<[u8]>);

/// A hook and a priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point(pub Hook, pub i32);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Program {
    pub stages: Vec<Stage>,
    pub chains: Vec<Chain>,
    pub sets: Vec<Set>,
    /// The sets whose elements were read, each as its table's name and its own.
    pub set_names: BTreeSet<[Box<[u8]>; 2]>,
    /// The tables that go with a process.
    pub owned_tables: BTreeSet<TableName>,
    pub translations: Vec<Translation>,
    /// Linux applies the translations of conntrack's entries.
    pub translates: bool,
    /// Some packet's fate may depend on conntrack.
    pub stateful: bool,
    pub reads_reverse_path: bool,
    pub reads_connection_mark: bool,
}

/// The base chains at one point.
#[derive(Debug, PartialEq, Eq)]
pub struct Stage {
    pub point: Point,
    /// They are NAT chains, which see only a connection's first packet.
    pub nat: bool,
    pub chains: Vec<ChainId>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Chain {
    pub place: Place,
    pub rules: Vec<Rule>,
    /// Only a base chain's counts.
    pub policy: Verdict,
}

/// A NAT statement, seen from the replies to what it has translated.
#[derive(Debug, PartialEq, Eq)]
pub struct Translation {
    pub at: At,
    /// The address that Linux changes back in them.
    pub field: Field,
    /// It holds for each of them as it arrives.
    pub replies: Test,
}

/// Where a rule is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct At {
    pub chain: ChainId,
    pub handle: Option<u64>,
}

impl Program {
    /// Whether a rule that sets the mark may be reached from the prerouting hook.
    pub fn marks_before_routing(&self) -> bool {
        let early = (self.stages.iter()).filter(|it| it.point.0 == Hook::Prerouting && !it.nat);
        let mut waiting = Vec::from_iter(early.flat_map(|it| &it.chains).copied());
        let mut seen = BTreeSet::from_iter(waiting.clone());
        while let Some(chain) = waiting.pop() {
            for step in self.chains[chain].rules.iter().flat_map(|rule| &rule.steps) {
                match step {
                    Step::SetMark(_) => return true,
                    Step::Verdict(Verdict::Jump(next) | Verdict::Goto(next))
                        if seen.insert(*next) =>
                    {
                        waiting.push(*next)
                    }
                    // A verdict map may lead anywhere.
                    Step::Lookup(lookup) if lookup.maps => {
                        waiting.extend((0..self.chains.len()).filter(|&it| seen.insert(it)))
                    }
                    _ => {}
                }
            }
        }
        false
    }

    pub fn place(&self, at: At) -> Place {
        Place {
            handle: at.handle,
            ..self.chains[at.chain].place.clone()
        }
    }
}
