//! RIP beside BIRD and FRR: healing, spreading news, and taking in large tables.
//!
//! The peers take minutes and sleep through most of them, so the trials that wait on timers all
//! run at once, each in a lab of its own. Those that keep a core busy then run one at a time.

mod contender;
mod healing;
mod spreading;
mod tables;

use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use lab::{Daemon, Family};

use crate::harness::{Bench, Figure, Goal, Report, Table};
use contender::{Contender, Tuning};
use spreading::Crossing;
use tables::{Outcome, Transfer};

/// A trial that takes longer counts as this long.
const CUT_OFF: Duration = Duration::from_secs(100);
/// A change that waits out one pause of up to 5 s starts another. After this the network is at rest.
const QUIET: Duration = Duration::from_secs(12);
/// No contender sends its second periodic update sooner.
const FIRST_UPDATE: Duration = Duration::from_secs(15);

pub fn run(bench: &Bench) -> Result<Report> {
    let contenders = if bench.quick {
        &Contender::ALL[..1]
    } else {
        &Contender::ALL
    };
    for daemon in Daemon::ALL {
        ensure!(
            daemon.program().exists(),
            "{daemon} is not installed; scripts/test installs it"
        );
    }
    let mut report = bench.report();
    bench.progress("rings, chains, silent neighbours and the peers' tables, side by side");
    let columns = thread::scope(|scope| {
        let trials = Vec::from_iter(
            contenders
                .iter()
                .map(|&it| Trials::start(scope, it, bench.quick)),
        );
        trials
            .into_iter()
            .map(Trials::finish)
            .collect::<Result<Vec<_>>>()
    })?;
    report_convergence(&mut report, contenders, &columns)?;
    report_tables(bench, &mut report, contenders, &columns)?;
    report_first_update(bench, &mut report)?;
    report.notes.push(format!(
        "A trial is cut off after {} s, and then counts as that long.",
        CUT_OFF.as_secs()
    ));
    Ok(report)
}

type Trial<'scope, T> = ScopedJoinHandle<'scope, Result<T>>;

/// One contender's trials that wait on timers, under way.
struct Trials<'scope> {
    ring: Vec<Trial<'scope, Duration>>,
    silence: Vec<Trial<'scope, Duration>>,
    chain: Trial<'scope, Vec<Crossing>>,
    tuned_chain: Option<Trial<'scope, Vec<Crossing>>>,
    table: Option<Trial<'scope, Outcome>>,
}

/// What they came to.
struct Column {
    ring: Vec<Duration>,
    silence: Vec<Duration>,
    chain: Vec<Crossing>,
    tuned_chain: Vec<Crossing>,
    table: Vec<Outcome>,
}

impl<'scope> Trials<'scope> {
    fn start(scope: &'scope Scope<'scope, '_>, contender: Contender, quick: bool) -> Self {
        let rounds: u8 = if quick { 1 } else { 3 };
        let is_ripwire = contender == Contender::Ripwire;
        // The cuts are spread over an update interval, since the peers wait for the next update.
        let rest = move |round| QUIET + Duration::from_secs(10) * u32::from(round);
        let ring = |round| scope.spawn(move || healing::ring(contender, rest(round)));
        let silence = |round| {
            scope.spawn(move || {
                // By then the other trials' routers have started.
                thread::sleep(rest(round));
                healing::silent_neighbor(contender)
            })
        };
        let chain = |tuning| scope.spawn(move || spreading::chain(contender, tuning, rounds));
        let has_bfd = contender != Contender::Peer(Daemon::Frr);
        let table = transfer(contender, contender, Family::V4, 10_000);
        Self {
            ring: (0..rounds).map(ring).collect(),
            silence: (0..rounds).filter(|_| has_bfd).map(silence).collect(),
            chain: chain(Tuning::None),
            tuned_chain: is_ripwire.then(|| chain(Tuning::ShortPauses)),
            table: (!is_ripwire).then(|| scope.spawn(move || table.run())),
        }
    }

    fn finish(self) -> Result<Column> {
        Ok(Column {
            ring: outcomes(self.ring)?,
            silence: outcomes(self.silence)?,
            chain: outcomes([self.chain])?.remove(0),
            tuned_chain: outcomes(self.tuned_chain)?.pop().unwrap_or_default(),
            table: outcomes(self.table)?,
        })
    }
}

fn outcomes<'scope, T>(trials: impl IntoIterator<Item = Trial<'scope, T>>) -> Result<Vec<T>> {
    let join = |trial: Trial<T>| {
        trial
            .join()
            .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    };
    trials.into_iter().map(join).collect()
}

fn transfer(from: Contender, to: Contender, family: Family, routes: u32) -> Transfer {
    let cut_off = if from == to { CUT_OFF } else { FIRST_UPDATE };
    Transfer {
        from,
        to,
        family,
        routes,
        cut_off,
    }
}

fn report_convergence(
    report: &mut Report,
    contenders: &[Contender],
    columns: &[Column],
) -> Result<()> {
    type Samples = fn(&Column) -> Vec<Duration>;
    let cases: [(&str, Option<f64>, Samples); 5] = [
        (
            "A ring of 5 heals after a link goes down",
            Some(1000.0),
            |it| it.ring.clone(),
        ),
        (
            "Traffic avoids a silent neighbour, with BFD at 50 ms × 3",
            Some(300.0),
            |it| it.silence.clone(),
        ),
        ("A new prefix crosses 8 routers", Some(200.0), |it| {
            it.chain.iter().map(|it| it.announcement).collect()
        }),
        ("Its withdrawal 0.5 s later", None, |it| {
            it.chain.iter().map(|it| it.withdrawal).collect()
        }),
        (
            "Its withdrawal, with a `trigger_delay` of 10 to 50 ms",
            Some(200.0),
            |it| it.tuned_chain.iter().map(|it| it.withdrawal).collect(),
        ),
    ];
    let mut table = Table::new("Convergence", "ms", contenders).with_chart("convergence");
    for (case, limit, samples) in cases {
        let figures = columns
            .iter()
            .map(|column| figure(&samples(column), |it| it.as_secs_f64() * 1e3));
        let figures = figures.collect::<Result<Vec<_>>>()?;
        if let Some((limit, ours)) = limit.zip(figures[0]) {
            report.target(case, ours.median, "ms", Goal::AtMost(limit));
        }
        table.row(case, figures);
    }
    report.tables.push(table);
    Ok(())
}

fn report_tables(
    bench: &Bench,
    report: &mut Report,
    contenders: &[Contender],
    columns: &[Column],
) -> Result<()> {
    let mut times = Table::new(
        "A table from a neighbour of the same kind, from start to kernel",
        "s",
        contenders,
    );
    let mut memory = Table::new("Peak memory of the routing processes", "MB", contenders);
    for (routes, name, limit) in [(10_000, "10,000", 2.0), (100_000, "100,000", 10.0)] {
        for family in Family::BOTH {
            let case = format!("{name} {family} routes");
            bench.progress(&case);
            let transfer = transfer(Contender::Ripwire, Contender::Ripwire, family, routes);
            let rounds = if bench.quick { 1 } else { 3 };
            let ours = (0..rounds)
                .map(|_| transfer.run())
                .collect::<Result<Vec<_>>>()?;
            let peers_ran = (routes, family) == (10_000, Family::V4);
            let peers = columns[1..]
                .iter()
                .map(|it| if peers_ran { &it.table[..] } else { &[] });
            let all = Vec::from_iter([&ours[..]].into_iter().chain(peers));
            let row = |value: fn(&Outcome) -> f64| {
                all.iter()
                    .map(|it| figure(it, value))
                    .collect::<Result<Vec<_>>>()
            };
            let (time, peak) = (row(|it| it.time.as_secs_f64())?, row(|it| it.memory)?);
            if let (Some(time), Some(peak)) = (time[0], peak[0]) {
                report.target(
                    format!("{case}, from start to kernel"),
                    time.median,
                    "s",
                    Goal::AtMost(limit),
                );
                if routes == 100_000 {
                    report.target(
                        format!("{case}, control process"),
                        peak.median,
                        "MB",
                        Goal::AtMost(80.0),
                    );
                }
            }
            times.row(&case, time);
            memory.row(&case, peak);
        }
    }
    for (contender, column) in contenders.iter().zip(columns) {
        for outcome in column.table.iter().filter(|it| it.time == CUT_OFF) {
            report.notes.push(format!(
                "{contender} had {} of 10,000 routes at the cut-off.",
                outcome.arrived
            ));
        }
    }
    report.tables.extend([times, memory]);
    Ok(())
}

fn report_first_update(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut table = Table::new(
        "10,000 routes from ripwire, from its start to the peer's kernel",
        "s",
        Daemon::ALL,
    );
    for family in Family::BOTH {
        let mut times = Vec::new();
        for daemon in Daemon::ALL {
            let case = format!("{family} routes of 10,000 in {daemon} after the first update");
            bench.progress(&case);
            let outcome =
                transfer(Contender::Ripwire, Contender::Peer(daemon), family, 10_000).run()?;
            report.target(
                case,
                outcome.arrived as f64,
                "routes",
                Goal::AtLeast(10_000.0),
            );
            times.push(Figure::single(outcome.time.as_secs_f64()));
        }
        table.row(family, times);
    }
    report.tables.push(table);
    Ok(())
}

/// `None` for a contender that took no part.
fn figure<T>(samples: &[T], value: impl Fn(&T) -> f64) -> Result<Option<Figure>> {
    let values = Vec::from_iter(samples.iter().map(value));
    (!values.is_empty()).then(|| Figure::of(values)).transpose()
}
