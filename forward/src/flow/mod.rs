//! Tracked connections: which one a packet belongs to, and its translation.

mod segment;
mod table;
mod tracking;
mod translation;
mod tuple;

pub use table::{Entry, find};
pub use tracking::{Standing, Tracking};
pub use tuple::Tuple;
