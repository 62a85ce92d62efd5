//! RIP and RIPng: wire formats and the state machine, with no I/O.
//!
//! A [`Router`] is given the time, packets, links and routes from elsewhere. It gives back packets,
//! changes for the kernel's FIB, events and its next deadline. One algorithm serves both address
//! families, which differ only in `family` and `wire`.
//!
//! The RIB (routing information base) holds every neighbour's offer for each prefix. `route`
//! selects the best, or several equal ones (ECMP), and their next hops go to the kernel's FIB
//! (forwarding information base).
//!
//! A route's feasible distance is the lowest metric that other routers may still have from us. When
//! the route gets worse, an offer below that distance takes over at once, because it cannot loop
//! (the feasibility condition). Any other offer is infeasible. It waits out a short hold-down, and
//! is taken if its sender repeats it. `router::search` asks the neighbours to do so.
//!
//! RIP runs on segments: one IPv4 subnet of a link, or a link's IPv6 side. Nothing is scheduled or
//! queued for each route. One sweep, run in slices, finds what has expired. An update is a cursor
//! into the sorted RIB, and each packet is built just before it is sent. So it is never out of
//! date, and a triggered update can overtake it.

#![forbid(unsafe_code)]

mod change;
mod classful;
mod config;
mod error;
mod family;
mod interner;
mod io;
mod metric;
mod query;
mod reason;
mod report;
mod rib;
mod route;
mod router;
mod segment;
mod segment_id;
mod time;
mod traced;
mod wire;

pub use change::*;
pub use config::*;
pub use error::ConfigError;
pub use family::is_routable;
pub use interner::Interner;
pub use io::*;
pub use metric::Metric;
pub use query::Query;
pub use reason::Reason;
pub use report::*;
pub use router::{ClearedRoutes, ResumeError, Router, Scope};
pub use traced::*;
pub use wire::Entry;
