//! The header of a demand circuit's packets (RFC 2091 section 5.1).
//! It follows RIP's own header and, as BIRD has it, comes before any authentication entry.
//!
//! ```text
//! 0         1       2          4
//! | version | flush | sequence |
//! ```

use crate::Reason;

const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Update {
    /// The whole table begins here: what it does not repeat is to time out.
    pub flush: bool,
    pub sequence: u16,
}

impl Update {
    pub(super) const SIZE: usize = 4;

    /// Reads the header off the front of `body`.
    pub(super) fn take(body: &mut &[u8]) -> Result<Self, Reason> {
        let (header, rest) = body.split_first_chunk().ok_or(Reason::BadLength)?;
        let &[VERSION, flush @ (0 | 1), high, low] = header else {
            return Err(Reason::BadUpdateHeader);
        };
        *body = rest;
        Ok(Self {
            flush: flush == 1,
            sequence: u16::from_be_bytes([high, low]),
        })
    }

    pub(super) fn to_bytes(self) -> [u8; Self::SIZE] {
        let [high, low] = self.sequence.to_be_bytes();
        [VERSION, self.flush.into(), high, low]
    }
}
