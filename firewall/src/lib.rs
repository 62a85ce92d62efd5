//! The rule set of nftables, and what it does to packets that Linux forwards. There is no I/O here.
//!
//! It covers the prerouting, forward and postrouting hooks of `ip`, `ip6` and `inet` tables.
//! `iptables-nft` writes those too. Chains at the ingress and egress hooks are left to the caller.
//!
//! `read` compiles netlink's dumps into a `program` for each family. `judge` runs that on packets
//! that are known in part, and follows both ways wherever a match is uncertain.

mod bits;
pub mod classifier;
mod judge;
mod judgement;
mod known;
pub mod limits;
mod program;
mod read;
mod rule;
mod rule_set;
mod set;
mod subject;
mod value;

pub use judgement::{Cause, Judgement, Obstacle, Place};
pub use known::{
    AddressType, Connection, Direction, Field, Fields, Interface, Known, Routing, Span, TCP,
    TcpFlags, Tuple, UDP, Vrf,
};
pub use read::Dump;
pub use rule_set::RuleSet;
pub use subject::Subject;
