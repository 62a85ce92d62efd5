//! UDP datagrams as whole Ethernet frames.

use std::net::{IpAddr, SocketAddr};

use crate::Mac;

const ETHERNET: usize = 14;
const UDP: usize = 8;
const PROTOCOL_UDP: u8 = 17;

/// The headers of a frame. Both addresses must be of one family.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub ttl: u8,
}

impl Datagram {
    /// The length of a frame with no payload.
    pub fn header_length(&self) -> usize {
        ETHERNET + if self.source.is_ipv4() { 20 } else { 40 } + UDP
    }

    /// The frame, with valid checksums.
    pub fn frame(&self, payload: &[u8]) -> Vec<u8> {
        let mut frame = vec![0; self.header_length()];
        frame.extend(payload);
        self.write_headers(&mut frame, sum_of_words(payload));
        frame
    }

    /// Fills in the start of `frame`, whose payload adds up to `payload_sum`.
    pub(super) fn write_headers(&self, frame: &mut [u8], payload_sum: u32) {
        let udp_at = self.header_length() - UDP;
        let udp_length = (frame.len() - udp_at) as u16;
        let (ethernet, rest) = frame.split_at_mut(ETHERNET);
        let (ip, udp) = rest.split_at_mut(udp_at - ETHERNET);
        ethernet[..6].copy_from_slice(&self.destination_mac);
        ethernet[6..12].copy_from_slice(&self.source_mac);
        let addresses = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                ethernet[12..].copy_from_slice(&[0x08, 0x00]);
                let [high, low] = (udp_length + 20).to_be_bytes();
                ip[..12].copy_from_slice(&[
                    0x45,
                    0,
                    high,
                    low,
                    0,
                    0,
                    0,
                    0,
                    self.ttl,
                    PROTOCOL_UDP,
                    0,
                    0,
                ]);
                ip[12..16].copy_from_slice(&source.octets());
                ip[16..].copy_from_slice(&destination.octets());
                let checksum = internet_checksum(ip);
                ip[10..12].copy_from_slice(&checksum.to_be_bytes());
                &ip[12..]
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                ethernet[12..].copy_from_slice(&[0x86, 0xdd]);
                let [high, low] = udp_length.to_be_bytes();
                ip[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, PROTOCOL_UDP, self.ttl]);
                ip[8..24].copy_from_slice(&source.octets());
                ip[24..].copy_from_slice(&destination.octets());
                &ip[8..]
            }
            _ => panic!(
                "{} and {} are of different families",
                self.source, self.destination
            ),
        };
        let [from, to] = [self.source.port(), self.destination.port()];
        // The length counts twice: in the pseudo-header too.
        let fields: u32 = [from, to, udp_length, udp_length, PROTOCOL_UDP.into()]
            .map(u32::from)
            .iter()
            .sum();
        let checksum = match complement(sum_of_words(addresses) + fields + payload_sum) {
            0 => 0xffff,
            checksum => checksum,
        };
        udp[..UDP].copy_from_slice(
            [from, to, udp_length, checksum]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
    }
}

/// RFC 1071.
pub fn internet_checksum(bytes: &[u8]) -> u16 {
    complement(sum_of_words(bytes))
}

fn sum_of_words(bytes: &[u8]) -> u32 {
    let (words, odd) = bytes.as_chunks();
    let last = odd.first().map_or(0, |&byte| u32::from(byte) << 8);
    words
        .iter()
        .map(|&word| u32::from(u16::from_be_bytes(word)))
        .sum::<u32>()
        + last
}

fn complement(sum: u32) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}
