//! What is known of the packets that are to be judged.

use std::net::{IpAddr, SocketAddr};
use std::ops::{Index, IndexMut};

use linux::Family;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// A part of a packet's headers that is known as a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Field {
    Source,
    Destination,
    Protocol,
    /// Only TCP and UDP have ports here.
    SourcePort,
    DestinationPort,
}

impl Field {
    pub const ALL: [Self; 5] = [
        Self::Source,
        Self::Destination,
        Self::Protocol,
        Self::SourcePort,
        Self::DestinationPort,
    ];

    /// Its length in bytes.
    pub fn size(self, family: Family) -> usize {
        match (self, family) {
            (Self::Source | Self::Destination, Family::V4) => 4,
            (Self::Source | Self::Destination, Family::V6) => 16,
            (Self::Protocol, _) => 1,
            (Self::SourcePort | Self::DestinationPort, _) => 2,
        }
    }

    /// Every value that it can have.
    pub fn span(self, family: Family) -> Span {
        Span::new(0, u128::MAX >> (128 - 8 * self.size(family)))
    }

    /// Where a reply has this field's value.
    pub fn opposite(self) -> Self {
        match self {
            Self::Source => Self::Destination,
            Self::Destination => Self::Source,
            Self::Protocol => Self::Protocol,
            Self::SourcePort => Self::DestinationPort,
            Self::DestinationPort => Self::SourcePort,
        }
    }
}

/// An inclusive range. An IPv4 address is a number below 2³².
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    pub first: u128,
    pub last: u128,
}

impl Span {
    pub const fn new(first: u128, last: u128) -> Self {
        Self { first, last }
    }

    pub fn only(value: impl Into<u128>) -> Self {
        let value = value.into();
        Self::new(value, value)
    }

    pub fn address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::only(address.to_bits()),
            IpAddr::V6(address) => Self::only(address.to_bits()),
        }
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// The smallest range that covers both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.first.min(other.first), self.last.max(other.last))
    }
}

/// A range for each field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fields(pub [Span; 5]);

impl Fields {
    pub fn any(family: Family) -> Self {
        Self(Field::ALL.map(|field| field.span(family)))
    }

    pub fn of(protocol: u8, tuple: Tuple) -> Self {
        Self([
            Span::address(tuple.source.ip()),
            Span::address(tuple.destination.ip()),
            Span::only(protocol),
            Span::only(tuple.source.port()),
            Span::only(tuple.destination.port()),
        ])
    }

    /// Those of the replies.
    pub fn reversed(&self) -> Self {
        Self(Field::ALL.map(|field| self[field.opposite()]))
    }
}

impl Index<Field> for Fields {
    type Output = Span;

    fn index(&self, field: Field) -> &Span {
        &self.0[field as usize]
    }
}

impl IndexMut<Field> for Fields {
    fn index_mut(&mut self, field: Field) -> &mut Span {
        &mut self.0[field as usize]
    }
}

/// An interface as IP sees it: the VLAN or the bridge, not its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interface {
    pub index: u32,
    /// Padded with zeros.
    pub name: [u8; 16],
    /// `None` makes a rule that asks for it uncertain.
    pub group: Option<u32>,
    /// An `ARPHRD_` number.
    pub link_type: u16,
    pub vrf: Option<Vrf>,
    /// In the order of [`Family::BOTH`].
    pub routing: [Routing; 2],
}

/// How one family's policy rules bear on an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Routing {
    /// The bits of a mark that they read.
    pub marks: u32,
    /// An `iif` may name it.
    pub is_named: bool,
    /// Asked for the type of a destination, Linux may find another route than for the packets that arrive here.
    pub hides_types: bool,
}

/// A VRF device. It takes over what arrives on its interfaces, after a first way through the prerouting hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Vrf {
    index: u32,
    name: [u8; 16],
    group: Option<u32>,
}

impl Interface {
    /// An Ethernet interface whose group is not known.
    pub fn ethernet(index: u32, name: impl AsRef<[u8]>) -> Self {
        let name = name.as_ref();
        Self {
            index,
            name: std::array::from_fn(|at| name.get(at).copied().unwrap_or(0)),
            group: None,
            link_type: 1,
            vrf: None,
            routing: Default::default(),
        }
    }

    pub fn routing(&self, family: Family) -> Routing {
        self.routing[family as usize]
    }

    /// Of transit. What a VRF forwards may be local outside it, and rules differ on which table they ask.
    pub(crate) fn type_of_destinations(self, family: Family) -> Option<AddressType> {
        (self.vrf.is_none() && !self.routing(family).hides_types).then_some(AddressType::Unicast)
    }

    pub fn as_vrf(self) -> Vrf {
        let Self {
            index, name, group, ..
        } = self;
        Vrf { index, name, group }
    }

    /// The ingress that rules see once routing is about to begin.
    pub(crate) fn or_its_vrf(self) -> Self {
        self.vrf.map_or(self, |Vrf { index, name, group }| Self {
            group,
            ..Self::ethernet(index, name)
        })
    }
}

/// The bits of `mask` are known, and are those of `set`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpFlags {
    pub mask: u8,
    pub set: u8,
}

impl TcpFlags {
    pub const ANY: Self = Self { mask: 0, set: 0 };
    /// FIN, SYN and RST are clear.
    pub const NO_CONTROL: Self = Self { mask: 0x07, set: 0 };
    /// FIN, SYN and RST are clear, and ACK is set.
    pub const DATA: Self = Self {
        mask: 0x17,
        set: 0x10,
    };
}

/// What the routing tables make of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressType {
    /// Another host's, with a route to it.
    Unicast,
    /// One of the router's own.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Tuple {
    pub fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Original,
    Reply,
}

/// A confirmed entry of conntrack in the default zone, with no helper, and the way that the packets
/// go in it. Conntrack is taken to find them valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    pub protocol: u8,
    pub original: Tuple,
    pub reply: Tuple,
    pub direction: Direction,
    /// The `IPS_` bits. Without `IPS_SEEN_REPLY`, a judgement holds both before and after the
    /// first reply.
    pub status: u32,
    pub mark: u32,
}

impl Connection {
    /// The packets' addresses and ports before any translation.
    pub fn arriving(&self) -> Tuple {
        match self.direction {
            Direction::Original => self.original,
            Direction::Reply => self.reply,
        }
    }

    /// The same after it.
    pub fn leaving(&self) -> Tuple {
        match self.direction {
            Direction::Original => self.reply.reversed(),
            Direction::Reply => self.original.reversed(),
        }
    }
}

/// Unicast packets that arrive unmarked, and that Linux routes from `ingress` to `egress`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Known {
    pub family: Family,
    pub ingress: Interface,
    pub egress: Interface,
    /// As the packets arrive. A connection's own take their place.
    pub fields: Fields,
    pub tcp_flags: TcpFlags,
    /// None is a fragment or has IPv4 options or IPv6 extension headers, and those of TCP and UDP
    /// hold the fixed part of that header. Otherwise no port is known, nor IPv6's protocol.
    pub plain: bool,
    /// Of the addresses as the packets arrive.
    pub source_type: Option<AddressType>,
    pub destination_type: Option<AddressType>,
    /// Whether the route back to the source leaves by the ingress.
    pub reverse_path: Option<bool>,
    pub connection: Option<Connection>,
}

impl Known {
    /// All transit from one interface to another.
    pub fn pair(family: Family, ingress: Interface, egress: Interface) -> Self {
        Self {
            family,
            ingress,
            egress,
            fields: Fields::any(family),
            tcp_flags: TcpFlags::ANY,
            plain: false,
            source_type: None,
            destination_type: ingress.type_of_destinations(family),
            reverse_path: None,
            connection: None,
        }
    }

    /// The plain packets of one direction of a connection, but for those with FIN, SYN or RST.
    pub fn flow(connection: Connection, ingress: Interface, egress: Interface) -> Self {
        let arriving = connection.arriving();
        let family = Family::of(arriving.source.ip());
        let routed_as_it_is = arriving.destination.ip() == connection.leaving().destination.ip();
        Self {
            fields: Fields::of(connection.protocol, arriving),
            tcp_flags: TcpFlags::NO_CONTROL,
            plain: true,
            destination_type: ingress
                .type_of_destinations(family)
                .filter(|_| routed_as_it_is),
            connection: Some(connection),
            ..Self::pair(family, ingress, egress)
        }
    }
}
