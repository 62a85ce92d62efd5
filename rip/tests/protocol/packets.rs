//! RIP's and RIPng's packets, written and read without the router's code.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

pub const REQUEST: u8 = 1;
pub const RESPONSE: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rte {
    /// Without a mask, the address with a length of 0.
    pub prefix: IpNet,
    pub metric: u8,
    pub tag: u16,
    pub next_hop: Option<IpAddr>,
}

pub fn rte(prefix: IpNet, metric: u8) -> Rte {
    Rte {
        prefix,
        metric,
        tag: 0,
        next_hop: None,
    }
}

impl Rte {
    pub fn tagged(self, tag: u16) -> Self {
        Self { tag, ..self }
    }

    pub fn via(self, next_hop: IpAddr) -> Self {
        Self {
            next_hop: Some(next_hop),
            ..self
        }
    }
}

pub fn encode(command: u8, version: u8, entries: &[Rte]) -> Vec<u8> {
    let mut packet = vec![command, version, 0, 0];
    for entry in entries {
        match entry.prefix {
            IpNet::V4(prefix) => {
                packet.extend([0, 2]);
                packet.extend(entry.tag.to_be_bytes());
                packet.extend(prefix.addr().octets());
                packet.extend(prefix.netmask().octets());
                packet.extend(match entry.next_hop {
                    Some(IpAddr::V4(address)) => address.octets(),
                    _ => [0; 4],
                });
                packet.extend([0, 0, 0, entry.metric]);
            }
            IpNet::V6(prefix) => {
                if let Some(IpAddr::V6(address)) = entry.next_hop {
                    packet.extend(address.octets());
                    packet.extend([0, 0, 0, 0xff]);
                }
                packet.extend(prefix.addr().octets());
                packet.extend(entry.tag.to_be_bytes());
                packet.extend([prefix.prefix_len(), entry.metric]);
            }
        }
    }
    packet
}

pub fn whole_table_request(version: u8) -> Vec<u8> {
    [&[REQUEST, version][..], &[0; 21], &[16]].concat()
}

/// The routes in a packet, without any authentication entry.
pub fn decode(packet: &[u8], is_ipv6: bool) -> Vec<Rte> {
    let (blocks, _) = packet[4..].as_chunks::<20>();
    if is_ipv6 {
        let mut next_hop = None;
        let read = |block: &[u8; 20]| {
            let address = Ipv6Addr::from(*block.first_chunk::<16>().unwrap());
            if block[19] == 0xff {
                next_hop = (!address.is_unspecified()).then_some(address.into());
                return None;
            }
            let prefix = IpNet::new_assert(address.into(), block[18]);
            let tag = u16::from_be_bytes([block[16], block[17]]);
            Some(Rte {
                prefix,
                metric: block[19],
                tag,
                next_hop,
            })
        };
        return blocks.iter().filter_map(read).collect();
    }
    let read = |block: &[u8; 20]| {
        let word = |at: usize| Ipv4Addr::from(*block[at..].first_chunk::<4>().unwrap());
        Rte {
            prefix: IpNet::with_netmask(word(4).into(), word(8).into()).unwrap(),
            metric: block[19],
            tag: u16::from_be_bytes([block[2], block[3]]),
            next_hop: (!word(12).is_unspecified()).then_some(word(12).into()),
        }
    };
    let before_trailer = blocks
        .iter()
        .take_while(|it| !it.starts_with(&[0xff, 0xff, 0, 1]));
    before_trailer
        .filter(|it| it.starts_with(&[0, 2]))
        .map(read)
        .collect()
}
