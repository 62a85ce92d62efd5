//! The project's chores.

#![forbid(unsafe_code)]

mod apt;
mod debians_rust;
mod ebpf;
mod failures;
mod fuzz;
mod lint;
mod metadata;
mod package;
mod picture;
mod shell;
mod target;
mod vm;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;

use shell::{cargo, cargo_running_as_root, run};
use target::Target;

/// The whole-system tests mostly wait, so more of them run at once than there are cores.
const TESTS_PER_CORE: usize = 3;

/// The project's chores. Those that need root get it through sudo.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Rebuild the committed XDP object
    Ebpf {
        /// Write nothing, and fail if the committed object is not what its sources give
        #[arg(long)]
        check: bool,
    },
    /// Run the tests
    Test {
        /// For the test harness: parts of tests' names, `--nocapture` and so on
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Run the benchmarks
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Run rustfmt and clippy, and check imports, dependencies and licences
    Lint,
    /// Run only the lint that finds modules which import each other
    Circles {
        #[arg(default_value = shell::root().as_os_str())]
        checkout: PathBuf,
    },
    /// Build the .deb and the static tarball
    Package(package::Options),
    /// Run the demo, and draw its output for the README
    Picture,
    /// Run the tests that need a machine of their own, or the named system tests, under QEMU
    Vm {
        /// Boot only this one. The arm64 machines boot only when they are named
        #[arg(long)]
        machine: Option<vm::Machine>,
        /// For the test harness
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Run the fuzz targets, or the named ones, for a while each
    Fuzz {
        targets: Vec<String>,
        #[arg(long, default_value_t = 60)]
        seconds: u32,
    },
    /// Churn routes under load in both engines, and check that nothing grows
    Soak {
        #[arg(long, default_value_t = 10)]
        minutes: u32,
    },
}

fn main() -> ExitCode {
    let Err(error) = perform(Chore::parse()) else {
        return ExitCode::SUCCESS;
    };
    // Returning the error would add a backtrace, which says nothing of why a chore failed.
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn perform(chore: Chore) -> Result<()> {
    match chore {
        Chore::Ebpf { check: false } => ebpf::build(),
        Chore::Ebpf { check: true } => ebpf::check(),
        Chore::Test { arguments } => test(&for_harness(arguments)),
        Chore::Bench { arguments } => bench(&arguments),
        Chore::Lint => lint::all(),
        Chore::Circles { checkout } => lint::circles(&checkout),
        Chore::Package(options) => options.build().map(drop),
        Chore::Picture => picture::draw(),
        Chore::Vm { machine, arguments } => vm::test(machine, &for_harness(arguments)),
        Chore::Fuzz { targets, seconds } => fuzz::all(&targets, seconds),
        Chore::Soak { minutes } => soak(minutes),
    }
}

/// The harness would take all that follows a `--` for names, the flags that we add included.
fn for_harness(mut arguments: Vec<String>) -> Vec<String> {
    arguments.retain(|argument| argument != "--");
    arguments
}

fn test(arguments: &[String]) -> Result<()> {
    let threads = TESTS_PER_CORE * std::thread::available_parallelism()?.get();
    let mut tests = cargo_running_as_root("test --workspace --locked --no-fail-fast --");
    if selects(arguments, "install") {
        // The release's last step keeps one core busy for minutes, so the other builds run beside it.
        let packaging = std::thread::spawn(package::build);
        let installed = run(&mut cargo("test --workspace --locked --no-run --quiet"))
            .and_then(|()| package::cargo_install());
        let packages = (packaging.join()).unwrap_or_else(|it| std::panic::resume_unwind(it));
        tests.env("RIPWIRE_PACKAGES", packages?);
        tests.env("RIPWIRE_INSTALLED", installed?);
    }
    // The harness sees a pipe, and would leave its colours out.
    if std::io::stdout().is_terminal() && !arguments.iter().any(|it| it.starts_with("--color")) {
        tests.arg("--color=always");
    }
    tests.args(arguments);
    let (status, output) = failures::watch(tests.env("RUST_TEST_THREADS", threads.to_string()))?;
    ensure!(
        status.success(),
        "the tests did not pass (cargo ended with {status}){}",
        failures::summary(&output)
    );
    Ok(())
}

/// Whether these arguments of the test harness run tests of a module that needs slow preparations.
fn selects(arguments: &[String], module: &str) -> bool {
    let mut filters = arguments
        .iter()
        .filter(|argument| !argument.starts_with('-'))
        .peekable();
    filters.peek().is_none()
        || filters.any(|filter| filter.starts_with(module) || module.contains(filter))
}

fn soak(minutes: u32) -> Result<()> {
    let mut soak =
        cargo_running_as_root("test --locked --test system -- faults::soak --ignored --nocapture");
    run(soak
        .env("RIPWIRE_SOAK_MINUTES", minutes.to_string())
        .env("RUST_TEST_THREADS", "2"))
}

fn bench(arguments: &[String]) -> Result<()> {
    package::build_static_binary(&Target::new(None)?)?;
    run(&mut cargo(
        "build --release --locked --package ripwire-bench --example ripwire-bench",
    ))?;
    run(shell::as_root(shell::target_dir().join("release/examples/ripwire-bench")).args(arguments))
}
