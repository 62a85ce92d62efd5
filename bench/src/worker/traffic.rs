//! The frames that a stand-in driver gives to a worker, and the check of those that it takes back.
//!
//! The full tables name real networks. These frames never reach a socket.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dataplane::stand_in::{Driver, Worker};
use lab::circuit::{Circuit, Flow};
use lab::{Datagram, Mac};
use serde::{Deserialize, Serialize};

/// What a driver receives before the worker has its turn: eight batches.
pub const BURST: usize = 512;
const WINDOW: usize = 16;

/// Small enough not to push the table out of the caches, which a card's frames would not either.
#[derive(Serialize, Deserialize)]
pub struct Traffic {
    /// Of the router's ingress and egress.
    pub ifindexes: [u32; 2],
    template: Vec<u8>,
    /// Where frames differ: IPv4's checksum and addresses, or IPv6's destination.
    window_at: usize,
    /// Those bytes of each frame, and its gateway's MAC address.
    flows: Vec<([u8; WINDOW], Mac)>,
    /// The first frames as they must leave, but for UDP's checksum, which no router reads.
    samples: Vec<Vec<u8>>,
}

impl Traffic {
    pub fn new(circuit: &Circuit, flows: &[Flow]) -> Result<Self> {
        let (west, east) = (circuit.west.mac()?, circuit.east.mac()?);
        let arriving = |flow: &Flow| {
            smallest_frame(Datagram {
                destination_mac: west,
                ..flow.datagram()
            })
        };
        let leaving = |flow: &Flow| {
            smallest_frame(Datagram {
                source_mac: east,
                destination_mac: flow.gateway.mac(),
                ttl: flow.datagram().ttl - 1,
                ..flow.datagram()
            })
        };
        let window_at = if flows[0].source.is_ipv4() { 24 } else { 38 };
        let window = |flow: &Flow| {
            let bytes = arriving(flow)[window_at..][..WINDOW].try_into()?;
            Ok((bytes, flow.gateway.mac()))
        };
        let sample = |flow| leaving(flow)[..window_at + WINDOW].to_vec();
        Ok(Self {
            ifindexes: [circuit.west.index(), circuit.east.index()],
            template: arriving(&flows[0]),
            window_at,
            flows: flows.iter().map(window).collect::<Result<_>>()?,
            samples: flows.iter().take(BURST).map(sample).collect(),
        })
    }

    /// Has the worker forward these bursts, and returns the time that it took. The drivers' turns
    /// are not timed.
    pub fn send(
        &self,
        bursts: std::ops::Range<usize>,
        worker: &mut Worker<'_>,
        [ingress, egress]: &mut [Driver; 2],
    ) -> Result<Duration> {
        let mut elapsed = Duration::ZERO;
        for burst in bursts {
            let first = burst * BURST % self.flows.len();
            let mut index = first;
            ingress.receive(BURST as u32, |buffer| {
                buffer[..self.template.len()].copy_from_slice(&self.template);
                buffer[self.window_at..][..WINDOW].copy_from_slice(&self.flow(index).0);
                index += 1;
                self.template.len()
            });

            let started = Instant::now();
            worker.serve_until_idle();
            elapsed += started.elapsed();

            let (mut index, mut right) = (first, 0);
            egress.send(|frame| {
                let sample = self.samples.get(index).map_or(&[][..], Vec::as_slice);
                let is_right = frame[..6] == self.flow(index).1 && frame.starts_with(sample);
                right += usize::from(is_right);
                index += 1;
            });
            ensure!(
                right == BURST,
                "only {right} of {BURST} frames left as they should"
            );
        }
        Ok(elapsed)
    }

    fn flow(&self, index: usize) -> &([u8; WINDOW], Mac) {
        &self.flows[index % self.flows.len()]
    }
}

/// 64 bytes on the wire, or the 66 that IPv6 needs.
fn smallest_frame(headers: Datagram) -> Vec<u8> {
    headers.frame(&[0; 18][..60_usize.saturating_sub(headers.header_length())])
}
