//! What a rule sees of the packets at one point of their way.

use std::cmp::Ordering;

use linux::Family;

use crate::bits::{Bits, Truth, host, number, shift_left};
use crate::judgement::Cause;
use crate::known::{AddressType, Connection, Direction, Field, Fields, Known, Span};
use crate::known::{Interface, TCP, TcpFlags, UDP};
use crate::program::{CONNTRACK_PRIORITY, DESTINATION_NAT, Hook, Point, SOURCE_NAT};
use crate::value::{Header, Property, Side, Source, Tracked};

const STATE_INVALID: u32 = 1;
const STATE_ESTABLISHED: u32 = 2;
const STATE_RELATED: u32 = 4;
const STATE_NEW: u32 = 8;
const STATE_UNTRACKED: u32 = 64;
const IPS_EXPECTED: u32 = 1;
pub const IPS_SEEN_REPLY: u32 = 2;
/// Assured, and the two of a flowtable. They change while a connection lasts.
const IPS_PASSING: u32 = 1 << 2 | 1 << 14 | 1 << 15;

pub const NOT_PLAIN: Cause = Cause::Reads("headers that some packets lack");
pub const OTHER_PROTOCOL: Cause = Cause::Reads("the header of a protocol other than TCP and UDP");

/// What rules can change about a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    pub mark: Bits,
    pub untracked: Truth,
}

impl State {
    pub const ARRIVING: Self = Self {
        mark: Bits { set: 0, open: 0 },
        untracked: Truth::No,
    };

    /// What is known if either may be the case. `None` is no packet at all.
    #[inline]
    pub fn join(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        let (Some(one), Some(other)) = (one, other) else {
            return one.or(other);
        };
        Some(Self {
            mark: one.mark.join(other.mark),
            untracked: one.untracked.join(other.untracked),
        })
    }
}

pub struct Packet<'a> {
    pub known: &'a Known,
    point: Point,
    fields: Fields,
    tcp_flags: TcpFlags,
    /// They belong to established connections, of which nothing else is known.
    pub is_established: bool,
    /// They have been through the prerouting hook, and their VRF sends them through it again.
    is_repeated: bool,
}

impl<'a> Packet<'a> {
    pub fn at(known: &'a Known, point: Point) -> Self {
        Self::new(known, point, false)
    }

    pub fn new(known: &'a Known, point: Point, is_repeated: bool) -> Self {
        let mut packet = Self {
            known,
            point,
            fields: known.fields,
            tcp_flags: known.tcp_flags,
            is_established: false,
            is_repeated,
        };
        if let Some(connection) = &known.connection {
            let [before, after] = [connection.arriving(), connection.leaving()]
                .map(|tuple| Fields::of(connection.protocol, tuple));
            packet.fields = Fields(Field::ALL.map(|field| match packet.translated(field) {
                Truth::No => before[field],
                Truth::Maybe => before[field].hull(after[field]),
                Truth::Yes => after[field],
            }));
        }
        if !known.plain && known.family == Family::V6 {
            packet.fields[Field::Protocol] = Field::Protocol.span(known.family);
        }
        if !packet.has_ports() {
            for port in [Field::SourcePort, Field::DestinationPort] {
                packet.fields[port] = port.span(known.family);
            }
        }
        packet
    }

    /// The packet that opened their connection.
    pub fn first_of_connection(self) -> Self {
        Self {
            tcp_flags: TcpFlags::ANY,
            ..self
        }
    }

    #[inline]
    pub fn field(&self, field: Field) -> Span {
        self.fields[field]
    }

    /// Why a narrower range of this field in `Known` would not help, if it would not.
    pub fn blur(&self, field: Field) -> Option<Cause> {
        match field {
            Field::Protocol if !self.known.plain && self.known.family == Family::V6 => {
                Some(NOT_PLAIN)
            }
            Field::SourcePort | Field::DestinationPort if !self.known.plain => Some(NOT_PLAIN),
            Field::SourcePort | Field::DestinationPort if !self.has_ports() => Some(OTHER_PROTOCOL),
            _ => self.known.connection.map(|_| Cause::Order),
        }
    }

    fn is(&self, protocol: u8) -> bool {
        self.known.plain && self.fields[Field::Protocol] == Span::only(protocol)
    }

    fn has_ports(&self) -> bool {
        self.is(TCP) || self.is(UDP)
    }

    /// The bytes of the transport header that are certainly there.
    pub fn transport_len(&self) -> usize {
        match (self.is(TCP), self.is(UDP)) {
            (true, _) => 20,
            (_, true) => 8,
            _ => 0,
        }
    }

    pub fn has_interface(&self, side: Side) -> bool {
        side != Side::Egress || self.point.0 != Hook::Prerouting
    }

    /// Hooks of one priority run in an order that netlink does not tell.
    fn has_passed(&self, point: Point) -> Truth {
        match self.point.cmp(&point) {
            _ if self.is_repeated => (point.0 == Hook::Prerouting).into(),
            Ordering::Less => Truth::No,
            Ordering::Equal => Truth::Maybe,
            Ordering::Greater => Truth::Yes,
        }
    }

    fn translated(&self, field: Field) -> Truth {
        match field {
            Field::Destination | Field::DestinationPort => self.has_passed(DESTINATION_NAT),
            _ => self.has_passed(SOURCE_NAT),
        }
    }

    pub fn has_passed_conntrack(&self) -> Truth {
        self.has_passed(Point(Hook::Prerouting, CONNTRACK_PRIORITY))
    }

    /// Whether they have a conntrack entry here.
    pub fn is_tracked(&self, state: State) -> Truth {
        match (self.has_passed_conntrack(), state.untracked) {
            (Truth::No, _) | (_, Truth::Yes) => Truth::No,
            (Truth::Yes, Truth::No) if self.known.connection.is_some() || self.is_established => {
                Truth::Yes
            }
            _ => Truth::Maybe,
        }
    }

    /// Reads `size` bytes. It is assumed that they are there.
    pub fn read(&self, source: Source, size: usize, state: State) -> Bits {
        let known = match source {
            Source::Constant(value) => Some(Bits::exactly(value)),
            Source::Header(header, offset) => Some(self.header(header, offset, size)),
            Source::Field(field) => Some(Bits::of(self.fields[field])),
            Source::Mark => Some(state.mark),
            Source::Interface(side, property) => self.interface(side, property).map(Bits::exactly),
            Source::Conntrack(part) => self.conntrack(part, state),
            Source::AddressType(field) => self.address_type(field).map(|kind| match kind {
                AddressType::Unicast => Bits::exactly(host(1)),
                AddressType::Local => Bits::exactly(host(2)),
            }),
            Source::ReversePath { strict, marked } => (self.known.reverse_path)
                .filter(|&by_ingress| by_ingress || strict)
                .filter(|_| !strict || !self.looks_back_from_elsewhere())
                .filter(|_| !marked || state.mark.value() == Some(0))
                .map(Bits::exactly),
            Source::ReverseInterface { marked } => {
                let strict = true;
                let found = self.read(Source::ReversePath { strict, marked }, 1, state);
                (found.value()).map(|found| Bits::exactly(found * host(self.known.ingress.index)))
            }
            Source::Extension => {
                // Linux looks for IPv6's extension headers behind an authentication header too.
                let hidden = self.fields[Field::Protocol].overlaps(Span::only(51u8));
                (self.known.plain && !hidden).then_some(Bits::exactly(false))
            }
            Source::Mapped(_) | Source::Unknown(_) => None,
        };
        known.unwrap_or(Bits::unknown(size))
    }

    /// At the forward hook, `fib saddr . iif` asks as if the packet had come in by its egress. The fast path's own
    /// check does not.
    fn looks_back_from_elsewhere(&self) -> bool {
        let Known { family, egress, .. } = self.known;
        self.point.0 == Hook::Forward && (egress.vrf.is_some() || egress.routing(*family).is_named)
    }

    /// Why `read` left some bits open.
    pub fn why_open(&self, source: Source) -> Cause {
        Cause::Reads(match source {
            Source::Conntrack(_) => return Cause::Conntrack,
            Source::ReversePath { .. } | Source::ReverseInterface { .. } => {
                return Cause::ReversePath;
            }
            Source::Extension => return NOT_PLAIN,
            Source::Header(Header::Transport, _) if !self.known.plain => return NOT_PLAIN,
            Source::Header(Header::Transport, _) if !self.has_ports() => return OTHER_PROTOCOL,
            Source::Header(Header::Transport, 13) if self.is(TCP) => "TCP's flags",
            Source::Header(..) | Source::Field(_) => "a part of a header that varies",
            Source::Mark => "a mark that varies",
            Source::Interface(..) => "an interface's group",
            Source::AddressType(_) => "the type of an address",
            Source::Mapped(_) | Source::Constant(_) => "what a map gives",
            Source::Unknown(what) => what,
        })
    }

    fn header(&self, header: Header, offset: usize, size: usize) -> Bits {
        (offset..offset + size).fold(Bits::exactly(0u8), |high, at| {
            let byte = self.header_byte(header, at);
            high.map(|it| shift_left(it, 8)).xor(byte)
        })
    }

    fn header_byte(&self, header: Header, at: usize) -> Bits {
        let Known { family, plain, .. } = *self.known;
        for &(start, field) in header.fields(family) {
            let end = start + field.size(family);
            if (start..end).contains(&at) {
                return Bits::of(self.fields[field]).map(|it| it >> (8 * (end - 1 - at)) & 0xff);
            }
        }
        let (mask, set) = match (header, family, at) {
            (Header::Network, Family::V4, 0) if plain => (0xff, 0x45),
            (Header::Network, Family::V4, 0) => (0xf0, 0x40),
            (Header::Network, Family::V6, 0) => (0xf0, 0x60),
            // The flag for more fragments, and the fragment's offset.
            (Header::Network, Family::V4, 6) if plain => (0x3f, 0),
            (Header::Network, Family::V4, 7) if plain => (0xff, 0),
            (Header::Transport, _, 13) if self.is(TCP) => (self.tcp_flags.mask, self.tcp_flags.set),
            _ => (0, 0),
        };
        Bits {
            set: u128::from(set & mask),
            open: u128::from(!mask),
        }
    }

    fn interface(&self, side: Side, property: Property) -> Option<u128> {
        let interface = match side {
            _ if !self.has_interface(side) => return Some(0),
            Side::Device if self.point.0 == Hook::Postrouting => self.known.egress,
            Side::Egress => self.known.egress,
            _ if self.point.0 == Hook::Prerouting && !self.is_repeated => self.known.ingress,
            Side::Ingress | Side::Device => self.known.ingress.or_its_vrf(),
        };
        property_of(&interface, property)
    }

    fn address_type(&self, field: Field) -> Option<AddressType> {
        let changes = self.known.connection.is_some_and(|connection| {
            let [before, after] = [connection.arriving(), connection.leaving()];
            Fields::of(0, before)[field] != Fields::of(0, after)[field]
        });
        let translated = if changes {
            self.translated(field)
        } else {
            Truth::No
        };
        match (field, translated) {
            (Field::Source, Truth::No) => self.known.source_type,
            (Field::Destination, Truth::No) => self.known.destination_type,
            (Field::Destination, Truth::Yes) => {
                self.known.ingress.type_of_destinations(self.known.family)
            }
            _ => None,
        }
    }

    fn conntrack(&self, part: Tracked, state: State) -> Option<Bits> {
        let connection = match (self.is_tracked(state), part, state.untracked) {
            (Truth::Yes, Tracked::State, _) if self.is_established => {
                return Some(Bits::exactly(host(STATE_ESTABLISHED)));
            }
            (Truth::Yes, ..) => self.known.connection.as_ref()?,
            (Truth::No, Tracked::State, Truth::Yes) => {
                return Some(Bits::exactly(host(STATE_UNTRACKED)));
            }
            (Truth::No, Tracked::State, Truth::No) => {
                return Some(Bits::exactly(host(STATE_INVALID)));
            }
            _ => return None,
        };
        Some(match part {
            Tracked::State => Bits::exactly(host(state_of(connection))),
            Tracked::Direction => Bits::exactly(connection.direction == Direction::Reply),
            Tracked::Status => {
                // Nothing clears the bit for "assured".
                let open = IPS_PASSING & !(connection.status & 1 << 2);
                Bits {
                    set: host(connection.status & !open),
                    open: host(open),
                }
            }
            Tracked::Mark => Bits::exactly(host(connection.mark)),
            Tracked::Tuple(direction, field) => {
                let tuple = match direction {
                    Direction::Original => connection.original,
                    Direction::Reply => connection.reply,
                };
                Bits::of(Fields::of(connection.protocol, tuple)[field])
            }
        })
    }
}

pub fn property_of(interface: &Interface, property: Property) -> Option<u128> {
    match property {
        Property::Index => Some(host(interface.index)),
        Property::Name => Some(u128::from_be_bytes(interface.name)),
        Property::Group => interface.group.map(host),
        Property::Type => Some(number(&interface.link_type.to_ne_bytes())),
    }
}

fn state_of(connection: &Connection) -> u32 {
    match connection.status {
        status if status & IPS_SEEN_REPLY != 0 => STATE_ESTABLISHED,
        status if status & IPS_EXPECTED != 0 => STATE_RELATED,
        _ => STATE_NEW,
    }
}
