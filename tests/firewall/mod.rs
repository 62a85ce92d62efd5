//! `accelerate_firewall`: the fast path obeys nftables.

mod bridged;
mod changes;
mod classifier;
mod evaluator;
mod flows;
mod flows_edges;
mod flows_frames;
mod flows_rig;
mod real_tools;
mod reports;
mod rig;
mod stateless;
