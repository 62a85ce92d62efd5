//! The system calls that neither aya nor rustix wraps.

pub mod bpf;
mod mapping;
pub mod options;

pub use mapping::{Mapping, ReadOnly, Table};
