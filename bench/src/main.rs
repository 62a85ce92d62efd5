//! The benchmarks. `cargo xtask bench` builds and starts this program.
//!
//! A suite is a function that measures and returns a [`Report`]. The report is printed, saved as
//! JSON, drawn as charts, and written into the performance page.

mod convergence;
mod harness;
mod lookup;
mod prefixes;
mod publishing;
mod testbed;
mod whole_path;
mod worker;

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use harness::{Bench, Options, Report};

type Suite = fn(&Bench) -> Result<Report>;

/// Each name is also that of the suite's JSON file and of its markers in the performance page.
const SUITES: &[(&str, Suite)] = &[
    ("lookup", lookup::run),
    ("whole-path", whole_path::run),
    ("worker", worker::run),
    ("publishing", publishing::run),
    ("convergence", convergence::run),
];

#[derive(Parser)]
#[command(about = "Measures ripwire beside its peers")]
struct Arguments {
    /// The suites to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(SUITES.iter().map(|suite| suite.0)))]
    suites: Vec<String>,
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    helper: Option<Helper>,
}

/// What a suite starts this program for.
#[derive(clap::Subcommand)]
enum Helper {
    #[command(hide = true)]
    Counted(worker::Counted),
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if let Some(Helper::Counted(counted)) = &arguments.helper {
        return counted.run();
    }
    let chosen =
        |name: &str| arguments.suites.is_empty() || arguments.suites.contains(&name.into());
    let suites: Vec<_> = SUITES.iter().filter(|suite| chosen(suite.0)).collect();
    if let [(name, suite)] = suites[..] {
        return run(name, *suite, &arguments);
    }
    // A process for each suite, so that none inherits another's threads, pinning or heap.
    let mut failed = Vec::new();
    for (name, _) in suites {
        let mut child = Command::new(std::env::current_exe()?);
        child.arg(name).args(arguments.options.words());
        let started = Instant::now();
        if !child.status()?.success() {
            failed.push(*name);
        }
        eprintln!("{name} took {:.0?}", started.elapsed());
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

fn run(name: &str, suite: Suite, arguments: &Arguments) -> Result<()> {
    let bench = Bench::new(name, arguments.options.clone())?;
    let report = suite(&bench).with_context(|| format!("the suite `{name}` failed"))?;
    println!("\n{}", report.markdown(None));
    if arguments.options.is_partial() {
        report.save(&harness::scratch_folder(), name)
    } else {
        let docs = harness::workspace().join("docs");
        report.save(&docs.join(harness::FIGURES), name)?;
        harness::rewrite_page(&docs, SUITES.iter().map(|suite| suite.0))
    }
}
