//! Runs whole-system tests on Debian's kernels under QEMU.
//!
//! An x86-64 guest sees this machine's files, read-only under a writable layer, so it has the same
//! programs and the same paths. Its cards are wired in pairs, and to nothing else. An arm64 guest has
//! programs of its own beside the checkout, and no cards.

mod arm64;
mod initramfs;
mod kernel;
mod machine;
mod qemu;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, command, read, root, target_dir};
use crate::target::Target;
use crate::{failures, package};
use kernel::Kernel;
pub use machine::Machine;
use qemu::Qemu;

const PASSED: &str = "vm: passed";
const KERNEL_FAULTS: [&str; 4] = ["] WARNING:", "] BUG:", "] Oops", "] Kernel panic"];
const MOST_KERNEL_FAULTS: usize = 3;
const BUILD_TESTS: &str = "test --locked --no-run --message-format json-render-diagnostics";

/// Boots each usual machine, or `only` one, for which the test harness's `arguments` select a test.
pub fn test(only: Option<Machine>, arguments: &[String]) -> Result<()> {
    if let Some(machine) = only.filter(|machine| machine.is_arm64()) {
        return test_on_arm64(machine, arguments);
    }
    let [harness] = build_tests(cargo(BUILD_TESTS).arg("--workspace"), ["system"])?;
    let (mut booted, mut errors, mut packages) = (false, Vec::new(), None);
    let is_whole_run = names_no_test(arguments);
    for machine in Machine::USUAL {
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
            .partition(|test| machine.can_run(test));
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

/// The tests cannot be listed here, so it is the guest that finds out whether `arguments` select one.
fn test_on_arm64(machine: Machine, arguments: &[String]) -> Result<()> {
    let mut build = cargo(BUILD_TESTS);
    let target = Target::new(Some(arm64::TRIPLE))?;
    target.select(&mut build)?;
    build.args(["--package", "ripwire", "--package", "ripwire-fib"]);
    let harnesses = build_tests(&mut build, ["system", "properties"])?;
    let [system, trie] = harnesses.map(|harness| quote(&harness.to_string_lossy()));
    let mut words = Vec::from_iter(arguments.iter().map(|word| quote(word)));
    let mut script = format!("cd {}\n", quote(&root().to_string_lossy()));
    // Emulated, an unoptimized control process would start too slowly for the fast path's lease.
    let [packaged, tested] = [
        package::build_static_binary(&target)?,
        target.output_dir().join("debug/ripwire"),
    ]
    .map(|path| quote(&path.to_string_lossy()));
    script += &format!("/run/busybox mount -o bind {packaged} {tested} || exit\n");
    if names_no_test(arguments) {
        script += &format!("{trie} {} || exit\n", words.join(" "));
        words.extend(machine.own_tests().iter().map(|test| quote(test)));
    }
    let tests = format!("{system} --include-ignored {}", words.join(" "));
    script += &format!(
        "{tests} --list | grep ': test$' >/dev/null || {{ echo 'no test has that name'; exit 1; }}\n\
         exec {tests}\n"
    );
    boot(machine, &script)
}

fn names_no_test(arguments: &[String]) -> bool {
    arguments.iter().all(|argument| argument.starts_with('-'))
}

fn boot(machine: Machine, script: &str) -> Result<()> {
    let dir_of = |machine: Machine| target_dir().join("vm").join(machine.name());
    let dir = dir_of(machine);
    let (kernel, qemu) = (Kernel::of(machine, &dir)?, Qemu::of(machine, &dir)?);
    let root = match machine.is_arm64() {
        true => arm64::user_space(&dir_of(Machine::Arm64))?,
        false => "/".into(),
    };
    let initramfs = initramfs::pack(&dir, &kernel, &root, script)?;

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

/// Returns the programs of these test targets.
fn build_tests<const N: usize>(cargo: &mut Command, names: [&str; N]) -> Result<[PathBuf; N]> {
    let messages = read(cargo.args(names.map(|name| format!("--test={name}"))))?;
    let artifacts: Vec<serde_json::Value> = (messages.lines())
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect();
    let programs = names.iter().filter_map(|&name| {
        let mut built = artifacts.iter().filter(|it| it["target"]["name"] == name);
        built.find_map(|artifact| artifact["executable"].as_str().map(PathBuf::from))
    });
    let programs = Vec::from_iter(programs).try_into().ok();
    programs.context("cargo built no tests")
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
