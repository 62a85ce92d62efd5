//! What a rule compares or stores: something read from the packet, and what was done to it since.

use linux::Family;

use crate::bits::{Bits, ones, shift_left, shift_right};
use crate::known::{Direction, Field, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Network,
    Transport,
}

impl Header {
    /// Its fields, each with its offset.
    pub fn fields(self, family: Family) -> &'static [(usize, Field)] {
        use Field::{Destination, DestinationPort, Protocol, Source, SourcePort};
        match (self, family) {
            (Self::Network, Family::V4) => &[(9, Protocol), (12, Source), (16, Destination)],
            (Self::Network, Family::V6) => &[(6, Protocol), (8, Source), (24, Destination)],
            (Self::Transport, _) => &[(0, SourcePort), (2, DestinationPort)],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Ingress,
    Egress,
    /// The one that the packet is on: the egress in postrouting, and the ingress before.
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    Index,
    Name,
    Group,
    Type,
}

/// A part of a packet's conntrack entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracked {
    /// The only one that a packet without an entry has too.
    State,
    Direction,
    Status,
    Mark,
    Tuple(Direction, Field),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Constant(u128),
    /// The bytes from this offset on.
    Header(Header, usize),
    Field(Field),
    Mark,
    Interface(Side, Property),
    Conntrack(Tracked),
    /// The `RTN_` number of an address.
    AddressType(Field),
    /// 1 if there is a route back to the source, by the ingress if `strict`. A `marked` look-up
    /// uses the packet's mark.
    ReversePath {
        strict: bool,
        marked: bool,
    },
    /// The ingress's index if the route back to the source leaves by it, or else 0.
    ReverseInterface {
        marked: bool,
    },
    /// 1 if a given IPv4 option or IPv6 extension header is there.
    Extension,
    /// The bytes from this offset on of what the rule's last map gave.
    Mapped(usize),
    /// Something that is never known, in words.
    Unknown(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Mask {
        and: u128,
        xor: u128,
    },
    Left(usize),
    Right(usize),
    /// Reverses the bytes in each group of this many: 2, 4 or 8.
    Swap(usize),
}

impl Operation {
    pub fn apply(self, bits: Bits) -> Bits {
        match self {
            Self::Mask { and, xor } => bits.map(|it| it & and).xor(Bits::exactly(xor)),
            Self::Left(count) => bits.map(|it| shift_left(it, count)),
            Self::Right(count) => bits.map(|it| shift_right(it, count)),
            Self::Swap(size) => bits.map(|it| {
                let mut bytes = it.to_le_bytes();
                bytes.chunks_mut(size).for_each(<[u8]>::reverse);
                u128::from_le_bytes(bytes)
            }),
        }
    }
}

/// Its sizes are in bytes, from 1 to 16.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub source: Source,
    pub source_size: usize,
    pub operations: Vec<Operation>,
    pub size: usize,
}

impl Value {
    pub fn new(source: Source, size: usize) -> Self {
        Self {
            source,
            source_size: size,
            operations: Vec::new(),
            size,
        }
    }

    pub fn constant(&self) -> Option<u128> {
        match self.source {
            Source::Constant(value) => self.apply(Bits::exactly(value)).value(),
            _ => None,
        }
    }

    /// What becomes of the source's bits.
    pub fn apply(&self, bits: Bits) -> Bits {
        (self.operations.iter()).fold(bits, |bits, operation| operation.apply(bits))
    }

    fn then(mut self, operation: Operation) -> Self {
        self.operations.push(operation);
        self
    }

    pub fn masked(self, and: u128, xor: u128) -> Self {
        self.then(Operation::Mask { and, xor })
    }

    /// Each number of `unit` bytes in it, between the machine's byte order and the network's.
    pub fn reordered(self, unit: usize) -> Self {
        match cfg!(target_endian = "little") {
            true => self.then(Operation::Swap(unit)),
            false => self,
        }
    }

    /// Shifted as a number of 4 bytes in the machine's byte order.
    pub fn shifted(self, shift: Operation) -> Self {
        (self.reordered(4).then(shift).masked(ones(4), 0)).reordered(4)
    }

    /// `size` bytes from `offset` on, with zeros past the end.
    pub fn part(mut self, offset: usize, size: usize) -> Self {
        let kept = size.min(self.size.saturating_sub(offset));
        if kept == 0 {
            return Self::new(Source::Constant(0), size);
        }
        if kept < self.size {
            let after = self.size - offset - kept;
            self = match (self.source, self.operations.is_empty()) {
                (Source::Header(header, at), true) => {
                    Self::new(Source::Header(header, at + offset), kept)
                }
                (Source::Mapped(at), true) => Self::new(Source::Mapped(at + offset), kept),
                _ => self.then(Operation::Right(8 * after)).masked(ones(kept), 0),
            };
        }
        if kept < size {
            self = self.then(Operation::Left(8 * (size - kept)));
        }
        Self { size, ..self }
    }

    /// How it follows from a field, if it is that field's leading bits.
    pub fn prefix(&self, family: Family) -> Option<Prefix> {
        let field = match self.source {
            Source::Field(field) => field,
            Source::Header(header, offset) => {
                let mut fields = header.fields(family).iter();
                fields.find(|(at, _)| *at == offset)?.1
            }
            _ => return None,
        };
        let cleared = match self.operations[..] {
            [] => 0,
            [Operation::Mask { and, xor: 0 }] => !and & ones(self.size),
            _ => return None,
        };
        let shift = 8 * field.size(family).checked_sub(self.size)?;
        (cleared & cleared.wrapping_add(1) == 0).then_some(Prefix {
            field,
            shift,
            cleared,
        })
    }
}

/// A field without its last `shift` bits, and then with the trailing bits of `cleared` zero. It
/// keeps the order of the field's values, so ranges map to ranges both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub field: Field,
    shift: usize,
    cleared: u128,
}

impl Prefix {
    pub fn of(self, field: Span) -> Span {
        let lead = |value: u128| (value >> self.shift) & !self.cleared;
        Span::new(lead(field.first), lead(field.last))
    }

    /// The values of the field whose prefix lies in `span`, if there are any.
    pub fn values(self, span: Span) -> Option<Span> {
        let first = span.first.checked_add(self.cleared)? & !self.cleared;
        let last = span.last | self.cleared;
        let dropped = (1 << self.shift) - 1;
        (first <= span.last).then(|| Span::new(first << self.shift, last << self.shift | dropped))
    }
}
