//! The XDP program's samples, in sFlow's terms.

use std::path::PathBuf;

use dataplane::{Error, Maps, Samples};
use forward::sampling::Sample;
use forward::{Fate, Reason};
use sflow::{Agent, Discard, Output, Packet};

/// The program's sampling, while it is on.
pub struct Sampler {
    maps: Maps,
    samples: Samples,
}

impl Sampler {
    /// Blocks until the program has let go of a predecessor's ring.
    pub fn start(pin_dir: PathBuf, rate: u32) -> Result<Self, Error> {
        let maps = Maps::open(&pin_dir)?;
        let samples = maps.open_samples()?;
        maps.state().set_sampling_rate(rate);
        Ok(Self { maps, samples })
    }

    /// Ends a predecessor's sampling too. Blocks likewise.
    pub fn stop(pin_dir: PathBuf) -> Result<(), Error> {
        match Maps::open(&pin_dir) {
            // The maps that the dataplane process is about to make sample nothing.
            Err(Error::MapsNotReady(_) | Error::LayoutVersion { .. }) => Ok(()),
            maps => maps?.stop_sampling(),
        }
    }

    pub fn set_rate(&self, rate: u32) {
        self.maps.state().set_sampling_rate(rate);
    }

    /// False once the dataplane process has made new maps.
    pub fn is_current(&self) -> bool {
        self.maps.is_current()
    }

    /// Gives the agent the samples that wait. Returns how many others have found the ring full.
    pub fn drain(&mut self, agent: &mut Agent, header_bytes: usize) -> u64 {
        let mut lost = 0;
        for sample in self.samples.drain() {
            let kept = (sample.length as usize).min(header_bytes);
            let packet = Packet {
                ifindex: sample.source.ifindex,
                sampling_rate: sample.source.rate,
                output: output(&sample),
                length: sample.length,
                header: sample.header.get(..kept).unwrap_or(&sample.header),
            };
            agent.add_packet(&packet, sample.pool, sample.lost);
            lost += u64::from(sample.lost);
        }
        lost
    }
}

fn output(sample: &Sample) -> Output {
    let reason = Reason::from_stored(sample.reason as u8);
    match (reason.fate(), reason) {
        (Fate::Forwarded, _) => Output::Forwarded {
            ifindex: sample.egress.port_ifindex,
            vlan: sample.egress.vlan as u16,
            next_hop: sample.next_hop.into(),
        },
        (Fate::Linux, Reason::Local) => Output::ThisDevice,
        (Fate::Linux, _) => Output::Unknown,
        (Fate::Dropped, Reason::FirewallDrop) => Output::Discarded(Discard::Acl),
        (Fate::Dropped, Reason::Blackhole) => Output::Discarded(Discard::BlackholeRoute),
        (Fate::Dropped, Reason::WorkerOverrun) => Output::Discarded(Discard::NoBufferSpace),
        (Fate::Dropped, _) => Output::Discarded(Discard::Unknown),
    }
}
