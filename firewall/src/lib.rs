//! The rule set of nftables, and what it does to packets that Linux forwards. There is no I/O here.
//!
//! It covers the prerouting, forward and postrouting hooks of `ip`, `ip6` and `inet` tables.
//! `iptables-nft` writes those too. Chains at the ingress and egress hooks are left to the caller.

mod judgement;
mod known;
mod rule_set;

pub use judgement::{Cause, Judgement, Obstacle, Place};
pub use known::{
    AddressType, Connection, Direction, Field, Fields, Interface, Known, Span, TCP, TcpFlags,
    Tuple, UDP,
};
pub use rule_set::RuleSet;
