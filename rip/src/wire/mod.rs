//! Packets. All versions share a header of 4 bytes and blocks of 20.

mod auth;
mod demand;
mod dissect;
mod ng;
mod v2;

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use self::auth::{KeySequence, Signer};
pub use self::demand::Update;
pub use self::dissect::dissect;
use crate::family::{Family, is_routable};
use crate::{DEFAULT_RIP_MTU, Key, Metric, Reason};

const HEADER: usize = 4;
const BLOCK: usize = 20;
type Block = [u8; BLOCK];

/// One route in a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub prefix: IpNet,
    pub metric: Metric,
    pub tag: u16,
    /// None: the sender itself.
    pub next_hop: Option<IpAddr>,
}

impl Entry {
    pub(crate) fn unreachable(prefix: IpNet) -> Self {
        Self {
            prefix,
            metric: Metric::INFINITY,
            tag: 0,
            next_hop: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    V1,
    V2,
    Ng,
}

impl Format {
    pub fn newest(family: Family) -> Self {
        match family {
            Family::V4 => Self::V2,
            Family::V6 => Self::Ng,
        }
    }

    pub fn version(self) -> u8 {
        match self {
            Self::V1 | Self::Ng => 1,
            Self::V2 => 2,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Request,
    Response,
    UpdateRequest,
    UpdateResponse(Update),
    UpdateAck(Update),
}

impl Command {
    /// The command's number, and the header that RFC 2091 adds to it.
    fn parts(self) -> (u8, Option<Update>) {
        match self {
            Self::Request => (1, None),
            Self::Response => (2, None),
            Self::UpdateRequest => (9, Some(Update::default())),
            Self::UpdateResponse(update) => (10, Some(update)),
            Self::UpdateAck(update) => (11, Some(update)),
        }
    }
}

/// A checked view of a received packet.
#[derive(Debug)]
pub struct Packet<'a> {
    pub format: Format,
    pub command: Command,
    /// Present when a digest vouches for the packet.
    pub key_sequence: Option<KeySequence>,
    blocks: &'a [Block],
}

impl<'a> Packet<'a> {
    /// Version 2 must agree with `keys`. Version 1 cannot, and is the caller's to refuse.
    pub fn parse(
        family: Family,
        bytes: &'a [u8],
        keys: &[Key],
        unix_time: u64,
    ) -> Result<Self, Reason> {
        let (&[command, version, reserved @ ..], mut body) = bytes
            .split_first_chunk::<HEADER>()
            .ok_or(Reason::BadLength)?;
        let format = match (family, version) {
            (_, 0) => return Err(Reason::BadVersion),
            (Family::V4, 1) => Format::V1,
            _ => Format::newest(family),
        };
        let command = match command {
            1 => Command::Request,
            2 => Command::Response,
            9 => Update::take(&mut body).map(|_| Command::UpdateRequest)?,
            10 => Command::UpdateResponse(Update::take(&mut body)?),
            11 => Command::UpdateAck(Update::take(&mut body)?),
            _ => return Err(Reason::BadCommand),
        };
        let (body, key_sequence) = match format {
            Format::V2 => auth::verify(bytes, body, keys, unix_time)?,
            Format::V1 | Format::Ng => (body, None),
        };
        let (blocks, []) = body.as_chunks() else {
            return Err(Reason::BadLength);
        };
        if format == Format::V1 && (reserved != [0, 0] || !blocks.iter().all(v2::fits_version_1)) {
            return Err(Reason::MustBeZero);
        }
        Ok(Self {
            format,
            command,
            key_sequence,
            blocks,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// The routes of a response. A missing mask is inferred from `link`.
    pub fn entries(&self, link: Option<IpNet>) -> impl Iterator<Item = Result<Entry, Reason>> {
        let mut next_hop = None;
        let entries = self
            .blocks
            .iter()
            .filter_map(move |block| match self.format {
                Format::V1 | Format::V2 => Some(v2::read(block, link)),
                Format::Ng => ng::read(block, &mut next_hop),
            });
        entries.map(|entry| match entry {
            Ok(entry) if !is_routable(entry.prefix) => Err(Reason::BadPrefix),
            entry => entry,
        })
    }

    pub fn asks_for_whole_table(&self) -> bool {
        match (self.format, self.blocks) {
            (Format::Ng, [block]) => ng::is_whole_table(block),
            (_, [block]) => v2::is_whole_table(block),
            _ => false,
        }
    }

    /// Copies a request's entries into `answer`, each with its metric (RFC 2080 section 2.4.1).
    pub fn fill_in(&self, link: IpNet, answer: &mut Body, metric_of: impl Fn(IpNet) -> Metric) {
        for block in self.blocks.iter().take(answer.capacity) {
            let prefix = match self.format {
                Format::V1 | Format::V2 => v2::prefix(block, Some(link)),
                Format::Ng => ng::prefix(block),
            };
            let metric = prefix.map_or(Metric::INFINITY, &metric_of);
            answer.blocks.push(match answer.format {
                Format::Ng => ng::with_metric(block, metric),
                format => v2::with_metric(block, metric, format),
            });
        }
    }
}

/// The entries of a packet to be sent.
#[derive(Clone, Debug)]
pub struct Body {
    format: Format,
    blocks: Vec<Block>,
    capacity: usize,
    /// RIPng's next hop for the entries that follow.
    next_hop: Option<IpAddr>,
}

impl Body {
    /// Leaves room for a demand circuit's header if `demand`, and for any of `keys`.
    pub fn new(format: Format, mtu: u32, demand: bool, keys: &[Key]) -> Self {
        let room = match format {
            Format::V1 => v2::largest_packet(mtu.min(DEFAULT_RIP_MTU.into())),
            Format::V2 => {
                v2::largest_packet(mtu) - keys.iter().map(auth::overhead).max().unwrap_or(0)
            }
            Format::Ng => ng::largest_packet(mtu),
        };
        let headers = HEADER + if demand { Update::SIZE } else { 0 };
        Self {
            format,
            blocks: Vec::new(),
            capacity: (room - headers) / BLOCK,
            next_hop: None,
        }
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Reads back what was pushed. A missing mask is inferred from `link`.
    pub fn entries(&self, link: IpNet) -> Vec<Entry> {
        let packet = Packet {
            format: self.format,
            command: Command::Response,
            key_sequence: None,
            blocks: &self.blocks,
        };
        packet.entries(Some(link)).flatten().collect()
    }

    /// Makes this a request for the whole table.
    pub fn whole_table(mut self) -> Self {
        self.blocks = vec![match self.format {
            Format::V1 | Format::V2 => v2::WHOLE_TABLE,
            Format::Ng => ng::WHOLE_TABLE,
        }];
        self
    }

    /// Adds the entry, or returns false when the packet has no room for it.
    #[must_use]
    pub fn push(&mut self, entry: Entry) -> bool {
        let new_next_hop = self.format == Format::Ng && entry.next_hop != self.next_hop;
        if self.len() + usize::from(new_next_hop) >= self.capacity {
            return false;
        }
        if new_next_hop {
            self.next_hop = entry.next_hop;
            self.blocks.push(ng::write_next_hop(entry.next_hop));
        }
        self.blocks.push(match entry.prefix {
            IpNet::V4(prefix) => v2::write(prefix, entry, self.format),
            IpNet::V6(prefix) => ng::write(prefix, entry),
        });
        true
    }

    /// The whole packet. None when it needs a key and none may send now.
    pub fn encode(&self, command: Command, signer: Signer<'_>) -> Option<Vec<u8>> {
        let (number, update) = command.parts();
        let mut packet = vec![number, self.format.version(), 0, 0];
        packet.extend(update.into_iter().flat_map(Update::to_bytes));
        let entries = self.blocks.as_flattened();
        if self.format == Format::V2 && !signer.keys.is_empty() {
            signer.append(&mut packet, entries)?;
        } else {
            packet.extend(entries);
        }
        Some(packet)
    }
}

/// Whether the packet is a response that opens with this address, after any authentication entry.
/// Nothing else is checked: it shows only that its sender listens.
pub fn is_answer_about(payload: &[u8], address: IpAddr) -> bool {
    let (blocks, _) = payload.get(HEADER..).unwrap_or_default().as_chunks();
    let names_it = |block: &Block| match address {
        IpAddr::V4(address) => field::<4, 4>(block) == address.octets(),
        IpAddr::V6(address) => field::<0, 16>(block) == address.octets(),
    };
    payload.first() == Some(&Command::Response.parts().0) && blocks.iter().take(2).any(names_it)
}

/// A version 1 packet, with zeros in all that the version reserves.
pub fn without_reserved(payload: &[u8]) -> Vec<u8> {
    let mut packet = payload.to_vec();
    if let Some(([_, _, reserved @ ..], body)) = packet.split_first_chunk_mut::<HEADER>() {
        reserved.fill(0);
        body.as_chunks_mut()
            .0
            .iter_mut()
            .for_each(v2::clear_reserved);
    }
    packet
}

/// The `N` bytes of a block from offset `AT`.
fn field<const AT: usize, const N: usize>(block: &Block) -> [u8; N] {
    const { assert!(AT + N <= BLOCK) };
    std::array::from_fn(|index| block[AT + index])
}
