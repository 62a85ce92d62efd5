//! Policy rules: ripwire with them against ripwire without.

use anyhow::Result;
use lab::Lab;
use lab::circuit::{Expected, Script};

use super::runner::Runner;
use crate::harness::{Bench, Report, Table};
use crate::prefixes::Version::V4;
use crate::testbed::Contender::{Linux, Xdp};
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 21;

/// In each, the frames pass a table that has no route for them, and find theirs in `main`.
const CASES: [(&str, &[&str]); 3] = [
    (
        "Tailscale's rules",
        &[
            "route add 10.100.0.0/16 dev lo table 52",
            "rule add priority 5210 fwmark 0x80000/0xff0000 lookup main",
            "rule add priority 5230 fwmark 0x80000/0xff0000 lookup default",
            "rule add priority 5250 fwmark 0x80000/0xff0000 unreachable",
            "rule add priority 5270 lookup 52",
        ],
    ),
    (
        "A rule for the ingress",
        &[
            "route add 10.100.0.0/16 dev lo table 7",
            "rule add iif west lookup 7",
        ],
    ),
    (
        "A rule for the source",
        &[
            "route add 10.100.0.0/16 dev lo table 7",
            "rule add from 10.0.0.0/8 lookup 7",
        ],
    ),
];

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let columns = [
        &Xdp.to_string(),
        "Without the rules",
        "Linux",
        "Times without",
        "Times Linux",
    ];
    let mut table = Table::new("With policy rules", "Mpps on one core", columns);
    for (name, commands) in CASES.into_iter().filter(|it| bench.wants(it.0, false)) {
        bench.progress(name);
        let (lab, workload) = (Lab::new()?, Workload::one_route(V4));
        let script = Script::new(64, workload.flows.clone())?;
        let mut runners = Vec::new();
        for (contender, commands) in [(Xdp, commands), (Xdp, &[]), (Linux, commands)] {
            let mut testbed = Testbed::new(&lab, contender, &workload)?;
            for command in commands {
                testbed.circuit.router().exec(&format!("ip {command}"))?;
            }
            testbed.launch(bench, "")?;
            let mut runner = Runner::new(bench, testbed, &script, Expected::Routed)?;
            runner.wait_until_it_forwards()?;
            runners.push(runner);
        }
        let rounds = bench.interleave(ROUNDS, &mut runners, Runner::rate)?;
        runners.iter_mut().try_for_each(Runner::check_own_share)?;
        let mut figures = rounds.figures()?;
        figures.extend(rounds.first_against_others()?);
        table.row(name, figures);
    }
    report.tables.push(table);
    Ok(())
}
