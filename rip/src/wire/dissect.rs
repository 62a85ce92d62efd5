//! A packet taken apart for a trace, whether or not it would pass the checks.
//!
//! Of an authentication entry only the kind, key id and sequence number are read. Of any other
//! block nothing is given unless it is a valid route, so no byte of a secret can come out.

use ipnet::IpNet;

use super::{BLOCK, Block, Format, HEADER, Update, field, ng, v2};
use crate::family::Family;
use crate::{Dissected, Reason, TracedAuthentication, TracedEntry};

const AUTHENTICATION: [u8; 2] = [0xff, 0xff];
/// More than fits a jumbo frame.
const MOST_ENTRIES: usize = 512;

/// A missing mask is inferred from `link`.
pub fn dissect(family: Family, bytes: &[u8], link: Option<IpNet>) -> Dissected {
    let mut packet = Dissected {
        length: bytes.len(),
        ..Dissected::default()
    };
    let Some((&[command, version, ..], mut body)) = bytes.split_first_chunk::<HEADER>() else {
        return packet;
    };
    packet.version = Some(match family {
        Family::V4 => format!("v{version}"),
        Family::V6 => "ripng".to_owned(),
    });
    let name = match command {
        1 => "request",
        2 => "response",
        9 => "update-request",
        10 => "update-response",
        11 => "update-ack",
        _ => return packet,
    };
    packet.command = Some(name.to_owned());
    if command >= 9 {
        let Ok(update) = Update::take(&mut body) else {
            return packet;
        };
        (packet.flush, packet.update_sequence) = (Some(update.flush), Some(update.sequence));
    }

    let format = Format::newest(family);
    let (mut blocks, _) = body.as_chunks::<BLOCK>();
    if let (Format::V2, [first, rest @ ..]) = (format, blocks)
        && first.starts_with(&AUTHENTICATION)
    {
        packet.authentication = Some(authentication(first));
        blocks = rest;
    }
    // A digest's trailer begins as an authentication entry does, and may fill several blocks.
    let is_route = |block: &&Block| format == Format::Ng || !block.starts_with(&AUTHENTICATION);
    let blocks = &blocks[..blocks.iter().take_while(is_route).count()];

    let is_request = matches!(command, 1 | 9);
    packet.whole_table = match (format, blocks) {
        (Format::Ng, [block]) => is_request && ng::is_whole_table(block),
        (_, [block]) => is_request && v2::is_whole_table(block),
        _ => false,
    };
    if !packet.whole_table {
        let mut next_hop = None;
        let read = |block| match format {
            Format::Ng if is_request => Some(asked(ng::prefix(block))),
            Format::Ng => ng::read(block, &mut next_hop).map(offered),
            _ if is_request => Some(asked(v2::prefix(block, link))),
            _ => Some(offered(v2::read(block, link))),
        };
        packet.entries = blocks.iter().filter_map(read).take(MOST_ENTRIES).collect();
    }
    packet
}

fn authentication(block: &Block) -> TracedAuthentication {
    let (kind, is_keyed) = match u16::from_be_bytes(field::<2, 2>(block)) {
        2 => ("password", false),
        3 => ("digest", true),
        _ => ("unknown", false),
    };
    TracedAuthentication {
        kind: kind.to_owned(),
        key_id: is_keyed.then_some(block[6]),
        sequence: is_keyed.then(|| u32::from_be_bytes(field::<8, 4>(block))),
    }
}

fn asked(prefix: Result<IpNet, Reason>) -> TracedEntry {
    TracedEntry {
        prefix: prefix.ok(),
        ignored: prefix.err(),
        ..TracedEntry::default()
    }
}

fn offered(entry: Result<super::Entry, Reason>) -> TracedEntry {
    match entry {
        Ok(entry) => TracedEntry {
            prefix: Some(entry.prefix),
            metric: Some(entry.metric),
            tag: Some(entry.tag),
            next_hop: entry.next_hop,
            ignored: None,
        },
        Err(reason) => asked(Err(reason)),
    }
}
