//! The forwarding table: an immutable, compressed multibit trie that maps an address to the hop of
//! its longest matching prefix.
//!
//! A trie is a plain run of bytes with no pointers, so the XDP program and the workers read the
//! same copy. It opens with a header and a root, an array indexed by an address's first bits. Each
//! root entry is a hop or names a node. Hops are pushed down to the leaves, so a look-up never
//! turns back. Each node takes the shape that suits the routes below it:
//!
//! - Dense routes become leaves, an array of hops as fine as the longest of them.
//! - A few routes become a list, within one cache line.
//! - Many sparse routes get a branch, an array of entries that is wider for more routes.
//! - A skip passes over the bits that they all share.
//!
//! Without the feature `std` only [`lookup_v4`] and [`lookup_v6`] remain.

#![cfg_attr(not(feature = "std"), no_std)]

mod layout;
mod lookup;
mod memory;

pub use lookup::{lookup_v4, lookup_v6};
pub use memory::Memory;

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
