//! What the router itself spends on a packet, without the veths that hide it in the whole path.

mod batch;

use anyhow::Result;

use crate::harness::{Bench, Report};

pub fn run(bench: &Bench) -> Result<Report> {
    let mut report = bench.report();
    batch::measure(bench, &mut report)?;
    Ok(report)
}
