//! What a rule set does to packets, or why that cannot be said.

use std::fmt;
use std::sync::Arc;

use crate::known::Field;

/// `Accept` and `Drop` hold for every packet that fits what was known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Judgement {
    /// Linux forwards them, and does nothing else but count and apply the connection's translation.
    ///
    /// Without a connection, no NAT rule touches them or their replies either, and hiding them from
    /// conntrack changes the fate of no other packet.
    Accept {
        /// The packets' mark as they leave.
        mark: u32,
    },
    Drop(Place),
    /// A narrower range of `field` may have a certain answer.
    Depends {
        field: Field,
        /// The first value of each part but the lowest. They ascend, and there is at least one.
        cuts: Vec<u128>,
        place: Place,
    },
    Unknown(Obstacle),
}

/// A rule, or a chain's policy.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    /// The table's: `ip`, `ip6` or `inet`.
    pub family: &'static str,
    pub table: Arc<str>,
    pub chain: Arc<str>,
    /// As `nft --handle list ruleset` shows it. `None` stands for the chain itself.
    pub handle: Option<u64>,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(handle) = self.handle {
            write!(f, "rule {handle} of ")?;
        }
        let (table, chain) = (self.table.escape_debug(), self.chain.escape_debug());
        write!(f, "nftables chain `{} {table} {chain}`", self.family)
    }
}

/// What keeps packets in Linux.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Obstacle {
    /// `None` stands for the whole rule set.
    pub place: Option<Place>,
    pub cause: Cause,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(place) => write!(f, "{place} {}", self.cause),
            None => write!(f, "the rule set of nftables {}", self.cause),
        }
    }
}

/// It reads as the rest of a sentence that begins with a [`Place`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Cause {
    /// The answer takes a connection.
    Conntrack,
    /// The packets could be accepted, but their replies or ICMP errors need conntrack to see them.
    Replies,
    /// NAT may apply to the packets or their replies.
    Translation,
    /// Policy rules read the mark that the packets get, which only a connection's entry can hold.
    RoutingMark,
    /// The answer takes [`Known::reverse_path`](crate::Known::reverse_path).
    ReversePath,
    /// A match on something that is not known, such as "the packet's length".
    Reads(&'static str),
    /// A side effect or a state of its own, such as "logs".
    Acts(&'static str),
    /// An expression, match or target of this name, or some option of it.
    NotUnderstood(Arc<str>),
    /// Linux runs chains of one priority in an order that it does not tell.
    Order,
    /// The connection's entry is not one that these packets follow.
    Untracked,
    /// The rule set has more of `what` than `limit`.
    TooLarge { what: &'static str, limit: usize },
    /// The judgement took too many steps or jumps.
    TooLong,
}

impl Cause {
    /// Whether knowing a packet's connection may settle it.
    pub fn yields_to_flows(&self) -> bool {
        matches!(
            self,
            Self::Conntrack | Self::Replies | Self::Translation | Self::RoutingMark
        )
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conntrack => f.write_str("depends on the state of the connection"),
            Self::Replies => f.write_str("needs connection tracking for the replies"),
            Self::Translation => f.write_str("does NAT"),
            Self::RoutingMark => f.write_str("sets a mark that policy rules read"),
            Self::ReversePath => f.write_str("checks the route back to the source"),
            Self::Reads(what) => write!(f, "depends on {what}"),
            Self::Acts(how) => f.write_str(how),
            Self::NotUnderstood(name) => {
                let name = name.escape_debug();
                write!(f, "uses `{name}` in a way that ripwire does not understand")
            }
            Self::Order => f.write_str("shares its priority with something that changes packets"),
            Self::Untracked => f.write_str("does not apply the connection's entry to its packets"),
            Self::TooLarge { what, limit } => write!(f, "has more than {limit} {what}"),
            Self::TooLong => f.write_str("takes too many steps to evaluate"),
        }
    }
}
