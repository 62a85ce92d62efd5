//! The datagram and its samples in XDR (RFC 4506): 32-bit words, most significant byte first.

use std::net::IpAddr;

const VERSION: u32 = 5;
/// With an IPv6 agent address.
pub const LONGEST_DATAGRAM_HEADER: usize = 40;

const FLOW_SAMPLE: u32 = 1;
const COUNTERS_SAMPLE: u32 = 2;
const FLOW_SAMPLE_EXPANDED: u32 = 3;
const COUNTERS_SAMPLE_EXPANDED: u32 = 4;

const SAMPLED_HEADER: u32 = 1;
const EXTENDED_SWITCH: u32 = 1001;
const EXTENDED_ROUTER: u32 = 1002;
const IF_COUNTERS: u32 = 1;

const HEADER_PROTOCOL_ETHERNET: u32 = 1;
/// The card has stripped it, and sFlow counts it in a frame's length.
const FCS_LENGTH: u32 = 4;
const UNKNOWN_COUNTER: u32 = u32::MAX;

/// How interfaces are written. Every collector reads the compact form, which has 24 bits for a source's index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encoding {
    #[default]
    Compact,
    Expanded,
}

impl Encoding {
    pub fn needed_for(ifindex: u32) -> Self {
        match ifindex >> 24 {
            0 => Self::Compact,
            _ => Self::Expanded,
        }
    }
}

/// Where a sampled packet went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    Forwarded {
        ifindex: u32,
        /// 0 without a tag.
        vlan: u16,
        next_hop: IpAddr,
    },
    ThisDevice,
    Discarded(Discard),
    Unknown,
}

/// sflow.org's reason codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    Unknown = 256,
    Acl = 258,
    NoBufferSpace = 259,
    BlackholeRoute = 269,
}

/// A sampled Ethernet frame. Its ingress is the data source.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub ifindex: u32,
    pub sampling_rate: u32,
    pub output: Output,
    /// Without the frame check sequence.
    pub length: u32,
    pub header: &'a [u8],
}

/// What a data source has counted, with the sample that bears it. Each wraps round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub sequence: u32,
    pub pool: u32,
    pub drops: u32,
}

/// An interface's state and totals, as RFC 2863 names them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub ifindex: u32,
    /// IANA's `ifType`.
    pub kind: u32,
    /// In bits a second, or 0 if unknown.
    pub speed: u64,
    pub duplex: Duplex,
    pub is_enabled: bool,
    pub is_running: bool,
    pub is_promiscuous: bool,
    pub received: Traffic,
    pub sent: Traffic,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Duplex {
    #[default]
    Unknown = 0,
    Full = 1,
    Half = 2,
}

/// One direction of an interface.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub octets: u64,
    /// Of all kinds. They are sent as unicast, and the other kinds as unknown.
    pub packets: u64,
    pub discards: u64,
    pub errors: u64,
}

pub struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub fn datagram_header(&mut self, agent: IpAddr, sequence: u32, uptime_ms: u32, samples: u32) {
        const SUB_AGENT: u32 = 0;
        self.words([VERSION]);
        self.address(agent);
        self.words([SUB_AGENT, sequence, uptime_ms, samples]);
    }

    pub fn flow_sample(&mut self, encoding: Encoding, progress: Progress, packet: &Packet) {
        let format = match encoding {
            Encoding::Compact => FLOW_SAMPLE,
            Encoding::Expanded => FLOW_SAMPLE_EXPANDED,
        };
        self.structure(format, |out| {
            out.source(encoding, progress.sequence, packet.ifindex);
            out.words([packet.sampling_rate, progress.pool, progress.drops]);
            out.interface(encoding, 0, packet.ifindex);
            match packet.output {
                Output::Forwarded { ifindex, .. } => out.interface(encoding, 0, ifindex),
                Output::ThisDevice => out.interface(encoding, 0, u32::MAX),
                Output::Discarded(reason) => out.interface(encoding, 1, reason as u32),
                Output::Unknown => out.interface(encoding, 0, 0),
            }
            out.flow_records(packet);
        });
    }

    fn flow_records(&mut self, packet: &Packet) {
        let (vlan_out, next_hop) = match packet.output {
            Output::Forwarded { vlan, next_hop, .. } => (u32::from(vlan), Some(next_hop)),
            _ => (0, None),
        };
        let tag_in = match packet.header.get(12..16) {
            Some(&[0x81, 0x00, high, low]) => u32::from(u16::from_be_bytes([high, low])),
            _ => 0,
        };
        let has_tags = tag_in != 0 || vlan_out != 0;

        self.words([1 + u32::from(has_tags) + u32::from(next_hop.is_some())]);
        self.structure(SAMPLED_HEADER, |out| {
            let length = packet.length.saturating_add(FCS_LENGTH);
            out.words([HEADER_PROTOCOL_ETHERNET, length, FCS_LENGTH]);
            out.opaque(packet.header);
        });
        if has_tags {
            let (vlan_in, priority_in) = (tag_in & 0xFFF, tag_in >> 13);
            self.structure(EXTENDED_SWITCH, |out| {
                out.words([vlan_in, priority_in, vlan_out, 0]);
            });
        }
        if let Some(next_hop) = next_hop {
            self.structure(EXTENDED_ROUTER, |out| {
                out.address(next_hop);
                // The lengths of the source's and the destination's prefixes are unknown.
                out.words([0, 0]);
            });
        }
    }

    pub fn counters_sample(&mut self, encoding: Encoding, sequence: u32, counters: &Counters) {
        let format = match encoding {
            Encoding::Compact => COUNTERS_SAMPLE,
            Encoding::Expanded => COUNTERS_SAMPLE_EXPANDED,
        };
        self.structure(format, |out| {
            out.source(encoding, sequence, counters.ifindex);
            out.words([1]);
            out.structure(IF_COUNTERS, |out| {
                out.words([counters.ifindex, counters.kind]);
                out.hyper(counters.speed);
                let status = u32::from(counters.is_enabled) | u32::from(counters.is_running) << 1;
                out.words([counters.duplex as u32, status]);
                out.traffic(counters.received);
                // ifInUnknownProtos
                out.words([UNKNOWN_COUNTER]);
                out.traffic(counters.sent);
                out.words([counters.is_promiscuous.into()]);
            });
        });
    }

    fn traffic(&mut self, traffic: Traffic) {
        self.hyper(traffic.octets);
        self.words([traffic.packets as u32, UNKNOWN_COUNTER, UNKNOWN_COUNTER]);
        self.words([traffic.discards as u32, traffic.errors as u32]);
    }

    /// A source's type comes before its index, and is 0 for an interface.
    fn source(&mut self, encoding: Encoding, sequence: u32, ifindex: u32) {
        match encoding {
            Encoding::Compact => self.words([sequence, ifindex]),
            Encoding::Expanded => self.words([sequence, 0, ifindex]),
        }
    }

    fn interface(&mut self, encoding: Encoding, format: u32, value: u32) {
        match encoding {
            Encoding::Compact => self.words([format << 30 | value & 0x3FFF_FFFF]),
            Encoding::Expanded => self.words([format, value]),
        }
    }

    fn address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.words([1, address.to_bits()]),
            IpAddr::V6(address) => {
                self.words([2]);
                self.0.extend(address.octets());
            }
        }
    }

    /// Its format and its length come first, so that a collector can skip it.
    fn structure(&mut self, format: u32, fill: impl FnOnce(&mut Self)) {
        self.words([format, 0]);
        let start = self.0.len();
        fill(self);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }

    fn opaque(&mut self, bytes: &[u8]) {
        self.words([bytes.len() as u32]);
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn hyper(&mut self, value: u64) {
        self.0.extend_from_slice(&value.to_be_bytes());
    }

    fn words<const COUNT: usize>(&mut self, words: [u32; COUNT]) {
        self.0
            .extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn words(bytes: &[u8]) -> Vec<u32> {
        let (words, rest) = bytes.as_chunks();
        assert_eq!(rest, []);
        words.iter().copied().map(u32::from_be_bytes).collect()
    }

    fn flow_sample(encoding: Encoding, output: Output, header: &[u8]) -> Vec<u32> {
        let packet = Packet {
            ifindex: 7,
            sampling_rate: 1000,
            output,
            length: 60,
            header,
        };
        let progress = Progress {
            sequence: 5,
            pool: 4321,
            drops: 2,
        };
        let mut bytes = Vec::new();
        Writer(&mut bytes).flow_sample(encoding, progress, &packet);
        words(&bytes)
    }

    #[test]
    fn a_packet_between_vlans_has_a_padded_header_its_tags_and_its_next_hop() {
        let output = Output::Forwarded {
            ifindex: 9,
            vlan: 20,
            next_hop: [10, 0, 0, 1].into(),
        };
        let header = [&[0; 12][..], &[0x81, 0x00, 0xA0, 10, 0x08]].concat();
        let expected = [
            &[1, 124, 5, 7, 1000, 4321, 2, 7, 9, 3][..],
            &[1, 36, 1, 64, 4, 17, 0, 0, 0, 0x8100_A00A, 0x0800_0000],
            &[1001, 16, 10, 5, 20, 0],
            &[1002, 16, 1, 0x0A00_0001, 0, 0],
        ];
        assert_eq!(
            flow_sample(Encoding::Compact, output, &header),
            expected.concat()
        );
    }

    #[test]
    fn each_encoding_has_its_own_codes_for_a_packet_that_leaves_by_no_interface() {
        for (output, compact, expanded) in [
            (Output::Unknown, 0, [0, 0]),
            (Output::ThisDevice, 0x3FFF_FFFF, [0, 0xFFFF_FFFF]),
            (Output::Discarded(Discard::Acl), 0x4000_0102, [1, 258]),
        ] {
            assert_eq!(
                flow_sample(Encoding::Compact, output, &[])[..10],
                [1, 56, 5, 7, 1000, 4321, 2, 7, compact, 1]
            );
            let [format, value] = expanded;
            assert_eq!(
                flow_sample(Encoding::Expanded, output, &[])[..13],
                [3, 68, 5, 0, 7, 1000, 4321, 2, 0, 7, format, value, 1]
            );
        }
    }

    #[test]
    fn counters_keep_64_bits_of_octets_and_wrap_packets_at_32() {
        let traffic = |n: u64| Traffic {
            octets: n << 32 | 1,
            packets: n << 32 | 2,
            discards: n + 3,
            errors: n + 4,
        };
        let counters = Counters {
            ifindex: 7,
            kind: 6,
            speed: 10_000_000_000,
            duplex: Duplex::Half,
            is_enabled: true,
            is_running: false,
            is_promiscuous: true,
            received: traffic(10),
            sent: traffic(20),
        };
        let (mut bytes, none) = (Vec::new(), u32::MAX);
        Writer(&mut bytes).counters_sample(Encoding::Compact, 5, &counters);
        let expected = [
            &[2, 108, 5, 7, 1][..],
            &[1, 88, 7, 6, 2, 1_410_065_408, 2, 1],
            &[10, 1, 2, none, none, 13, 14, none],
            &[20, 1, 2, none, none, 23, 24, 1],
        ];
        assert_eq!(words(&bytes), expected.concat());
    }
}
