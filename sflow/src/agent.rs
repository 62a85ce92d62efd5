//! Numbers the samples of each data source, and packs them into datagrams.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::wire::{Counters, Encoding, LONGEST_DATAGRAM_HEADER, Output, Packet, Progress, Writer};

/// The default of the specification's `sFlowRcvrMaximumDatagramSize`.
const LONGEST_DATAGRAM: usize = 1400;

#[derive(Default)]
pub struct Agent {
    sources: BTreeMap<u32, Source>,
    /// The two must not be mixed, so once an index needs the expanded one, it stays.
    encoding: Encoding,
    sequence: u32,
    /// Without their headers yet.
    waiting: Vec<Datagram>,
}

#[derive(Default)]
struct Source {
    flows: Progress,
    counters_sequence: u32,
    /// Received and sent, as last reported.
    octets: [u64; 2],
}

#[derive(Default)]
pub struct Datagram {
    pub bytes: Vec<u8>,
    pub packet_samples: u32,
    pub counter_samples: u32,
}

impl Agent {
    /// `pool` and `drops` are what the packet's source has gained since an earlier sample.
    pub fn add_packet(&mut self, packet: &Packet, pool: u32, drops: u32) {
        if let Output::Forwarded { ifindex, .. } = packet.output {
            self.make_room_for(ifindex);
        }
        let flows = &mut self.source(packet.ifindex).flows;
        flows.sequence = flows.sequence.wrapping_add(1);
        flows.pool = flows.pool.wrapping_add(pool);
        flows.drops = flows.drops.wrapping_add(drops);
        let (progress, mut sample) = (*flows, Vec::with_capacity(LONGEST_DATAGRAM));
        Writer(&mut sample).flow_sample(self.encoding, progress, packet);
        self.append(&sample).packet_samples += 1;
    }

    pub fn add_counters(&mut self, counters: &Counters) {
        let source = self.source(counters.ifindex);
        let octets = [counters.received.octets, counters.sent.octets];
        // A new sequence tells the collector that the counters were reset, and have not wrapped.
        if octets[0] < source.octets[0] || octets[1] < source.octets[1] {
            source.counters_sequence = 0;
        }
        source.octets = octets;
        source.counters_sequence = source.counters_sequence.wrapping_add(1);
        let (sequence, mut sample) = (source.counters_sequence, Vec::new());
        Writer(&mut sample).counters_sample(self.encoding, sequence, counters);
        self.append(&sample).counter_samples += 1;
    }

    /// Forgets the interfaces that are gone.
    pub fn retain_sources(&mut self, exists: impl Fn(u32) -> bool) {
        self.sources.retain(|&ifindex, _| exists(ifindex));
    }

    /// The datagrams that hold all samples added since the last call.
    pub fn take(&mut self, address: IpAddr, uptime: Duration) -> Vec<Datagram> {
        let mut datagrams = std::mem::take(&mut self.waiting);
        for datagram in &mut datagrams {
            self.sequence = self.sequence.wrapping_add(1);
            let (mut header, uptime_ms) = (Vec::new(), uptime.as_millis() as u32);
            let samples = datagram.packet_samples + datagram.counter_samples;
            Writer(&mut header).datagram_header(address, self.sequence, uptime_ms, samples);
            datagram.bytes.splice(..0, header);
        }
        datagrams
    }

    fn source(&mut self, ifindex: u32) -> &mut Source {
        self.make_room_for(ifindex);
        self.sources.entry(ifindex).or_default()
    }

    fn make_room_for(&mut self, ifindex: u32) {
        self.encoding = self.encoding.max(Encoding::needed_for(ifindex));
    }

    fn append(&mut self, sample: &[u8]) -> &mut Datagram {
        let room = LONGEST_DATAGRAM - LONGEST_DATAGRAM_HEADER;
        let open = (self.waiting).pop_if(|last| last.bytes.len() + sample.len() <= room);
        let datagram = self.waiting.push_mut(open.unwrap_or_default());
        (datagram.bytes).reserve_exact(LONGEST_DATAGRAM.saturating_sub(datagram.bytes.len()));
        datagram.bytes.extend_from_slice(sample);
        datagram
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;
    use crate::wire::tests::words;

    fn packet(ifindex: u32, header: &[u8]) -> Packet<'_> {
        Packet {
            ifindex,
            sampling_rate: 10,
            output: Output::Unknown,
            length: 1000,
            header,
        }
    }

    /// The words of the one sample that waits.
    fn sample(agent: &mut Agent) -> Vec<u32> {
        words(&agent.take([10, 0, 0, 1].into(), Duration::ZERO)[0].bytes).split_off(7)
    }

    #[test]
    fn samples_of_any_size_fill_numbered_datagrams_that_need_no_fragments() {
        let mut agent = Agent::default();
        (0..=256).for_each(|length| agent.add_packet(&packet(1, &[0; 256][..length]), 1, 0));
        let take = |it: &mut Agent| it.take(Ipv6Addr::LOCALHOST.into(), Duration::from_secs(2));
        let datagrams = take(&mut agent);

        for (sequence, datagram) in (1..).zip(&datagrams) {
            assert!(datagram.bytes.len() <= 1400);
            let header = [5, 2, 0, 0, 0, 1, 0, sequence, 2000, datagram.packet_samples];
            assert_eq!(words(&datagram.bytes)[..10], header);
        }
        let samples: u32 = datagrams.iter().map(|it| it.packet_samples).sum();
        assert_eq!(samples, 257);
        assert!(datagrams.len() < 45);
        assert!(take(&mut agent).is_empty());
    }

    #[test]
    fn each_source_sums_its_own_pool_and_drops_until_it_is_gone() {
        let mut agent = Agent::default();
        let add = |agent: &mut Agent, ifindex, pool, drops| {
            agent.add_packet(&packet(ifindex, &[]), pool, drops);
            sample(agent)[2..7].to_vec()
        };
        assert_eq!(add(&mut agent, 1, u32::MAX, 1), [1, 1, 10, u32::MAX, 1]);
        assert_eq!(add(&mut agent, 2, 7, 0), [1, 2, 10, 7, 0]);
        assert_eq!(add(&mut agent, 1, 5, 2), [2, 1, 10, 4, 3]);
        agent.retain_sources(|ifindex| ifindex == 2);
        assert_eq!(add(&mut agent, 1, 5, 0), [1, 1, 10, 5, 0]);
        assert_eq!(add(&mut agent, 2, 7, 0), [2, 2, 10, 14, 0]);
    }

    #[test]
    fn counters_that_fall_start_a_new_sequence() {
        let (mut agent, mut counters) = (Agent::default(), Counters::default());
        let sequences = [10, 10, 20, 5, 6].map(|octets| {
            counters.sent.octets = octets;
            agent.add_counters(&counters);
            sample(&mut agent)[2]
        });
        assert_eq!(sequences, [1, 2, 3, 1, 2]);
    }

    #[test]
    fn an_index_beyond_24_bits_expands_every_later_sample() {
        let mut agent = Agent::default();
        let formats = [(1 << 24) - 1, 1 << 24, 1].map(|ifindex| {
            agent.add_packet(&packet(ifindex, &[]), 1, 0);
            sample(&mut agent)[0]
        });
        assert_eq!(formats, [1, 3, 3]);
        agent.add_counters(&Counters::default());
        assert_eq!(sample(&mut agent)[0], 4);
    }
}
