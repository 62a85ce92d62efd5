//! An entry of RIPng (RFC 2080 section 2.1).
//!
//! ```text
//! 0        16    18       19       20
//! | prefix | tag | length | metric |
//! ```

use std::net::{IpAddr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use super::{Block, Entry, field};
use crate::{Metric, Reason};

pub const WHOLE_TABLE: Block = super::v2::WHOLE_TABLE;
/// In place of a metric: the prefix field names the next hop for the entries that follow.
const NEXT_HOP: u8 = 0xff;
const IPV6_AND_UDP_HEADERS: usize = 48;

pub fn largest_packet(mtu: u32) -> usize {
    mtu.clamp(1280, 65535) as usize - IPV6_AND_UDP_HEADERS
}

pub fn is_whole_table(block: &Block) -> bool {
    block.starts_with(&[0; 16]) && block.ends_with(&[0, 16])
}

pub fn prefix(block: &Block) -> Result<IpNet, Reason> {
    let prefix = Ipv6Net::new(field::<0, 16>(block).into(), block[18]);
    Ok(prefix.map_err(|_| Reason::BadMask)?.trunc().into())
}

/// None for a block that only sets `next_hop`.
pub fn read(block: &Block, next_hop: &mut Option<IpAddr>) -> Option<Result<Entry, Reason>> {
    if block[19] == NEXT_HOP {
        let address = Ipv6Addr::from(field::<0, 16>(block));
        *next_hop = address.is_unicast_link_local().then_some(address.into());
        return None;
    }
    Some(prefix(block).and_then(|prefix| {
        Ok(Entry {
            prefix,
            metric: Metric::new(block[19].into()).ok_or(Reason::BadMetric)?,
            tag: u16::from_be_bytes(field::<16, 2>(block)),
            next_hop: *next_hop,
        })
    }))
}

pub fn write(prefix: Ipv6Net, entry: Entry) -> Block {
    let mut block = Block::default();
    block[..16].copy_from_slice(&prefix.addr().octets());
    block[16..18].copy_from_slice(&entry.tag.to_be_bytes());
    block[18] = prefix.prefix_len();
    with_metric(&block, entry.metric)
}

pub fn write_next_hop(next_hop: Option<IpAddr>) -> Block {
    let mut block = Block::default();
    if let Some(IpAddr::V6(address)) = next_hop {
        block[..16].copy_from_slice(&address.octets());
    }
    block[19] = NEXT_HOP;
    block
}

pub fn with_metric(block: &Block, metric: Metric) -> Block {
    let mut block = *block;
    block[19] = metric.get();
    block
}
