//! The workers' batch function on frames in memory, with the maps of a running ripwire.
//!
//! The full tables name real networks. These frames never reach a socket.

use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use arrayvec::ArrayVec;
use dataplane::batch::{BATCH, BatchForwarder, EgressPorts, Outcome};
use dataplane::{MappedSnapshot, Maps};
use forward::{Buffer, Ipv4, Ipv6, Reason, find_port};
use lab::{Datagram, Lab, Mac, wait_for};
use memmap2::{Advice, MmapMut};

use crate::harness::{Bench, Figure, Goal, Report, Table};
use crate::prefixes::{self, Version};
use crate::testbed::{Contender, Testbed, Workload};

/// Frames lie as in a UMEM, and take turns as in a receive ring.
const CHUNK: usize = 2048;
const HEADROOM: usize = 256;
const RING: usize = 2048;
const ROUNDS: usize = 64;
const FRAMES: usize = 1 << 18;

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut table = Table::new(
        "The workers' batch function",
        "one core",
        ["ns a packet", "Million packets a second"],
    );
    for (version, size) in ["one route", "full table"]
        .into_iter()
        .flat_map(|size| Version::BOTH.map(|version| (version, size)))
    {
        let case = format!("batch, {version}, {size}");
        if !bench.wants(&case, false) {
            continue;
        }
        bench.progress(case);
        let is_full = size == "full table";
        let workload = if is_full {
            Workload::full(version)?
        } else {
            Workload::one_route(version)
        };
        let mut testbed = Testbed::new(&Lab::new()?, Contender::Xdp, &workload)?;
        testbed.launch(bench, "")?;
        testbed.settle()?;
        let maps = Maps::open(testbed.ripwire.as_ref().expect("it runs").pin_dir())?;
        bench.pin()?;
        let mut worker = wait_for("the batch function picks the right gateways", || {
            let mut worker = Worker::new(&testbed, &maps, &workload)?;
            worker.check().map(|()| Some(worker))
        })?;
        let times = (0..ROUNDS).map(|round| worker.time(round * FRAMES..(round + 1) * FRAMES));
        let times = times.collect::<Result<Vec<_>>>()?;
        let rate = Figure::of(times.iter().map(|ns| 1e3 / ns).collect())?;
        table.row(
            format_args!("{version}, {size}"),
            [Figure::of(times)?, rate],
        );
        if is_full && version == Version::V4 {
            report.target(
                "Workers' batch function, IPv4, full table",
                rate.median,
                "million a second",
                Goal::AtLeast(30.0),
            );
        }
    }
    report.tables.push(table);
    report.notes.push(prefixes::origin().into());
    Ok(())
}

fn smallest_frame(headers: Datagram) -> Vec<u8> {
    headers.frame(&[0; 18][..60_usize.saturating_sub(headers.header_length())])
}

/// All of a worker but its sockets.
struct Worker<'a> {
    workload: &'a Workload,
    headers: Box<dyn Fn(usize) -> Datagram + 'a>,
    maps: &'a Maps,
    snapshots: [Option<MappedSnapshot>; 2],
    egress_ports: EgressPorts,
    ingress: u32,
    egress_mac: Mac,
    umem: MmapMut,
    frame_length: usize,
}

impl<'a> Worker<'a> {
    fn new(testbed: &'a Testbed, maps: &'a Maps, workload: &'a Workload) -> Result<Self> {
        let mut egress_ports = EgressPorts::default();
        if let Some((slot, port)) = find_port(maps, testbed.circuit.east.index()) {
            egress_ports.add(slot, port.ifindex, 0);
        }
        let umem = MmapMut::map_anon(RING * CHUNK)?;
        let _only_a_hint = umem.advise(Advice::HugePage);
        let headers = {
            let destination_mac = testbed.circuit.west.mac()?;
            Box::new(move |index: usize| Datagram {
                destination_mac,
                ..workload.flows[index % workload.flows.len()].datagram()
            })
        };
        Ok(Self {
            workload,
            frame_length: smallest_frame(headers(0)).len(),
            headers,
            maps,
            snapshots: [maps.snapshot::<Ipv4>()?, maps.snapshot::<Ipv6>()?],
            egress_ports,
            ingress: testbed.circuit.west.index(),
            egress_mac: testbed.circuit.east.mac()?,
            umem,
        })
    }

    /// Fails unless a ring of frames comes out byte for byte as it should.
    fn check(&mut self) -> Result<()> {
        self.time(0..RING)?;
        for (index, chunk) in self.umem.chunks(CHUNK).enumerate() {
            let flow = self.workload.flows[index % self.workload.flows.len()];
            let leaving = Datagram {
                source_mac: self.egress_mac,
                destination_mac: flow.gateway.mac(),
                ttl: flow.datagram().ttl - 1,
                ..flow.datagram()
            };
            let frame = &chunk[HEADROOM..][..self.frame_length];
            ensure!(frame == smallest_frame(leaving), "{flow:?} came out wrong");
        }
        Ok(())
    }

    /// Nanoseconds a frame, for the destinations with these indices.
    fn time(&mut self, indices: Range<usize>) -> Result<f64> {
        let mut elapsed = Duration::ZERO;
        for first in indices.clone().step_by(RING) {
            // A card would do this part.
            for (index, chunk) in (first..).zip(self.umem.chunks_mut(CHUNK)) {
                chunk[HEADROOM..][..self.frame_length]
                    .copy_from_slice(&smallest_frame((self.headers)(index)));
            }
            let started = Instant::now();
            let refused = self.forward_ring();
            elapsed += started.elapsed();
            ensure!(refused.is_none(), "a frame was not forwarded: {refused:?}");
        }
        Ok(elapsed.as_nanos() as f64 / indices.len() as f64)
    }

    /// Returns why a frame was not forwarded, if there was one.
    #[inline(never)]
    fn forward_ring(&mut self) -> Option<Reason> {
        let [ipv4, ipv6] = self.snapshots.each_ref().map(Option::as_ref);
        let router = BatchForwarder {
            tables: self.maps,
            ipv4,
            ipv6,
            egress_ports: &self.egress_ports,
        };
        self.umem.chunks_mut(BATCH * CHUNK).find_map(|batch| {
            let frames = batch
                .chunks_mut(CHUNK)
                .map(|chunk| Buffer::new(&mut chunk[..HEADROOM + self.frame_length], HEADROOM));
            let mut frames: ArrayVec<_, BATCH> = frames.collect();
            let mut outcomes: [Outcome; BATCH] = [Err(Reason::NoSnapshot); BATCH];
            router.forward(
                self.ingress,
                black_box(&mut frames),
                &mut outcomes,
                |_, _| (),
            );
            outcomes.into_iter().find_map(Result::err)
        })
    }
}
