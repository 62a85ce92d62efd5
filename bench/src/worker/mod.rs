//! An AF_XDP worker's whole loop, rings and UMEM included, against stand-ins for the drivers.

mod instructions;
mod traffic;

use std::fs;
use std::sync::Barrier;
use std::thread;

use anyhow::{Context, Result};
use dataplane::stand_in::Router;
use lab::{Lab, wait_for};

use crate::harness::{Bench, Figure, Goal, Report, Table, pin_to, scratch_folder};
use crate::prefixes::{self, Version};
use crate::testbed::{Contender, Testbed, Workload};
pub use instructions::Counted;
use traffic::{BURST, Traffic};

const ROUNDS: usize = 11;
const WARM_UP_BURSTS: usize = 512;
const BURSTS: usize = 1536;
/// The smallest frame takes 84 bytes on the wire.
const BITS_PER_FRAME: f64 = 672.0;

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = bench.report();
    let columns = [
        "Instructions to forward",
        "With the rings",
        "One worker, Mpps",
        "Two workers, Mpps",
        "Two against one",
    ];
    let mut table = Table::new("A worker's loop", "64-byte frames", columns);
    let mut projection = None;
    for is_full in [false, true] {
        for version in Version::BOTH {
            let case = format!(
                "{version}, {}",
                if is_full { "full table" } else { "one route" }
            );
            if !bench.wants(&case, is_full) {
                continue;
            }
            let workload = if is_full {
                Workload::full(version)?
            } else {
                Workload::one_route(version)
            };
            let figures = measure(bench, &case, &workload)?;
            if is_full && version == Version::V4 {
                let what = "A worker, to forward by the full IPv4 table";
                report.target(what, figures[0].median, "instructions", Goal::AtMost(140.0));
                projection = Some(project(figures[2].median));
            }
            table.row(case, figures);
        }
    }
    report.tables.push(table);
    report.tables.extend(projection);
    report.notes.push(prefixes::origin().into());
    Ok(report)
}

/// The table's columns, without those for two workers where there is only one core.
fn measure(bench: &Bench, case: &str, workload: &Workload) -> Result<Vec<Figure>> {
    bench.progress(format_args!("{case}: setting up"));
    let mut testbed = Testbed::new(&Lab::new()?, Contender::Xdp, workload)?;
    testbed.launch(bench, "")?;
    let traffic = Traffic::new(&testbed.circuit, &workload.flows)?;
    testbed.settle()?;
    let pin_dir = testbed.ripwire.as_ref().context("no ripwire")?.pin_dir();
    let router = Router::open(pin_dir)?;
    wait_for("a worker picks the right gateways", || {
        router.with_worker(traffic.ifindexes, 0, |worker, drivers| {
            traffic.send(0..8, worker, drivers).map(Some)
        })?
    })?;

    bench.progress(format_args!("{case}: counting"));
    fs::create_dir_all(scratch_folder())?;
    let name = case.replace(", ", "-").replace(' ', "-");
    let profile = scratch_folder().join(format!("callgrind.{name}"));
    let first = &workload.flows[..workload.flows.len().min(instructions::FRAMES)];
    let first = Traffic::new(&testbed.circuit, first)?;
    let mut figures = Vec::new();
    // The whole loop comes last, so that its profile stays.
    for function in [instructions::BATCH_FUNCTION, instructions::WHOLE_LOOP] {
        let count = instructions::per_packet(function, pin_dir, &first, &profile)?;
        figures.push(Figure::single(count));
    }

    let mut teams = vec![vec![bench.cpu]];
    teams.extend(bench.other_cpu.map(|other| vec![bench.cpu, other]));
    let rounds = bench.interleave(ROUNDS, &mut teams, |cpus| rate(&router, &traffic, cpus))?;
    figures.extend(rounds.figures()?);
    figures.extend(teams.get(1).map(|_| rounds.ratios(1, 0)).transpose()?);
    Ok(figures)
}

/// The million packets a second of a worker on each of these cores, all running at once.
fn rate(router: &Router, traffic: &Traffic, cpus: &[usize]) -> Result<f64> {
    let ready = &Barrier::new(cpus.len());
    let work = move |queue: usize, cpu| {
        let mut has_waited = false;
        let elapsed = pin_to(cpu).and_then(|()| {
            router.with_worker(traffic.ifindexes, queue as u32, |worker, drivers| {
                ready.wait();
                has_waited = true;
                // Each begins elsewhere, so that none fetches the table's lines for another.
                let first = queue * BURSTS / 2;
                let warm = first + WARM_UP_BURSTS;
                traffic.send(first..warm, worker, drivers)?;
                let elapsed = traffic.send(warm..warm + BURSTS, worker, drivers)?;
                // The other must not have the machine to itself at its end.
                traffic.send(first..warm, worker, drivers).map(|_| elapsed)
            })?
        });
        if !has_waited {
            ready.wait();
        }
        Ok((BURSTS * BURST) as f64 / elapsed?.as_secs_f64() / 1e6)
    };
    thread::scope(|scope| {
        let spawn = |(queue, &cpu)| scope.spawn(move || work(queue, cpu));
        let threads: Vec<_> = cpus.iter().enumerate().map(spawn).collect();
        let joined = threads.into_iter().map(|it| it.join());
        joined
            .map(|it| it.unwrap_or_else(|cause| std::panic::resume_unwind(cause)))
            .sum()
    })
}

fn project(one_worker: f64) -> Table {
    let columns = ["Line rate, Mpps", "Workers' cores, at least"];
    let mut table = Table::new("Projected from one worker", "full IPv4 table", columns);
    for gigabits in [10.0, 25.0, 100.0] {
        let line_rate = gigabits * 1e3 / BITS_PER_FRAME;
        let figures = [line_rate, line_rate / one_worker].map(Figure::single);
        table.row(format_args!("{gigabits} Gb/s"), figures);
    }
    table
}
