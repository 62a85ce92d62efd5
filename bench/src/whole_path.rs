//! Packets from a sender through a router to a sink, all on one core.

use std::time::Duration;

use anyhow::Result;
use lab::IMIX;

use crate::harness::{Bench, Figure, Goal, Report, Rounds, Table};
use crate::prefixes::Version;
use crate::testbed::Contender::{self, Afxdp, AfxdpCeiling, FibLookup, Linux, Xdp, XdpCeiling};
use crate::testbed::{Testbed, Workload};

const CONTENDERS: [Contender; 6] = [Xdp, Afxdp, Linux, FibLookup, XdpCeiling, AfxdpCeiling];
const SIZES: [(&str, &[usize]); 3] = [
    ("64 bytes", &[64]),
    ("IMIX", &IMIX),
    ("1,500 bytes", &[1500]),
];
const ROUNDS: usize = 11;
/// For the cases that have a target.
const TARGET_ROUNDS: usize = 41;
const FRAMES: u64 = 1 << 13;
const LATENCY_ROUNDS: usize = 9;
const LATENCY_FRAMES: usize = 2000;
const RATE: &str = "thousand packets a second";

pub fn run(bench: &Bench) -> Result<Report> {
    let mut suite = Suite {
        bench,
        testbeds: Testbed::for_each(bench, &CONTENDERS)?,
        report: bench.report(),
        headline: Table::new("Whole path on one core, 64-byte frames", RATE, CONTENDERS)
            .with_chart("whole-path"),
        others: Table::new("Whole path, other cases", RATE, CONTENDERS),
        latency: Table::new("Latency at a tenth of full load", "µs", CONTENDERS),
        least_share: 1.0,
    };
    for workload in Version::BOTH
        .map(Workload::one_route)
        .iter()
        .chain(&Version::BOTH.map(Workload::large))
    {
        suite.measure(workload)?;
    }
    let mut report = suite.report;
    report.tables = vec![suite.headline, suite.others, suite.latency];
    report.notes.push(format!(
        "In every case each contender itself delivered at least {:.1}% of the frames.",
        (suite.least_share * 1000.0).floor() / 10.0
    ));
    Ok(report)
}

struct Suite<'a> {
    bench: &'a Bench,
    testbeds: Vec<Testbed>,
    report: Report,
    headline: Table,
    others: Table,
    latency: Table,
    /// The worst share of a case's frames that a contender forwarded.
    least_share: f64,
}

impl Suite<'_> {
    fn measure(&mut self, workload: &Workload) -> Result<()> {
        let cases = SIZES.map(|(name, sizes)| (format!("{}, {name}", workload.name), sizes));
        let cases = Vec::from_iter(
            cases
                .iter()
                .filter(|(case, sizes)| self.bench.wants(case, **sizes != [64])),
        );
        if cases.is_empty() {
            return Ok(());
        }
        self.bench.progress(format_args!(
            "{}: adding routes and checking answers",
            workload.name
        ));
        for testbed in &mut self.testbeds {
            testbed.prepare(workload)?;
        }
        for (case, sizes) in cases {
            self.bench.progress(case);
            let rounds = self.rates(workload, sizes)?;
            let rates = rounds.figures()?;
            if **sizes != [64] {
                self.others.row(case, rates);
                continue;
            }
            self.latencies(workload, &rates)?;
            if workload.routes.len() > 1 {
                self.hold_to_targets(workload, &rounds)?;
                self.headline.row(&workload.name, rates);
            } else {
                self.others.row(case, rates);
            }
        }
        Ok(())
    }

    fn rates(&mut self, workload: &Workload, sizes: &[usize]) -> Result<Rounds> {
        let runners = self
            .testbeds
            .iter_mut()
            .map(|testbed| Ok((testbed.flood(workload, sizes)?, testbed, 0, 0)));
        let mut runners = runners.collect::<Result<Vec<_>>>()?;
        let rounds = if workload.routes.len() > 1 && sizes == [64] {
            TARGET_ROUNDS
        } else {
            ROUNDS
        };
        let rates =
            self.bench
                .interleave(rounds, &mut runners, |(flood, testbed, sent, forwarded)| {
                    let run = testbed.run(flood, FRAMES)?;
                    *sent += run.sent;
                    *forwarded += run.forwarded;
                    Ok(run.per_second() / 1e3)
                })?;
        let shares = runners
            .iter()
            .map(|(_, _, sent, forwarded)| *forwarded as f64 / *sent as f64);
        self.least_share = shares.fold(self.least_share, f64::min);
        Ok(rates)
    }

    fn latencies(&mut self, workload: &Workload, rates: &[Figure]) -> Result<()> {
        let runners = self
            .testbeds
            .iter()
            .zip(rates)
            .map(|(testbed, rate)| (testbed, rate.median * 1e3, Vec::new()));
        let mut runners: Vec<_> = runners.collect();
        let medians = self.bench.interleave(
            LATENCY_ROUNDS,
            &mut runners,
            |(testbed, full_load, tails)| {
                let first = tails.len() * LATENCY_FRAMES;
                let mut times = testbed.latencies(
                    workload,
                    first..first + LATENCY_FRAMES,
                    *full_load / 10.0,
                )?;
                times.sort_unstable();
                let percentile = |rank: usize| {
                    times[times.len() * rank / 100].div_duration_f64(Duration::from_micros(1))
                };
                tails.push(percentile(99));
                Ok(percentile(50))
            },
        )?;
        let tails = runners.into_iter().map(|(_, _, tails)| Figure::of(tails));
        self.latency.row(
            format_args!("{}, median", workload.name),
            medians.figures()?,
        );
        self.latency.row(
            format_args!("{}, 99th percentile", workload.name),
            tails.collect::<Result<Vec<_>>>()?,
        );
        Ok(())
    }

    fn hold_to_targets(&mut self, workload: &Workload, rounds: &Rounds) -> Result<()> {
        let place = |wanted| CONTENDERS.iter().take_while(|it| **it != wanted).count();
        let targets = [
            (Xdp, XdpCeiling, workload.version.pick(0.9, 0.85)),
            (Afxdp, AfxdpCeiling, 0.9),
            (Afxdp, Linux, 1.1),
        ];
        for (ours, theirs, goal) in targets {
            let what = format!("Whole path, {}: {ours} against {theirs}", workload.name);
            self.report.target(
                what,
                rounds.ratio(place(ours), place(theirs))?,
                "×",
                Goal::AtLeast(goal),
            );
        }
        Ok(())
    }
}
