//! Frames that go round between a tester and a router, all on one core.

mod routing;
mod runner;

use anyhow::Result;

use crate::harness::{Bench, Report};

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = bench.report();
    routing::measure(bench, &mut report)?;
    report.tables.retain(|table| !table.rows.is_empty());
    Ok(report)
}
