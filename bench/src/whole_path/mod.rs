//! Frames that go round between a tester and a router, all on one core.

mod bridges;
mod firewall;
mod floods;
mod planted;
mod policy;
mod routing;
mod runner;
mod sflow;
mod withdrawal;

use anyhow::Result;

use crate::harness::{Bench, Report};

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = bench.report();
    routing::measure(bench, &mut report)?;
    bridges::measure(bench, &mut report)?;
    policy::measure(bench, &mut report)?;
    sflow::measure(bench, &mut report)?;
    floods::measure(bench, &mut report)?;
    firewall::measure(bench, &mut report)?;
    withdrawal::measure(bench, &mut report)?;
    report.tables.retain(|table| !table.rows.is_empty());
    Ok(report)
}
