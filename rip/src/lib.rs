//! RIP and RIPng: wire formats and the state machine, with no I/O.

#![forbid(unsafe_code)]

mod config;
mod metric;

pub use config::*;
pub use metric::Metric;
