//! Plain routing: ripwire against Linux, the kernel's look-up in XDP, and no look-up at all.

use anyhow::Result;
use lab::Lab;
use lab::circuit::{Expected, Script};

use super::runner::{Runner, TURN};
use crate::harness::{Bench, Report, Rounds, Table};
use crate::prefixes::Version::{self, V4, V6};
use crate::testbed::Contender::{self, Afxdp, Baseline, Ceiling, FibLookup, Linux, Xdp};
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 21;
const ROUND_TRIP_ROUNDS: usize = 9;

struct Case {
    name: &'static str,
    version: Version,
    is_large: bool,
    frame_size: usize,
}

const fn case(name: &'static str, version: Version, is_large: bool, frame_size: usize) -> Case {
    Case {
        name,
        version,
        is_large,
        frame_size,
    }
}

const CASES: [Case; 5] = [
    case("IPv4, one route", V4, false, 64),
    case("IPv6, one route", V6, false, 64),
    case("IPv4, 500,000 routes", V4, true, 64),
    case("IPv6, 200,000 routes", V6, true, 64),
    case("IPv4, 1,500-byte frames", V4, false, 1500),
];

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let contenders = Contender::chosen(bench, &[Xdp, Baseline, Afxdp, Linux, FibLookup, Ceiling]);
    let mut rates = Table::new("Routing on one core", "Mpps", &contenders).with_chart("whole-path");
    let mut ratios = Table::new("ripwire `xdp`", "times the rate of", &contenders[1..]);
    let mut round_trips = Table::new("One frame's way round", "µs", &contenders);
    for case in CASES.iter().filter(|it| bench.wants(it.name, it.is_large)) {
        bench.progress(format_args!("{}: setting up", case.name));
        let mut runners = set_up(bench, &contenders, case)?;
        bench.progress(case.name);
        let rounds = bench.interleave(ROUNDS, &mut runners, Runner::rate)?;
        rates.row(case.name, rounds.figures()?);
        if contenders.len() > 1 {
            ratios.row(case.name, rounds.first_against_others()?);
        }
        runners.iter_mut().try_for_each(Runner::check_own_share)?;
        if !bench.quick && !case.is_large && case.frame_size == 64 {
            round_trips.row(case.name, time_one_frame(bench, &mut runners)?.figures()?);
        }
    }
    report.tables.extend([rates, ratios, round_trips]);
    Ok(())
}

fn set_up(bench: &Bench, contenders: &[Contender], case: &Case) -> Result<Vec<Runner>> {
    let workload = if case.is_large {
        Workload::large(case.version)
    } else {
        Workload::one_route(case.version)
    };
    let lab = Lab::new()?;
    let testbed = |&contender: &Contender| {
        let mut testbed = Testbed::new(&lab, contender, &workload)?;
        match contender {
            FibLookup => testbed.attach("fib_lookup")?,
            Ceiling => testbed.attach("ceiling")?,
            _ => testbed.launch(bench, "")?,
        }
        Ok(testbed)
    };
    let testbeds: Vec<_> = contenders.iter().map(testbed).collect::<Result<_>>()?;
    let script = Script::new(case.frame_size, workload.flows)?;
    let runner = |testbed| {
        let mut runner = Runner::new(bench, testbed, &script, Expected::Routed)?;
        runner.wait_until_it_forwards().map(|()| runner)
    };
    testbeds.into_iter().map(runner).collect()
}

fn time_one_frame(bench: &Bench, runners: &mut [Runner]) -> Result<Rounds> {
    bench.interleave(ROUND_TRIP_ROUNDS, runners, |runner| {
        Ok(1e6
            / runner
                .tester
                .circulate_one(TURN)?
                .complete()?
                .per_second()?)
    })
}
