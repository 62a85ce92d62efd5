//! The forwarding table: an immutable, compressed multibit trie that maps an address to the hop of
//! its longest matching prefix.
//!
//! A trie is a plain run of bytes with no pointers, so the XDP program and the workers read the
//! same copy. It opens with a header and a root, an array indexed by an address's first bits. Each
//! root entry is a hop or names a node. Hops are pushed down to the leaves, so a look-up never
//! turns back. The families differ in their nodes, because their tables do:
//!
//! - IPv4 is dense. A node covers 6 bits with a bitmap of the places where the answer changes.
//! - IPv6 is sparse. A node covers 16 bits with sorted ranges, a cache line at a time.
//!
//! Without the feature `std` only [`lookup_v4`] and [`lookup_v6`] remain.

#![cfg_attr(not(feature = "std"), no_std)]

mod layout;
mod memory;
mod v4;
mod v6;

pub use memory::Memory;
pub use v4::lookup_v4;
pub use v6::lookup_v6;

#[cfg(feature = "std")]
mod address;
#[cfg(feature = "std")]
mod batch;
#[cfg(feature = "std")]
mod compiler;
#[cfg(feature = "std")]
mod family;
#[cfg(feature = "std")]
mod trie;

#[cfg(feature = "std")]
pub use {
    address::{Addressing, V4, V6},
    batch::InstructionSet,
    compiler::{Compiler, TooLarge},
    family::Family,
    trie::{NotATrie, Trie},
};
