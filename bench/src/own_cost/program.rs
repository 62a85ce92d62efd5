//! The XDP programs under a flood, timed by the kernel.

use anyhow::{Context, Result, ensure};
use aya::programs::loaded_programs;
use aya::sys::{Stats, enable_stats};
use dataplane::{Client, TraceFilter};
use lab::Flood;

use crate::harness::{Bench, Goal, Report, Table};
use crate::prefixes::Version;
use crate::testbed::Contender::{self, FibLookup, Xdp, XdpCeiling};
use crate::testbed::{Testbed, Workload};

const CONTENDERS: [Contender; 3] = [Xdp, FibLookup, XdpCeiling];
const ROUNDS: usize = 21;
const FRAMES: u64 = 1 << 14;

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let workloads = [
        Version::BOTH.map(Workload::one_route),
        Version::BOTH.map(Workload::large),
    ];
    let wanted = |workload: &&Workload| bench.wants(&format!("program, {}", workload.name), false);
    let mut testbeds = Testbed::for_each(bench, &CONTENDERS)?;
    // What `kernel.bpf_stats_enabled` switches on, but only until this closes, even after a crash.
    let _timing = enable_stats(Stats::RunTime)?;
    let mut costs =
        Table::new("The XDP program alone", "ns a packet", CONTENDERS).with_chart("program");
    let mut tracing = Table::new(
        "ripwire's program and `trace`",
        "ns a packet",
        ["Off", "On, matching nothing"],
    );
    for workload in workloads.as_flattened().iter().filter(wanted) {
        bench.progress(format_args!("program, {}", workload.name));
        let mut runners = Vec::new();
        for testbed in &mut testbeds {
            testbed.prepare(workload)?;
            runners.push((testbed.flood(workload, &[64])?, testbed));
        }
        let rounds = bench.interleave(ROUNDS, &mut runners, |(flood, testbed)| {
            cost(testbed, flood)
        })?;
        if workload.routes.len() > 1 {
            let what = format!("XDP program alone, {}: against {FibLookup}", workload.name);
            report.target(what, rounds.ratio(1, 0)?, "×", Goal::AtLeast(4.0));
        } else {
            let (flood, ripwire) = &mut runners[0];
            let client = Client::new(&ripwire.ripwire()?.0.run_dir());
            let nothing = TraceFilter {
                source: Some("192.0.2.1/32".parse()?),
                ..TraceFilter::default()
            };
            let figures = bench.interleave(ROUNDS, &mut [false, true], |on| {
                let _trace = on.then(|| client.trace(nothing.clone())).transpose()?;
                wait_until_tracing_is(*on, ripwire)?;
                cost(ripwire, flood)
            })?;
            tracing.row(&workload.name, figures.figures()?);
        }
        costs.row(&workload.name, rounds.figures()?);
    }
    report.tables.extend([costs, tracing]);
    Ok(())
}

fn wait_until_tracing_is(on: bool, testbed: &Testbed) -> Result<()> {
    let state = testbed.ripwire()?.1.state();
    lab::wait_until("tracing has switched", || {
        Ok((state.get(forward::layout::State::TRACING) != 0) == on)
    })
}

/// Nanoseconds for each run of the program on the router's first port.
fn cost(testbed: &mut Testbed, flood: &mut Flood) -> Result<f64> {
    let id = testbed.west.state()?.xdp_program;
    let totals = || {
        let mut programs = loaded_programs().flatten();
        let program = programs
            .find(|program| Some(program.id()) == id)
            .context("no XDP program is attached")?;
        anyhow::Ok((program.run_time(), program.run_count()))
    };
    let (time_before, runs_before) = totals()?;
    let run = testbed.run(flood, FRAMES)?;
    let (time, runs) = totals()?;
    // One checksum in 65,536 looks unfinished, and ripwire leaves that frame to Linux.
    ensure!(
        run.forwarded >= run.sent - run.sent / 1000,
        "{} forwarded {} of {} frames",
        testbed.contender,
        run.forwarded,
        run.sent
    );
    Ok((time - time_before).as_nanos() as f64 / (runs - runs_before) as f64)
}
