//! Internet checksums, and whether one has been finished.

/// How much doubt there is about a checksum. Doubts add up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Checksum(pub u32);

impl Checksum {
    pub(crate) const FINISHED: Self = Self(0);
    /// Finished, unless the payload is another packet.
    pub(crate) const DEPENDS: Self = Self(1);
    /// Or it happens to look so, which only costs the packet the fast path.
    pub(crate) const UNFINISHED: Self = Self(2);
}

/// Folds a sum below 2^48 to its 16-bit one's complement value (RFC 1071).
#[inline(always)]
pub(crate) fn fold_sum(sum: u64) -> u16 {
    let sum = (sum & 0xFFFF) + (sum >> 16 & 0xFFFF) + (sum >> 32);
    let sum = (sum & 0xFFFF) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

/// Whether a sum that is not zero folds to 0xFFFF, as that of a right checksum does. Such sums are the multiples of
/// 0xFFFF, which one multiplication by its inverse tells from the others.
#[inline(always)]
pub(crate) fn folds_to_all_ones(sum: u64) -> bool {
    const MULTIPLES: u64 = u64::MAX / 0xFFFF;
    sum.wrapping_mul(MULTIPLES.wrapping_neg()) <= MULTIPLES
}
