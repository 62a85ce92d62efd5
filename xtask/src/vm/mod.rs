//! Runs whole-system tests on Debian's kernels under QEMU.
//!
//! A guest sees this machine's files, read-only under a writable layer, so it has the same
//! programs and the same paths. Its cards are wired in pairs, and to nothing else.

mod apt;
mod initramfs;
mod kernel;
mod qemu;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::shell::{cargo, command, read, root, target_dir};
use crate::{failures, package};
use kernel::Kernel;
use qemu::Qemu;

const PASSED: &str = "vm: passed";
const KERNEL_FAULTS: [&str; 4] = ["] WARNING:", "] BUG:", "] Oops", "] Kernel panic"];
const MOST_KERNEL_FAULTS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Machine {
    /// The kernel of this Debian release, with virtio-net cards
    Stable,
    /// A current kernel, with igb and virtio-net cards that do zero-copy
    Current,
}

impl Machine {
    fn name(self) -> &'static str {
        match self {
            Self::Stable => "stable",
            Self::Current => "current",
        }
    }

    /// The machine that a test is written for, if it needs one.
    fn of(test: &str) -> Option<Self> {
        if test.contains("zero_copy::") {
            Some(Self::Current)
        } else {
            test.starts_with("vm::").then_some(Self::Stable)
        }
    }

    /// What it runs when no test is named.
    fn own_tests(self) -> &'static [&'static str] {
        match self {
            Self::Stable => &["vm::", "in_the_vm"],
            Self::Current => &["zero_copy::"],
        }
    }
}

/// Boots each machine, or `only` one, for which the test harness's `arguments` select a test.
pub fn test(only: Option<Machine>, arguments: &[String]) -> Result<()> {
    let harness = build_tests()?;
    let (mut booted, mut errors, mut packages) = (false, Vec::new(), None);
    let is_whole_run = arguments.iter().all(|argument| argument.starts_with('-'));
    for &machine in Machine::value_variants() {
        if only.is_some_and(|only| only != machine) {
            continue;
        }
        let mut arguments = arguments.to_vec();
        if is_whole_run {
            arguments.extend(machine.own_tests().iter().map(ToString::to_string));
        }
        arguments.push("--include-ignored".into());
        let (tests, foreign): (Vec<_>, Vec<_>) = list(&harness, &arguments)?
            .into_iter()
            .partition(|test| Machine::of(test).is_none_or(|home| home == machine));
        if tests.is_empty() {
            continue;
        }
        arguments.extend(foreign.iter().map(|test| format!("--skip={test}")));
        if packages.is_none()
            && (is_whole_run || tests.iter().any(|test| test.starts_with("vm::service")))
        {
            packages = Some(package::build()?);
        }
        booted = true;
        if let Err(error) = boot(machine, &script(&harness, &arguments, packages.as_deref())) {
            errors.push(format!("the {} machine: {error:#}", machine.name()));
        }
    }
    ensure!(booted, "no test of that name runs on such a machine");
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}

fn boot(machine: Machine, script: &str) -> Result<()> {
    let dir = target_dir().join("vm").join(machine.name());
    let (kernel, qemu) = match machine {
        Machine::Stable => (Kernel::stable(&dir)?, Qemu::installed()),
        Machine::Current => (Kernel::current(&dir)?, Qemu::backported(&dir)?),
    };
    let initramfs = initramfs::pack(&dir, &kernel, script)?;

    println!("Booting Linux {}", kernel.release());
    let start = Instant::now();
    let (status, output) =
        failures::watch(&mut qemu.command(machine, &kernel.image()?, &initramfs))?;
    println!("The guest ran for {} s", start.elapsed().as_secs());
    let faults = (output.iter())
        .filter(|line| KERNEL_FAULTS.iter().any(|mark| line.contains(mark)))
        .take(MOST_KERNEL_FAULTS);
    ensure!(
        output.iter().any(|line| line == PASSED),
        "the tests did not pass (QEMU ended with {status}){}{}",
        String::from_iter(faults.map(|line| format!("\nKERNEL {line}"))),
        failures::summary(&output)
    );
    Ok(())
}

fn build_tests() -> Result<PathBuf> {
    let mut build = cargo(
        "test --workspace --locked --test system --no-run --message-format json-render-diagnostics",
    );
    let messages = read(&mut build)?;
    let artifacts = messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let mut tests = artifacts.filter(|artifact| artifact["target"]["name"] == "system");
    tests
        .find_map(|artifact| artifact["executable"].as_str().map(PathBuf::from))
        .context("cargo built no tests")
}

fn list(harness: &Path, arguments: &[String]) -> Result<Vec<String>> {
    let listing = read(command(harness).arg("--list").args(arguments))?;
    let names = listing
        .lines()
        .filter_map(|line| line.strip_suffix(": test"));
    Ok(names.map(String::from).collect())
}

/// What the guest runs. `packages` is the folder of `cargo xtask package`.
fn script(harness: &Path, arguments: &[String], packages: Option<&Path>) -> String {
    let path = |path: &Path| quote(&path.to_string_lossy());
    let mut script = format!("cd {}\n", path(root()));
    if let Some(packages) = packages {
        // Emulation runs the packaged binary much faster. The guest's writes stay its own.
        let (packages, packaged) = (path(packages), path(&package::static_binary()));
        let [tested, unoptimized] = ["debug/ripwire", "debug/unoptimized/ripwire"]
            .map(|file| path(&target_dir().join(file)));
        script += &format!(
            "export RIPWIRE_PACKAGES={packages} RIPWIRE_UNOPTIMIZED={unoptimized}\n\
             install -D {tested} {unoptimized} && install {packaged} {tested} || exit\n"
        );
    }
    let arguments: Vec<_> = arguments.iter().map(|word| quote(word)).collect();
    script + &format!("exec {} {}\n", path(harness), arguments.join(" "))
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
