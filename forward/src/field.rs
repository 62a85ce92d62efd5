//! The fields of headers, placed as the RFCs draw them.
//!
//! A header is read in whole words, and its fields are taken from those. That takes fewer loads than a struct of
//! bytes, and IPv4's checksum needs the words anyway.

/// Some bits of a header, which lie within one aligned 32-bit word.
#[derive(Clone, Copy)]
pub(crate) struct Field {
    first_bit: usize,
    width: usize,
}

impl Field {
    pub const fn new(first_bit: usize, width: usize) -> Self {
        assert!(first_bit % 32 + width <= 32);
        Self { first_bit, width }
    }

    /// Of the byte in which it begins.
    pub const fn offset(self) -> usize {
        self.first_bit / 8
    }

    /// Which of the header's 32-bit words holds it.
    pub const fn word(self) -> usize {
        self.first_bit / 32
    }

    /// Its value, from that word in the host's byte order.
    #[inline(always)]
    pub const fn of(self, word: u32) -> u32 {
        word >> self.bits_behind(32) & self.largest()
    }

    /// The same from the 64-bit word that holds it.
    #[inline(always)]
    pub const fn of_wide(self, word: u64) -> u32 {
        (word >> self.bits_behind(64)) as u32 & self.largest()
    }

    /// A 32-bit word that has this value here, and zeros elsewhere.
    #[inline(always)]
    pub const fn holding(self, value: u32) -> u32 {
        (value & self.largest()) << self.bits_behind(32)
    }

    /// Its bits in its 32-bit word.
    #[inline(always)]
    pub const fn mask(self) -> u32 {
        self.holding(u32::MAX)
    }

    #[inline(always)]
    const fn largest(self) -> u32 {
        u32::MAX >> (32 - self.width)
    }

    #[inline(always)]
    const fn bits_behind(self, word_width: usize) -> usize {
        word_width - self.first_bit % word_width - self.width
    }
}
