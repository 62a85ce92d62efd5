//! More transit than a worker can take.

use std::env;
use std::fs;
use std::path::PathBuf;
use std::thread;

use anyhow::{Context, ensure};
use lab::{Family, Node, Pace, Result, Ripwire, Sink, Stream, transfer, wait_until};

use super::cards::{Model, set_queues};
use super::on_both_cards;
use super::rig::{Rig, config, line};
use super::sockets::{Refusals, in_zero_copy, refusals};
use crate::support::{Line, RIPWIRE, run_alone};

const SENDERS_CPU: usize = 0;
const WORKERS_CPU: usize = 1;
const MOST_FRAMES: u64 = 5_000_000;

on_both_cards!(transit_is_shed_and_counted);

/// Keeps all interrupts off the worker's CPU, where they could starve it outright, until it is dropped.
struct Interrupts(Vec<(PathBuf, String)>);

impl Interrupts {
    fn divert() -> Result<Self> {
        let files = fs::read_dir("/proc/irq")?.flatten();
        let moved = files.filter_map(|irq| {
            let file = irq.path().join("smp_affinity_list");
            let old = fs::read_to_string(&file).ok()?;
            // Some, such as the timer's, cannot move.
            fs::write(&file, SENDERS_CPU.to_string()).ok()?;
            Some((file, old))
        });
        Ok(Self(moved.collect()))
    }
}

impl Drop for Interrupts {
    fn drop(&mut self) {
        for (file, old) in &self.0 {
            let _ = fs::write(file, old);
        }
    }
}

/// Under emulation only the kernel's own generator is faster than a worker.
struct Pktgen<'a>(&'a Node);

impl<'a> Pktgen<'a> {
    fn from_alice_to_bob(net: &'a Line) -> Result<Self> {
        let pktgen = Self(&net.alice);
        pktgen.write(&format!("kpktgend_{SENDERS_CPU}"), "add_device eth0")?;
        let gateway = linux::netlink::mac_text(net.west.mac()?);
        for setting in [
            format!("count {MOST_FRAMES}"),
            "burst 32".into(),
            format!("dst_mac {gateway}"),
            format!("dst {}", Line::bob(Family::V4)),
        ] {
            pktgen.write("eth0", &setting)?;
        }
        Ok(pktgen)
    }

    /// Floods while `meanwhile` runs, and returns how many frames it sent.
    fn during(&self, meanwhile: impl FnOnce() -> Result<()>) -> Result<u64> {
        thread::scope(|scope| {
            let flood = scope.spawn(|| self.write("pgctrl", "start"));
            let outcome = meanwhile();
            self.write("pgctrl", "stop")?;
            outcome.and(flood.join().expect("the flood ends"))
        })?;
        let report = self.0.run(|| Ok(fs::read_to_string(Self::file("eth0"))?))?;
        let mut words = report.split_whitespace();
        let sent = words.find(|&word| word == "pkts-sofar:").and(words.next());
        Ok(sent.context("pktgen gives no count")?.parse()?)
    }

    fn write(&self, file: &str, command: &str) -> Result<()> {
        (self.0).run(|| Ok(fs::write(Self::file(file), format!("{command}\n"))?))
    }

    fn file(name: &str) -> String {
        format!("/proc/thread-self/net/pktgen/{name}")
    }
}

fn transit_is_shed_and_counted(model: Model) -> Result<()> {
    run_alone();
    let net = line([model; 2], 1500)?;
    // The router's own traffic must share the flood's queue. And QEMU's igb makes its sender wait
    // only while all its queues are full: beside an idle queue it drops frames, and counts none.
    if model == Model::Igb {
        set_queues(&net.west, 1)?;
    }
    // An optimized worker keeps up with all that an emulated card can deliver.
    let binary = env::var_os("RIPWIRE_UNOPTIMIZED").unwrap_or(RIPWIRE.into());
    let config = config(&format!("cpus = [{WORKERS_CPU}]"));
    let ripwire = Ripwire::start(&net.router, binary, &config)?;
    let rig = Rig { ripwire, net };
    rig.wait_for_zero_copy()?;
    let (net, ripwire) = (&rig.net, &rig.ripwire);
    let (sockets, mut sink) = (in_zero_copy(&rig.ports())?, Sink::open(&net.bob)?);
    let _interrupts = Interrupts::divert()?;
    let shed = || -> Result<u64> {
        Ok(ripwire.counted("worker_overrun")?.total() + ripwire.counted("egress_full")?.total())
    };
    let (forwarded, shed_earlier) = (ripwire.counted("forwarded")?.workers, shed()?);

    let meanwhile = || -> Result<()> {
        let overruns = || Ok::<_, anyhow::Error>(ripwire.counted("worker_overrun")?.program);
        wait_until("the program sheds transit", || Ok(overruns()? > 0))?;
        let (before, own_address) = (overruns()?, Family::V4.address(1, 1));
        let pace = Pace {
            per_second: 100,
            ..Pace::default()
        };
        let own = Stream::paced(&net.alice, &net.router, own_address, pace)?;
        transfer(&net.alice, &net.router, own_address, 20_000)?;
        own.wait_for(200)?;
        let own = own.finish()?;
        ensure!(own.lost == 0, "the router's own traffic suffered: {own:?}");
        wait_until("the overload goes on", || Ok(overruns()? > before))
    };
    let pktgen = Pktgen::from_alice_to_bob(net)?;
    let sent = pktgen.during(meanwhile).with_context(|| rig.report())?;

    wait_until("each frame has either arrived or been counted", || {
        let (arrived, shed) = (sink.received()?, shed()? - shed_earlier);
        ensure!(
            arrived + shed == sent,
            "of {sent}, {arrived} arrived and {shed} were counted"
        );
        Ok(true)
    })
    .with_context(|| rig.report())?;
    // An emulated card makes its sender wait where a real one drops, so the loss of the router's own
    // traffic would not show. Its cause does: a full socket ring, at which a driver stops the queue.
    assert_eq!(refusals(&net.router)?, Refusals::default());
    assert!(ripwire.counted("forwarded")?.workers > forwarded);
    assert_eq!(in_zero_copy(&rig.ports())?, sockets);
    rig.forwards_in("afxdp", || rig.cross(&[64, 1500]))?;
    rig.finish()
}
