//! What `ripwire trace` asks for, and what it is told.

mod event;
mod filter;

pub(crate) use self::event::Entry;
pub use self::event::{Seen, TraceEvent, TraceMessage};
pub use self::filter::{TraceFilter, TraceProtocol};
