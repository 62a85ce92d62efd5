//! sFlow: one ripwire with it against the same without. Two routers would differ by more than sFlow costs.

use std::net::UdpSocket;

use anyhow::{Context, Result, ensure};
use lab::circuit::{Circuit, Expected, Script};
use lab::{Lab, enlarge_receive_buffer, wait_until};

use super::runner::{Runner, TURN};
use crate::harness::{Bench, Goal, Report, Table};
use crate::prefixes::Version::{V4, V6};
use crate::testbed::Contender::Xdp;
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 63;
const RATE: u32 = 1000;

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let columns = ["With sFlow", "Without", "Cost, %"];
    let mut table = Table::new("sFlow at 1 in 1,000", "Mpps on one core", columns);
    let cases = [("sFlow, IPv4", V4), ("sFlow, IPv6", V6)];
    for (name, version) in cases.into_iter().filter(|it| bench.wants(it.0, false)) {
        bench.progress(name);
        let (lab, workload) = (Lab::new()?, Workload::one_route(version));
        let mut testbed = Testbed::new(&lab, Xdp, &workload)?;
        testbed.launch(bench, "")?;
        let mut rig = Rig::new(bench, testbed, &Script::new(64, workload.flows)?)?;
        let rounds = bench.interleave(ROUNDS, &mut [RATE, 0], |rate| rig.measure(bench, *rate))?;
        rig.check(bench)?;
        let cost = rounds.shortfall(0, 1)?;
        report.target(
            format_args!("{name}: cost"),
            cost.median,
            "%",
            Goal::AtMost(2.0),
        );
        table.row(name, rounds.figures()?.into_iter().chain([cost]));
    }
    report.tables.push(table);
    Ok(())
}

struct Rig {
    runner: Runner,
    collector: UdpSocket,
    rate: u32,
    /// While sFlow was on.
    frames: u64,
    samples: u64,
}

impl Rig {
    fn new(bench: &Bench, testbed: Testbed, script: &Script) -> Result<Self> {
        let collector = (testbed.circuit.router()).run(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
        collector.set_nonblocking(true)?;
        enlarge_receive_buffer(&collector)?;
        let mut runner = Runner::new(bench, testbed, script, Expected::Routed)?;
        runner.wait_until_it_forwards()?;
        Ok(Self {
            runner,
            collector,
            rate: 0,
            frames: 0,
            samples: 0,
        })
    }

    fn measure(&mut self, bench: &Bench, rate: u32) -> Result<f64> {
        self.set_rate(bench, rate)?;
        let tally = self.runner.circulate(TURN)?;
        self.frames += if rate == 0 { 0 } else { tally.sent };
        self.collect();
        Ok(tally.per_second()? / 1e6)
    }

    /// At 0 the configuration has no `[sflow]`.
    fn set_rate(&mut self, bench: &Bench, rate: u32) -> Result<()> {
        if std::mem::replace(&mut self.rate, rate) == rate {
            return Ok(());
        }
        let mut config = Circuit::configuration("xdp", bench.cpu, "");
        if rate != 0 {
            let collector = self.collector.local_addr()?;
            config += &format!("[sflow]\ncollectors = ['{collector}']\nsampling_rate = {rate}\n");
        }
        let ripwire = self.runner.testbed.ripwire.as_ref().context("no ripwire")?;
        ripwire.configure(&config)?;
        ripwire.text("reload")?;
        let maps = dataplane::Maps::open(ripwire.pin_dir())?;
        wait_until("the rate is in force", || {
            Ok(maps.state().sampling_rate() == rate)
        })
    }

    /// The seventh word of a datagram from an IPv4 agent is its number of samples.
    fn collect(&mut self) {
        let mut words = [[0; 4]; 7];
        while self.collector.recv(words.as_flattened_mut()).is_ok() {
            self.samples += u64::from(u32::from_be_bytes(words[6]));
        }
    }

    fn check(&mut self, bench: &Bench) -> Result<()> {
        self.set_rate(bench, 0)?;
        self.collect();
        let (samples, frames) = (self.samples, self.frames);
        let share = (samples * u64::from(RATE)) as f64 / frames as f64;
        ensure!(
            (0.9..1.1).contains(&share),
            "{samples} samples came of {frames} frames"
        );
        self.runner.check_own_share()
    }
}
