//! `accelerate_firewall`: the fast path obeys nftables.

mod changes;
mod classifier;
mod evaluator;
mod reports;
mod rig;
mod stateless;
