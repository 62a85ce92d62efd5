//! Truths and numbers that are known in part.

use crate::known::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Truth {
    No,
    Maybe,
    Yes,
}

impl Truth {
    /// Whether a value of `values` lies in `wanted`.
    pub fn within(values: Span, wanted: Span) -> Self {
        match (wanted.covers(values), wanted.overlaps(values)) {
            (true, _) => Self::Yes,
            (false, true) => Self::Maybe,
            (false, false) => Self::No,
        }
    }

    /// What holds if either may be the case.
    pub fn join(self, other: Self) -> Self {
        if self == other { self } else { Self::Maybe }
    }
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Self {
        if holds { Self::Yes } else { Self::No }
    }
}

impl std::ops::Not for Truth {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::No => Self::Yes,
            Self::Maybe => Self::Maybe,
            Self::Yes => Self::No,
        }
    }
}

/// Up to 16 bytes of a register as one big-endian number, so that it compares as `memcmp` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bits {
    /// The bits that are certainly set.
    pub set: u128,
    /// The bits that may be either. None of them is in `set`.
    pub open: u128,
}

impl Bits {
    pub fn exactly(value: impl Into<u128>) -> Self {
        Self {
            set: value.into(),
            open: 0,
        }
    }

    pub fn unknown(size: usize) -> Self {
        Self {
            set: 0,
            open: ones(size),
        }
    }

    /// The leading bits that all values of a range share.
    pub fn of(span: Span) -> Self {
        let shared = (span.first ^ span.last).leading_zeros();
        let open = u128::MAX.checked_shr(shared).unwrap_or(0);
        Self {
            set: span.first & !open,
            open,
        }
    }

    pub fn value(self) -> Option<u128> {
        (self.open == 0).then_some(self.set)
    }

    pub fn span(self) -> Span {
        Span::new(self.set, self.set | self.open)
    }

    pub fn within(self, wanted: Span) -> Truth {
        if wanted.first == wanted.last && wanted.first & !self.open != self.set {
            return Truth::No;
        }
        Truth::within(self.span(), wanted)
    }

    /// What is known if either may be the case.
    pub fn join(self, other: Self) -> Self {
        let open = self.open | other.open | (self.set ^ other.set);
        Self {
            set: self.set & !open,
            open,
        }
    }

    pub fn xor(self, other: Self) -> Self {
        let open = self.open | other.open;
        Self {
            set: (self.set ^ other.set) & !open,
            open,
        }
    }

    /// Applies a function that only moves or clears bits.
    pub fn map(self, change: impl Fn(u128) -> u128) -> Self {
        Self {
            set: change(self.set),
            open: change(self.open),
        }
    }
}

/// The greatest number of `size` bytes.
pub fn ones(size: usize) -> u128 {
    shift_right(u128::MAX, 8 * 16usize.saturating_sub(size))
}

pub fn shift_left(value: u128, bits: usize) -> u128 {
    if bits < 128 { value << bits } else { 0 }
}

pub fn shift_right(value: u128, bits: usize) -> u128 {
    if bits < 128 { value >> bits } else { 0 }
}

/// Bytes as a big-endian number.
pub fn number(bytes: &[u8]) -> u128 {
    (bytes.iter()).fold(0, |high, &byte| high << 8 | u128::from(byte))
}

/// A number as it reads once the kernel has stored it in a register in the machine's byte order.
pub fn host(value: u32) -> u128 {
    value.to_be().into()
}
