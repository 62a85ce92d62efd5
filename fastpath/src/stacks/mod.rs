//! Flattens macvlans, bridges and bonds into what the fast path reads.
//!
//! A `plan` says how each stacked interface's frames come and go, but for what the bridges have learned. Together
//! with that it gives the entries of `rw_stacks`, which `table` writes, and each neighbour's exit.

mod bonds;
mod bridges;
mod obstacles;
mod plan;
mod table;

pub use bridges::calls_netfilter;
pub use obstacles::findings;
pub use plan::{Plan, tags_on_the_wire};
pub use table::Table;
