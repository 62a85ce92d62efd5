//! Single-hop, asynchronous BFD (RFC 5880, RFC 5881), with no I/O.
//!
//! [`Sessions`] is given the time, the neighbours to watch and their packets. It gives back packets,
//! events and its next deadline. Times are readings of `CLOCK_MONOTONIC`.
//!
//! It has no echo function.

#![forbid(unsafe_code)]

mod auth;
mod change;
mod io;
mod key;
mod packet;
mod reason;
mod saved;
mod sequence;
mod session;
mod sessions;

pub use change::{Cause, Change};
pub use io::*;
pub use key::{Algorithm, Key, Keys, SecretLength};
pub use packet::{Diagnostic, Packet, State};
pub use reason::Reason;
pub use saved::ResumeError;
pub use sessions::{MAX_SESSIONS, Sessions};
