//! An entry of RIPv2 (RFC 2453 section 4). In RIPv1's, the tag, mask and next hop are zero.
//!
//! ```text
//! 0        2     4         8      12         16       20
//! | family | tag | address | mask | next hop | metric |
//! ```

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use super::{Block, Entry, Format, field};
use crate::{Metric, Reason, classful};

const IP_AND_UDP_HEADERS: usize = 28;
pub const WHOLE_TABLE: Block = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16];
const INET: [u8; 2] = [0, 2];
const NO_FAMILY: [u8; 2] = [0, 0];

/// Even the smallest holds the longest digest and some routes.
pub fn largest_packet(mtu: u32) -> usize {
    mtu.clamp(256, 65535) as usize - IP_AND_UDP_HEADERS
}

pub fn is_whole_table(block: &Block) -> bool {
    block.starts_with(&NO_FAMILY) && block.ends_with(&[0, 0, 0, 16])
}

/// Other families have other layouts, so nothing in them is reserved.
pub fn fits_version_1(block: &Block) -> bool {
    let known = block.starts_with(&INET) || block.starts_with(&NO_FAMILY);
    !known || (block[2..4] == [0; 2] && block[8..16] == [0; 8])
}

pub fn prefix(block: &Block, link: Option<IpNet>) -> Result<IpNet, Reason> {
    if !block.starts_with(&INET) {
        return Err(Reason::BadFamily);
    }
    let address = Ipv4Addr::from(field::<4, 4>(block));
    let mask = Ipv4Addr::from(field::<8, 4>(block));
    if mask.is_unspecified() {
        return Ok(classful::infer(address, link).into());
    }
    match Ipv4Net::with_netmask(address, mask) {
        Ok(prefix) if prefix == prefix.trunc() => Ok(prefix.into()),
        _ => Err(Reason::BadMask),
    }
}

pub fn read(block: &Block, link: Option<IpNet>) -> Result<Entry, Reason> {
    let next_hop = IpAddr::from(field::<12, 4>(block));
    Ok(Entry {
        prefix: prefix(block, link)?,
        metric: Metric::new(u32::from_be_bytes(field::<16, 4>(block))).ok_or(Reason::BadMetric)?,
        tag: u16::from_be_bytes(field::<2, 2>(block)),
        next_hop: (!next_hop.is_unspecified()).then_some(next_hop),
    })
}

pub fn write(prefix: Ipv4Net, entry: Entry, format: Format) -> Block {
    let mut block = Block::default();
    block[..2].copy_from_slice(&INET);
    block[2..4].copy_from_slice(&entry.tag.to_be_bytes());
    block[4..8].copy_from_slice(&prefix.addr().octets());
    block[8..12].copy_from_slice(&prefix.netmask().octets());
    if let Some(IpAddr::V4(next_hop)) = entry.next_hop {
        block[12..16].copy_from_slice(&next_hop.octets());
    }
    with_metric(&block, entry.metric, format)
}

pub fn with_metric(block: &Block, metric: Metric, format: Format) -> Block {
    let mut block = *block;
    block[16..].copy_from_slice(&[0, 0, 0, metric.get()]);
    if format == Format::V1 {
        clear_reserved(&mut block);
    }
    block
}

/// Leaves only what version 1 knows.
pub fn clear_reserved(block: &mut Block) {
    block[2..4].fill(0);
    block[8..16].fill(0);
}
