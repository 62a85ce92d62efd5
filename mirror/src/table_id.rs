//! The number of a routing table.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u32);

impl TableId {
    pub const DEFAULT: Self = Self(libc::RT_TABLE_DEFAULT as u32);
    pub const MAIN: Self = Self(libc::RT_TABLE_MAIN as u32);
    pub const LOCAL: Self = Self(libc::RT_TABLE_LOCAL as u32);
}

impl fmt::Display for TableId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::DEFAULT => f.write_str("default"),
            Self::MAIN => f.write_str("main"),
            Self::LOCAL => f.write_str("local"),
            Self(number) => number.fmt(f),
        }
    }
}
