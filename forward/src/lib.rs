//! What happens to one packet, in either engine, and the layout of the shared maps.
//!
//! The fast path does what Linux would have done with a packet, or leaves it untouched for Linux. A packet takes
//! four steps, and only the last one writes:
//!
//! 1. [`admit`] checks the Ethernet header and finds the interface.
//! 2. [`inspect`] checks the IP header.
//! 3. [`route`] turns the trie's answer into a way out. The caller does the look-up, so that workers can batch it.
//! 4. [`rewrite`] makes the frame that leaves.
//!
//! Both engines first try the [`shortcut`], which does the same for the common case in half the instructions.
//!
//! Everything here is also compiled for BPF. That is why nearly all is inlined, and it never panics and loops
//! only to a constant.

#![cfg_attr(not(test), no_std)]

mod address;
mod bond;
mod buffer;
mod checksum;
mod choice;
pub mod classifier;
mod discard;
mod ethernet;
mod field;
mod firewall;
pub mod flow;
mod frame;
mod ip;
mod ipv4;
mod ipv6;
pub mod layout;
mod metering;
mod multipath;
pub mod offload;
mod policy;
mod protocol;
mod reason;
mod rewrite;
mod route;
pub mod sampling;
pub mod shortcut;
mod tables;
pub mod trace;
mod transit;

pub use address::{Addressing, WideAddress};
pub use bond::BondDigest;
pub use buffer::{Buffer, MultiBuffer};
pub use checksum::Checksum;
pub use choice::{Choice, Question};
pub use classifier::Class;
pub use discard::fails_in_linux;
pub use ethernet::{Admitted, Arrival, ETHERTYPE_OFFSET, Network, admit};
pub use firewall::{Engine, filter};
pub use frame::Frame;
pub use ip::Ip;
pub use ipv4::Ipv4;
pub use ipv6::Ipv6;
pub use metering::{Metering, Receipt};
pub use multipath::Flow;
pub use reason::{Counters, Fate, Reason};
pub use rewrite::rewrite;
pub use route::{Departure, is_way_back, route};
pub use tables::{Member, Tables, find_entrance, find_in_stacks, find_port, find_slave};
pub use transit::{Transit, inspect};
