//! The system calls that neither aya nor rustix wraps.

pub mod bpf;
mod clock;
mod mapping;
mod name;
pub mod options;
mod robust;
mod sparse;

pub use clock::monotonic_ns;
pub use mapping::{Entries, HUGE_PAGE, Mapping, ReadOnly, Table, first_word, wrong_shape};
pub use name::name_text;
pub use robust::RobustList;
pub use sparse::Sparse;
