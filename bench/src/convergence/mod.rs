//! RIP beside BIRD and FRR: healing, spreading news, and taking in large tables.
//!
//! The peers sleep through most of a trial, so the trials that wait on timers all
//! run at once, each in a lab of its own. Tables are then transferred one at a time.

mod contender;
mod healing;
mod spreading;
mod tables;

use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use lab::{Daemon, Family};

use crate::harness::{Bench, Figure, Goal, Report, Table};
use contender::Contender;
use spreading::Crossing;
use tables::{Outcome, Transfer};

/// A trial that takes longer has no result.
const CUT_OFF: Duration = Duration::from_secs(100);
/// A change that waits out one pause of up to 5 s starts another. After this the network is at rest.
const QUIET: Duration = Duration::from_secs(12);
/// The time that a table gets. No contender sends its second periodic update so soon.
const FIRST_UPDATE: Duration = Duration::from_secs(10);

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
    if bench.wants("healing and spreading", false) {
        bench.progress("rings, chains and silent neighbours, side by side");
        let columns = thread::scope(|scope| {
            let start = |&contender| Trials::start(scope, contender, bench.quick);
            let trials = Vec::from_iter(contenders.iter().map(start));
            let columns = trials.into_iter().map(Trials::finish);
            columns.collect::<Result<Vec<_>>>()
        })?;
        report_convergence(&mut report, contenders, &columns)?;
    }
    report_tables(bench, &mut report)?;
    if bench.wants("first update", false) {
        report_first_update(bench, &mut report)?;
    }
    report.tables.retain(|table| !table.rows.is_empty());
    Ok(report)
}

type Trial<'scope, T> = ScopedJoinHandle<'scope, Result<T>>;

/// One contender's trials that wait on timers, under way.
struct Trials<'scope> {
    ring: Vec<Trial<'scope, Duration>>,
    second_fault: Vec<Trial<'scope, Duration>>,
    silence: Vec<Trial<'scope, Duration>>,
    chain: Trial<'scope, Vec<Crossing>>,
}

/// What they came to.
struct Column {
    ring: Vec<Duration>,
    second_fault: Vec<Duration>,
    silence: Vec<Duration>,
    chain: Vec<Crossing>,
}

impl<'scope> Trials<'scope> {
    fn start(scope: &'scope Scope<'scope, '_>, contender: Contender, quick: bool) -> Self {
        let rounds: u8 = if quick { 1 } else { 3 };
        // The cuts are spread over an update interval, since the peers wait for the next update.
        let rest = move |round| QUIET + Duration::from_secs(10) * u32::from(round);
        let ring = |round| scope.spawn(move || healing::ring(contender, rest(round)));
        // These take two outages, so their rests differ less, and none is cut along with a ring.
        let later = |round| QUIET + Duration::from_secs(3) * u32::from(round + 1);
        let second_fault =
            |round| scope.spawn(move || healing::second_fault(contender, later(round)));
        let silence = |round: u8| {
            scope.spawn(move || {
                // Routers that start take every core for a moment, so these wait until the other
                // trials have timed what takes milliseconds.
                thread::sleep(QUIET * 3 / 2 * rounds.into() + Duration::from_secs(round.into()));
                healing::silent_neighbor(contender)
            })
        };
        let has_bfd = contender != Contender::Peer(Daemon::Frr);
        Self {
            ring: (0..rounds).map(ring).collect(),
            second_fault: (0..rounds).map(second_fault).collect(),
            silence: (0..rounds).filter(|_| has_bfd).map(silence).collect(),
            chain: scope.spawn(move || spreading::chain(contender, rounds)),
        }
    }

    fn finish(self) -> Result<Column> {
        Ok(Column {
            ring: outcomes(self.ring)?,
            second_fault: outcomes(self.second_fault)?,
            silence: outcomes(self.silence)?,
            chain: outcomes([self.chain])?.remove(0),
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
    Transfer {
        from,
        to,
        family,
        routes,
        cut_off: FIRST_UPDATE,
    }
}

fn report_convergence(
    report: &mut Report,
    contenders: &[Contender],
    columns: &[Column],
) -> Result<()> {
    type Samples = fn(&Column) -> Vec<Duration>;
    let cases: [(&str, f64, Samples); 5] = [
        ("A ring of 5 heals after a link goes down", 120.0, |it| {
            it.ring.clone()
        }),
        (
            "A second fault, 0.6 s after the first has healed",
            300.0,
            |it| it.second_fault.clone(),
        ),
        (
            "Traffic avoids a silent neighbour, with BFD at 50 ms × 3",
            300.0,
            |it| it.silence.clone(),
        ),
        ("A new prefix crosses 8 routers", 20.0, |it| {
            it.chain.iter().map(|it| it.announcement).collect()
        }),
        ("Its withdrawal 0.5 s later", 300.0, |it| {
            it.chain.iter().map(|it| it.withdrawal).collect()
        }),
    ];
    let mut table = Table::new("Convergence", "ms", contenders).with_chart("convergence");
    for (case, limit, samples) in cases {
        let mut figures = Vec::new();
        for (contender, column) in contenders.iter().zip(columns) {
            let mut samples = samples(column);
            if samples.contains(&CUT_OFF) {
                samples.clear();
                let seconds = CUT_OFF.as_secs();
                let note = format!("{case}: {contender} was not done after {seconds} s.");
                report.notes.push(note);
            }
            figures.push(figure(&samples, |it| it.as_secs_f64() * 1e3)?);
        }
        if let Some(ours) = figures[0] {
            report.target(case, ours.median, "ms", Goal::AtMost(limit));
        }
        table.row(case, figures);
    }
    report.tables.push(table);
    Ok(())
}

fn report_tables(bench: &Bench, report: &mut Report) -> Result<()> {
    let contenders = &Contender::ALL;
    let mut times = Table::new(
        "A table from a neighbour of the same kind, from start to kernel",
        "s",
        contenders,
    );
    let by_then = format!(
        "The part of it that has come after {} s",
        FIRST_UPDATE.as_secs()
    );
    let mut shares = Table::new(&by_then, "%", contenders);
    let mut memory = Table::new("Peak memory of the routing processes", "MB", contenders);
    for (routes, name, seconds, megabytes) in [
        (10_000, "10,000", 2.0, 12.0),
        (100_000, "100,000", 10.0, 80.0),
    ] {
        for family in Family::BOTH {
            let case = format!("{name} {family} routes");
            if !bench.wants(&case, false) {
                continue;
            }
            bench.progress(&case);
            // Each of the peers' trials waits for the cut-off, so they take only the first case.
            let everybody = (routes, family) == (10_000, Family::V4);
            let mut outcomes: Vec<Vec<Outcome>> = contenders.iter().map(|_| Vec::new()).collect();
            for _ in 0..if bench.quick { 1 } else { 3 } {
                for (&contender, outcomes) in contenders.iter().zip(&mut outcomes) {
                    if everybody || contender == Contender::Ripwire {
                        outcomes.push(transfer(contender, contender, family, routes).run()?);
                    }
                }
            }
            let row = |value: &dyn Fn(&Outcome) -> f64| {
                let figures = outcomes.iter().map(|it| figure(it, value));
                figures.collect::<Result<Vec<_>>>()
            };
            let time = outcomes.iter().map(|it| time_of(it));
            let (time, peak) = (time.collect::<Result<Vec<_>>>()?, row(&|it| it.memory)?);
            if let (Some(time), Some(peak)) = (time[0], peak[0]) {
                let what = format!("{case}, from start to kernel");
                report.target(what, time.median, "s", Goal::AtMost(seconds));
                let what = format!("{case}, control process");
                report.target(what, peak.median, "MB", Goal::AtMost(megabytes));
            }
            if everybody || time[0].is_none() {
                shares.row(
                    &case,
                    row(&|it| 100.0 * it.arrived as f64 / f64::from(routes))?,
                );
            }
            times.row(&case, time);
            memory.row(&case, peak);
        }
    }
    report.tables.extend([times, shares, memory]);
    Ok(())
}

/// `None` unless every transfer was complete.
fn time_of(outcomes: &[Outcome]) -> Result<Option<Figure>> {
    let times: Option<Vec<_>> = outcomes.iter().map(|it| it.time).collect();
    figure(&times.unwrap_or_default(), Duration::as_secs_f64)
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
            times.push(time_of(&[outcome])?);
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
