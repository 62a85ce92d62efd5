//! The system calls that neither aya nor rustix wraps.

pub mod bpf;
mod mapping;
pub mod options;
mod robust;

pub use mapping::{HUGE_PAGE, Mapping, ReadOnly, Table};
pub use robust::Claim;
