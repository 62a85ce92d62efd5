//! The name of a segment, by which the RIB says where an offer came from.

/// Never used twice, so that offers from a segment that is gone cannot come back to life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId {
    pub interface: u32,
    pub serial: u32,
}
