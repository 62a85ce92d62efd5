//! Traffic through a testbed: floods, timed single frames, and the check of a router's answers.

use std::net::{Ipv6Addr, UdpSocket};
use std::thread::yield_now;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::{Flood, Tap};

use super::turns::as_sender;
use super::{Contender, Testbed, WEST, Workload, smallest_frame};

pub const PROBE_PORT: u16 = 7;
/// Frames that refill the caches after the other contenders' turns, as a multiple of those measured.
const WARM_UP: u64 = 3;
const CHECKED: usize = 4096;
/// No load lasts longer.
const LONGEST: Duration = Duration::from_secs(1);

/// The outcome of a flood.
pub struct Run {
    pub sent: u64,
    /// The frames that reached the sink by the contender's own work.
    pub forwarded: u64,
    pub elapsed: Duration,
}

impl Run {
    pub fn per_second(&self) -> f64 {
        self.forwarded as f64 / self.elapsed.as_secs_f64()
    }
}

impl Testbed {
    pub fn flood(&self, workload: &Workload, sizes: &[usize]) -> Result<Flood> {
        let source = workload.family().address(WEST, 2);
        let flood = Flood::new(
            &self.sender,
            self.west.mac()?,
            source,
            workload.destinations.clone(),
        )?;
        Ok(flood.sizes(sizes))
    }

    /// Sends `frames` as fast as the core can, after a warm-up.
    pub fn run(&mut self, flood: &mut Flood, frames: u64) -> Result<Run> {
        let cpu = self.cpu;
        let mut send =
            |frames| as_sender(cpu, || flood.send_with(frames, LONGEST, |_| yield_now()));
        send(WARM_UP * frames)?;
        let before = self.tally()?;
        let sent = send(frames)?;
        let after = self.tally()?;
        let by_linux = match self.contender {
            Contender::Linux => 0,
            _ => after.by_linux - before.by_linux,
        };
        let delivered = (after.received - before.received).saturating_sub(by_linux);
        let counted = after
            .counted
            .zip(before.counted)
            .map(|(after, before)| after - before);
        let forwarded = delivered.min(counted.unwrap_or(u64::MAX));
        Ok(Run {
            sent: sent.frames,
            forwarded,
            elapsed: sent.elapsed,
        })
    }

    fn tally(&mut self) -> Result<Tally> {
        Ok(Tally {
            received: self.sink.received()?,
            by_linux: self.east.node().forwarded_by_linux()?,
            counted: self.counted()?,
        })
    }

    /// Sends single frames at a steady rate, and times each from the call that sends it until the
    /// sink has read it. `indices` picks their destinations.
    pub fn latencies(
        &self,
        workload: &Workload,
        indices: std::ops::Range<usize>,
        per_second: f64,
    ) -> Result<Vec<Duration>> {
        let headers = self.headers(workload)?;
        let frames: Vec<_> = indices
            .map(|index| smallest_frame(headers(index)))
            .collect();
        let sender = Tap::open(&self.sender)?;
        let sink = self
            .receiver
            .node()
            .run(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, PROBE_PORT))?))?;
        sink.set_nonblocking(true)?;
        let (start, interval) = (Instant::now(), Duration::from_secs_f64(1.0 / per_second));
        let time = |(number, frame): (u32, &Vec<u8>)| {
            while start.elapsed() < interval * number {}
            let sent = Instant::now();
            sender.send(frame)?;
            while sink.recv(&mut [0; 64]).is_err() {
                ensure!(sent.elapsed() < LONGEST, "{} lost a frame", self.contender);
                yield_now();
            }
            Ok(sent.elapsed())
        };
        as_sender(self.cpu, || (0..).zip(&frames).map(time).collect())
    }

    /// Fails unless frames leave byte for byte as they should, each for its route's gateway.
    pub(super) fn check_gateways(&self, workload: &Workload) -> Result<()> {
        let (sender, receiver) = (Tap::open(&self.sender)?, Tap::open(&self.receiver)?);
        let (headers, source_mac) = (self.headers(workload)?, self.east.mac()?);
        for (index, gateway) in workload.gateways.iter().enumerate().take(CHECKED) {
            let sent = headers(index);
            sender.send(&smallest_frame(sent))?;
            let is_multicast = |frame: &Vec<u8>| frame[0] & 1 != 0;
            let mut arrivals = std::iter::from_fn(|| receiver.receive(LONGEST).ok()?);
            let arrived = arrivals
                .find(|frame| !is_multicast(frame))
                .context("a frame was lost")?;
            gateway.check(sent, source_mac, &arrived)?;
        }
        Ok(())
    }
}

struct Tally {
    received: u64,
    by_linux: u64,
    counted: Option<u64>,
}
