//! `accelerate_firewall`: the fast path obeys nftables.

mod bridged;
mod changes;
mod classifier;
mod evaluator;
mod flows;
mod flows_edges;
mod flows_frames;
pub mod flows_rig;
mod real_tools;
mod reports;
pub mod rig;
mod stateless;
