//! Single-hop, asynchronous BFD (RFC 5880, RFC 5881), with no I/O.
//!
//! [`Sessions`] is given the time, the neighbours to watch and their packets. It gives back packets,
//! events and its next deadline. Times are readings of `CLOCK_MONOTONIC`.
//!
//! It takes the active role, and has no echo function and no authentication.

#![forbid(unsafe_code)]

mod io;
mod packet;
mod reason;
mod session;
mod sessions;

pub use io::*;
pub use packet::{Diagnostic, Packet, State};
pub use reason::Reason;
pub use sessions::{MAX_SESSIONS, ResumeError, Sessions};
