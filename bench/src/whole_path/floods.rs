//! Floods that a router drops: ripwire against Linux, and against a program that drops unread.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use lab::circuit::{Expected, Flow, Script};
use lab::{Lab, wait_until};

use super::runner::{NEARLY_ALL, Runner, TURN};
use crate::harness::{Bench, Report, Table};
use crate::prefixes::Version;
use crate::testbed::Contender::{self, Baseline, Ceiling, Linux, Xdp};
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 15;

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Blackhole,
    RpFilter,
}

const CASES: [(&str, Version, Cause); 3] = [
    (
        "IPv4 flood, to a blackhole route",
        Version::V4,
        Cause::Blackhole,
    ),
    (
        "IPv6 flood, to a blackhole route",
        Version::V6,
        Cause::Blackhole,
    ),
    (
        "IPv4 flood, failing `rp_filter`",
        Version::V4,
        Cause::RpFilter,
    ),
];

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let contenders = Contender::chosen(bench, &[Xdp, Baseline, Linux, Ceiling]);
    let mut rates = Table::new("Dropping on one core", "Mpps", &contenders);
    for (name, version, cause) in CASES.into_iter().filter(|it| bench.wants(it.0, false)) {
        bench.progress(name);
        let mut runners = set_up(bench, &contenders, version, cause)?;
        let rounds = bench.interleave(ROUNDS, &mut runners, flood)?;
        rates.row(name, rounds.figures()?);
    }
    report.tables.push(rates);
    Ok(())
}

fn set_up(
    bench: &Bench,
    contenders: &[Contender],
    version: Version,
    cause: Cause,
) -> Result<Vec<Runner>> {
    let (lab, workload) = (Lab::new()?, Workload::one_route(version));
    let flows = workload.flows.iter().map(|&flow| match cause {
        Cause::Blackhole => flow,
        Cause::RpFilter => forged(flow),
    });
    let script = Script::new(64, flows)?;
    let runner = |&contender: &Contender| {
        let mut testbed = Testbed::new(&lab, contender, &workload)?;
        let router = testbed.circuit.router();
        match cause {
            Cause::Blackhole => {
                let (prefix, _) = workload.routes[0];
                router.exec(&format!("ip route replace blackhole {prefix}"))?;
            }
            Cause::RpFilter => router.sysctl("ipv4/conf/all/rp_filter", "1")?,
        }
        match contender {
            Ceiling => testbed.attach("drop")?,
            _ => testbed.launch(bench, "")?,
        }
        let mut runner = Runner::new(bench, testbed, &script, Expected::Routed)?;
        wait_until(&format!("{contender} drops the flood"), || {
            flood(&mut runner).map(|_| true)
        })?;
        Ok(runner)
    };
    contenders.iter().map(runner).collect()
}

/// From a neighbour of its destination, which the router reaches by its other port.
fn forged(mut flow: Flow) -> Flow {
    if let IpAddr::V4(destination) = flow.destination.ip() {
        let source = destination.to_bits() ^ 0x8000;
        flow.source.set_ip(source.to_be_bytes().into());
    }
    flow
}

/// One turn, in million packets a second. Fails unless the contender itself dropped the frames.
fn flood(runner: &mut Runner) -> Result<f64> {
    let (contender, router) = (runner.testbed.contender, runner.testbed.circuit.router());
    let seen_by_linux = || {
        let counters = router.counters()?;
        anyhow::Ok(counters["IpInReceives"] + counters["Ip6InReceives"])
    };
    let before = seen_by_linux()?;
    let tally = runner.tester.flood(TURN)?;
    let share = (seen_by_linux()? - before) as f64 / tally.sent as f64;
    let own_share = if contender == Linux {
        share
    } else {
        1.0 - share
    };
    ensure!(
        tally.returned + tally.wrong == 0,
        "{contender} forwarded some of the flood"
    );
    ensure!(
        own_share >= NEARLY_ALL || contender == Baseline,
        "{contender} itself dropped only {own_share:.3} of the flood"
    );
    Ok(tally.per_second()? / 1e6)
}
