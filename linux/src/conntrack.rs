//! The messages of ctnetlink, as far as they concern connections with ports.

use std::net::SocketAddr;

use crate::field;
use crate::netlink::{Attribute, Attributes, Message, Raw};

/// The multicast groups.
pub const UPDATES: u32 = 2;
pub const DELETIONS: u32 = 3;

const NEW: u16 = 0x100;
const GET: u16 = 0x101;
const DELETE: u16 = 0x102;
/// `struct nfgenmsg`.
const HEADER_LEN: usize = 4;

// From `linux/netfilter/nfnetlink_conntrack.h`.
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_HELP: u16 = 5;
const CTA_TIMEOUT: u16 = 7;
const CTA_MARK: u16 = 8;
const CTA_ZONE: u16 = 18;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_TUPLE_ZONE: u16 = 3;
/// Source and destination.
const CTA_IP_V4: [u16; 2] = [1, 2];
const CTA_IP_V6: [u16; 2] = [3, 4];
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_PORTS: [u16; 2] = [2, 3];
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
/// Original and reply.
const CTA_PROTOINFO_TCP_FLAGS: [u16; 2] = [4, 5];

/// The `IPS_` bits.
pub mod status {
    pub const SEEN_REPLY: u32 = 1 << 1;
    pub const ASSURED: u32 = 1 << 2;
    pub const CONFIRMED: u32 = 1 << 3;
    pub const SOURCE_NAT: u32 = 1 << 4;
    pub const DESTINATION_NAT: u32 = 1 << 5;
    pub const SEQUENCE_ADJUSTED: u32 = 1 << 6;
    pub const DYING: u32 = 1 << 9;
    pub const FIXED_TIMEOUT: u32 = 1 << 10;
    pub const NAT_CLASH: u32 = 1 << 12;
    pub const HELPER: u32 = 1 << 13;
    pub const OFFLOADED: u32 = 1 << 14;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuple {
    pub protocol: u8,
    /// Source and destination, of one family.
    pub ends: [SocketAddr; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tcp {
    pub state: u8,
    /// Of the original and the reply direction.
    pub flags: [u8; 2],
}

impl Tcp {
    pub const ESTABLISHED: u8 = 3;

    pub const LIBERAL: u8 = 0x08;
    pub const DATA_UNACKNOWLEDGED: u8 = 0x10;
    pub const LAST_ACK_KNOWN: u8 = 0x20;
}

/// What a reply or an event says of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The original and the reply.
    pub tuples: [Tuple; 2],
    pub is_deleted: bool,
    pub status: u32,
    pub mark: u32,
    /// Whole seconds.
    pub timeout: u32,
    pub tcp: Option<Tcp>,
    pub has_helper: bool,
    pub has_zone: bool,
}

impl Entry {
    pub fn parse(message: Message<'_>) -> Option<Self> {
        if message.kind != NEW && message.kind != DELETE {
            return None;
        }
        let (mut original, mut reply, mut status, mut tcp) = (None, None, None, None);
        let (mut mark, mut timeout, mut has_helper, mut has_zone) = (0, 0, false, false);
        for attribute in message.attributes(HEADER_LEN) {
            let number = || attribute.u32().map(u32::from_be);
            match attribute.kind {
                CTA_TUPLE_ORIG => original = Some(attribute.nested()),
                CTA_TUPLE_REPLY => reply = Some(attribute.nested()),
                CTA_STATUS => status = number(),
                CTA_MARK => mark = number()?,
                CTA_TIMEOUT => timeout = number()?,
                CTA_PROTOINFO => tcp = parse_tcp(attribute),
                CTA_HELP => has_helper = true,
                CTA_ZONE => has_zone = true,
                _ => {}
            }
        }
        let (original, reply) = (original?, reply?);
        let tuples = [parse_tuple(&original)?, parse_tuple(&reply)?];
        let kind = |tuple: Tuple| (tuple.protocol, tuple.ends[0].is_ipv4());
        (kind(tuples[0]) == kind(tuples[1])).then_some(Self {
            tuples,
            is_deleted: message.kind == DELETE,
            status: status?,
            mark,
            timeout,
            tcp,
            has_helper,
            has_zone: has_zone || original.chain(reply).any(|it| it.kind == CTA_TUPLE_ZONE),
        })
    }
}

fn parse_tuple(tuple: &Attributes<'_>) -> Option<Tuple> {
    let addresses = tuple.get(CTA_TUPLE_IP)?.nested();
    let transport = tuple.get(CTA_TUPLE_PROTO)?.nested();
    let end = |side: usize| {
        let address = (addresses.get(CTA_IP_V4[side])).or_else(|| addresses.get(CTA_IP_V6[side]));
        let port = field(transport.get(CTA_PROTO_PORTS[side])?.value, 0)?;
        Some(SocketAddr::new(
            address?.address()?,
            u16::from_be_bytes(port),
        ))
    };
    let ends = [end(0)?, end(1)?];
    let protocol = transport.get(CTA_PROTO_NUM)?.u8()?;
    (ends[0].is_ipv4() == ends[1].is_ipv4()).then_some(Tuple { protocol, ends })
}

fn parse_tcp(protocol_info: Attribute<'_>) -> Option<Tcp> {
    let tcp = protocol_info.nested().get(CTA_PROTOINFO_TCP)?.nested();
    Some(Tcp {
        state: tcp.get(CTA_PROTOINFO_TCP_STATE)?.u8()?,
        flags: CTA_PROTOINFO_TCP_FLAGS
            .map(|kind| tcp.get(kind).and_then(Attribute::u8).unwrap_or(0)),
    })
}

/// Asks for the connection that has this tuple in either direction, in the default zone.
pub fn get(tuple: Tuple) -> Raw {
    about(GET, tuple)
}

/// What to write to a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Change {
    /// In seconds from now.
    pub timeout: Option<u32>,
    /// All of it as it was read, with the bits to add.
    pub status: Option<u32>,
    /// The values and the mask of some of TCP's flags, for both directions.
    pub tcp_flags: Option<[u8; 2]>,
}

impl Change {
    /// It must not be sent with `NLM_F_CREATE`, which would bring a deleted connection back.
    pub fn of(self, tuple: Tuple) -> Raw {
        let mut request = about(NEW, tuple);
        for (kind, value) in [(CTA_TIMEOUT, self.timeout), (CTA_STATUS, self.status)] {
            if let Some(value) = value {
                request = request.u32(kind, value.to_be());
            }
        }
        let Some(flags) = self.tcp_flags else {
            return request;
        };
        let [original, reply] = CTA_PROTOINFO_TCP_FLAGS;
        request.nested(CTA_PROTOINFO, |info| {
            info.nested(CTA_PROTOINFO_TCP, |tcp| {
                tcp.attribute(original, &flags).attribute(reply, &flags)
            })
        })
    }
}

fn about(kind: u16, tuple: Tuple) -> Raw {
    let family = if tuple.ends[0].is_ipv4() {
        libc::AF_INET
    } else {
        libc::AF_INET6
    };
    Raw::new(kind, &[family as u8, 0, 0, 0]).nested(CTA_TUPLE_ORIG, |it| tuple.add_to(it))
}

impl Tuple {
    /// Adds the attributes that make up a tuple.
    pub fn add_to(self, attributes: Raw) -> Raw {
        let [source, destination] = self.ends;
        let kinds = if source.is_ipv4() {
            CTA_IP_V4
        } else {
            CTA_IP_V6
        };
        attributes
            .nested(CTA_TUPLE_IP, |it| {
                it.address(kinds[0], source.ip())
                    .address(kinds[1], destination.ip())
            })
            .nested(CTA_TUPLE_PROTO, |it| {
                it.attribute(CTA_PROTO_NUM, &[self.protocol])
                    .attribute(CTA_PROTO_PORTS[0], &source.port().to_be_bytes())
                    .attribute(CTA_PROTO_PORTS[1], &destination.port().to_be_bytes())
            })
    }
}
