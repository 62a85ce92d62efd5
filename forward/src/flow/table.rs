//! Tuples in the flow table.

use core::mem::offset_of;

use bytemuck::{Zeroable, must_cast};

use super::Tuple;
use crate::layout::{
    BUCKET_SLOTS, Bucket, Connection, FlowHeader, FlowTable, Path, Sample, Shared, Stamp, Summary,
    Transport,
};
use crate::{Addressing, Ip, Ipv4, WideAddress};

/// One direction of a connection. What is read of it counts only if it [`Entry::is_unchanged`] afterwards.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub connection: &'a Shared<Connection>,
    /// The connection's number, and below it the direction.
    place: u64,
    /// As a word, which takes one register.
    stamp: u64,
}

impl Entry<'_> {
    pub fn number(self) -> u32 {
        (self.place >> 1) as u32
    }

    #[inline(always)]
    pub fn direction(self) -> usize {
        self.place as usize & 1
    }

    #[inline(always)]
    pub(crate) fn stamp(self) -> Stamp {
        must_cast(self.stamp)
    }

    #[inline(always)]
    pub(crate) fn is_translated(self) -> bool {
        self.stamp().flags & Stamp::TRANSLATED != 0
    }

    /// What the policy rules read of the packets' mark.
    #[inline(always)]
    pub(crate) fn mark<V: Ip>(self) -> u32 {
        if self.stamp().flags & Stamp::MARKED == 0 {
            return 0;
        }
        let both = (self.connection).load_word(marks_at(V::ETHERTYPE == Ipv4::ETHERTYPE));
        (both >> (32 * self.direction())) as u32
    }

    /// The packets' tuple after translation.
    #[inline(always)]
    pub(crate) fn leaving<V: Ip>(self) -> Tuple {
        let (protocol, is_ipv4) = (self.stamp().protocol, V::ETHERTYPE == Ipv4::ETHERTYPE);
        (self
            .connection
            .tuple(protocol, is_ipv4, self.direction() ^ 1))
        .reversed()
    }

    #[inline(always)]
    pub(crate) fn is_unchanged(self) -> bool {
        self.stamp == must_cast::<_, u64>(self.connection.get(Connection::STAMP))
    }
}

/// The word of a [`Connection`] that holds the original's mark, and above it the reply's.
#[inline(always)]
fn marks_at(is_ipv4: bool) -> usize {
    (if is_ipv4 {
        offset_of!(Connection, ipv6)
    } else {
        offset_of!(Connection, ipv4)
    }) / 8
}

#[inline(always)]
pub fn find<'a>(
    table: &'a (impl FlowTable + ?Sized),
    header: &Shared<FlowHeader>,
    tuple: &Tuple,
) -> Option<Entry<'a>> {
    let hash = tuple.hash(header);
    if header.get(FlowHeader::WINDOW).is_flooded() {
        core::hint::cold_path();
        let bits = (table.summary(header, hash)?).load_word(Summary::word(header.bucket_of(hash)));
        (bits & Summary::bit(hash) != 0).then_some(())?;
    }
    let (bucket, tag) = (table.bucket(header, hash)?, Shared::<Bucket>::tag(hash));
    let place = (0..BUCKET_SLOTS)
        .map(|position| bucket.slot(position) ^ tag)
        .find(|&rest| rest <= Shared::<Bucket>::PLACE)?;
    let connection = table.connection(header, (place >> 1) as u32)?;
    let stamp = connection.get(Connection::STAMP);
    let entry = Entry {
        connection,
        place,
        stamp: must_cast(stamp),
    };
    let is_same = stamp.protocol == tuple.protocol
        && (stamp.flags & Stamp::IPV4 != 0) == tuple.is_ipv4
        && connection.tuple(tuple.protocol, tuple.is_ipv4, entry.direction()) == *tuple;
    is_same.then_some(entry)
}

/// The packet counts as `weight` misses.
#[inline(always)]
pub(crate) fn write_sample(sample: &Shared<Sample>, tuple: &Tuple, path: Path, weight: u64) {
    const ADDRESSES: usize = offset_of!(Sample, addresses) / 8;
    sample.store_word(ADDRESSES, tuple.source.0[0]);
    sample.store_word(ADDRESSES + 1, tuple.source.0[1]);
    sample.store_word(ADDRESSES + 2, tuple.destination.0[0]);
    sample.store_word(ADDRESSES + 3, tuple.destination.0[1]);
    let (ports, protocol) = (tuple.ports, tuple.protocol.into());
    sample.set(Sample::TRANSPORT, Transport { ports, protocol });
    sample.set(Sample::PATH, path);
    let misses = sample.get(Sample::MISSES).wrapping_add(weight);
    sample.set(Sample::MISSES, misses);
}

impl Sample {
    /// `None` if it is a mix of both families.
    pub fn tuple(&self) -> Option<Tuple> {
        let [source, destination]: [WideAddress; 2] = must_cast(self.addresses);
        let is_ipv4 = |address: WideAddress| address == Ipv4::widen(address.0[1] as u32);
        (is_ipv4(source) == is_ipv4(destination)).then_some(Tuple {
            source,
            destination,
            ports: self.transport.ports,
            protocol: self.transport.protocol as u8,
            is_ipv4: is_ipv4(source),
        })
    }
}

impl Shared<Connection> {
    #[inline(always)]
    fn tuple(&self, protocol: u8, is_ipv4: bool, direction: usize) -> Tuple {
        let direction = direction & 1;
        let [source, destination] = if is_ipv4 {
            let both = self.load_word(offset_of!(Connection, ipv4) / 8 + direction);
            [Ipv4::widen((both >> 32) as u32), Ipv4::widen(both as u32)]
        } else {
            let word = |at| self.load_word(offset_of!(Connection, ipv6) / 8 + 4 * direction + at);
            [
                WideAddress([word(0), word(1)]),
                WideAddress([word(2), word(3)]),
            ]
        };
        let [original, reply] = self.get(Connection::PORTS);
        Tuple {
            source,
            destination,
            ports: if direction == 0 { original } else { reply },
            protocol,
            is_ipv4,
        }
    }
}

/// The control process's side.
impl Shared<Connection> {
    /// The original and the reply.
    pub fn tuples(&self) -> [Tuple; 2] {
        let stamp = self.get(Connection::STAMP);
        let is_ipv4 = stamp.flags & Stamp::IPV4 != 0;
        [0, 1].map(|direction| self.tuple(stamp.protocol, is_ipv4, direction))
    }

    /// Gives the entry to a connection, with no path yet.
    pub fn assign(&self, tuples: [Tuple; 2]) {
        let flag = |is_set: bool, bit: u8| u8::from(is_set) * bit;
        self.free();
        self.store(Connection {
            stamp: Stamp {
                protocol: tuples[0].protocol,
                flags: flag(tuples[0].is_ipv4, Stamp::IPV4)
                    | flag(tuples[0] != tuples[1].reversed(), Stamp::TRANSLATED),
                ..self.get(Connection::STAMP)
            },
            ports: tuples.map(|tuple| tuple.ports),
            ipv4: tuples.map(|tuple| tuple.ipv4()),
            ipv6: tuples.map(|tuple| must_cast([tuple.source, tuple.destination])),
            ..Connection::zeroed()
        });
    }

    /// Gives each direction the mark that it is routed by. A packet that meets a new mark and an old path goes to Linux,
    /// unless both lead the same way.
    pub fn set_marks(&self, [original, reply]: [u32; 2]) {
        let stamp = self.get(Connection::STAMP);
        if original | reply != 0 || stamp.flags & Stamp::MARKED != 0 {
            let both = u64::from(reply) << 32 | u64::from(original);
            self.store_word(marks_at(stamp.flags & Stamp::IPV4 != 0), both);
            let flags = stamp.flags | Stamp::MARKED;
            self.set(Connection::STAMP, Stamp { flags, ..stamp });
        }
    }

    /// Says on which paths the rules of this generation accept the connection.
    pub fn permit(&self, paths: [Path; 2], generation: u32) {
        self.set_path(0, paths[0]);
        self.set_path(1, paths[1]);
        let stamp = self.get(Connection::STAMP);
        if stamp.generation != generation {
            self.set(
                Connection::STAMP,
                Stamp {
                    generation,
                    ..stamp
                },
            );
        }
    }

    pub fn free(&self) {
        let version = self.get(Connection::STAMP).version.wrapping_add(1);
        self.set(
            Connection::STAMP,
            Stamp {
                version,
                ..Stamp::zeroed()
            },
        );
    }
}
