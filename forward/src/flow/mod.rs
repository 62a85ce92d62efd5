//! Tracked connections: which one a packet belongs to, and its translation.

mod segment;
mod table;
mod translation;
mod tuple;

pub(crate) use segment::Segment;
pub(crate) use table::note_miss;
pub use table::{Entry, find};
pub(crate) use translation::translate;
pub use tuple::Tuple;
