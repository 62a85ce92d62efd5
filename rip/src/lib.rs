//! RIP and RIPng: wire formats and the state machine, with no I/O.
//!
//! A [`Router`] is given the time, packets, links and routes from elsewhere. It gives back packets,
//! changes for the kernel's table, events and its next deadline. One algorithm serves both address
//! families, which differ only in `family` and `wire`.
//!
//! The table holds every neighbour's offer for each prefix, and `route` chooses among them. When a
//! route gets worse, an offer from a router that is nearer than this one was takes over at once,
//! since it cannot lead back here. Any other might, so it waits until the bad news has spread and
//! its sender, asked by `router::search`, has repeated it.
//!
//! Nothing is scheduled or queued for each route. One sweep, run in slices, finds what has expired.
//! An update is a cursor into the sorted table, and each packet is made when its link's pace lets
//! it go, so it never carries old news and a triggered update can overtake it.

#![forbid(unsafe_code)]

mod classful;
mod config;
mod error;
mod family;
mod io;
mod metric;
mod query;
mod reason;
mod report;
mod route;
mod router;
mod segment;
mod segment_id;
mod time;
mod wire;

pub use config::*;
pub use error::ConfigError;
pub use io::*;
pub use metric::Metric;
pub use query::Query;
pub use reason::Reason;
pub use report::*;
pub use router::{ResumeError, Router};
pub use wire::Entry;
