//! Picks the failures out of the test harness's output, so that a log can end with them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader};
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context, Result};

const MOST_MESSAGES: usize = 10;
const MOST_LINES: usize = 6;
const MOST_COLUMNS: usize = 300;

/// Runs a program and shows its output. Returns that output too, without colours.
pub fn watch(command: &mut Command) -> Result<(ExitStatus, Vec<String>)> {
    let mut child = (command.stdout(Stdio::piped()).spawn())
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let mut lines = Vec::new();
    for line in BufReader::new(child.stdout.take().context("it has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        println!("{line}");
        lines.push(anstream::adapter::strip_str(&line).to_string());
    }
    Ok((child.wait()?, lines))
}

/// A few lines for each test that failed or never ended, each line after a line break.
pub fn summary(output: &[String]) -> String {
    let (mut failed, mut overdue) = (BTreeMap::new(), BTreeSet::new());
    for (at, line) in output.iter().enumerate() {
        let rest = &output[at + 1..];
        if let Some(name) = heading(line) {
            failed.insert(name, message(name, rest));
        } else if line == "failures:" {
            for name in rest.iter().map_while(|line| line.strip_prefix("    ")) {
                failed.entry(name).or_default();
            }
        } else if let Some(progress) = line.strip_prefix("test ") {
            if let Some((name, result)) = progress.split_once(" ... ") {
                let name = name.trim_end_matches(" - should panic");
                overdue.remove(name);
                if result == "FAILED" {
                    failed.entry(name).or_default();
                }
            } else if let Some((name, _)) = progress.split_once(" has been running for over") {
                overdue.insert(name);
            }
        }
    }
    let mut text = String::new();
    for (number, (name, message)) in failed.iter().enumerate() {
        text += &format!("\nFAILED {name}");
        if number < MOST_MESSAGES {
            text.extend(message.iter().map(|line| format!("\n    {line}")));
        }
    }
    text.extend(overdue.iter().map(|name| format!("\nUNFINISHED {name}")));
    text
}

/// The test whose captured output starts here.
fn heading(line: &str) -> Option<&str> {
    line.strip_prefix("---- ")?.strip_suffix(" stdout ----")
}

/// The lab puts this above each program's log.
fn starts_log(line: &str) -> bool {
    line.starts_with("--- ") && line.ends_with(" ---")
}

/// A test's panic or error. Its programs' logs follow a panic, but come before an error.
fn message(test: &str, rest: &[String]) -> Vec<String> {
    let length = (rest.iter()).position(|line| heading(line).is_some() || line == "failures:");
    let captured = &rest[..length.unwrap_or(rest.len())];
    let first = |from: usize, wanted: &dyn Fn(&str) -> bool| {
        (from..captured.len()).find(|&at| wanted(&captured[at]))
    };
    let is_panic = |line: &str| line.starts_with("thread '") && line.contains(" panicked at ");
    let last_log = captured.iter().rposition(|line| starts_log(line));
    let start = first(0, &|line| is_panic(line) && line.contains(test))
        .or_else(|| first(last_log.unwrap_or(0), &|line| line.starts_with("Error: ")))
        .or_else(|| first(0, &is_panic));
    let ends = |line: &str| {
        starts_log(line)
            || line.eq_ignore_ascii_case("stack backtrace:")
            || line.starts_with("note: run with `RUST_BACKTRACE")
    };
    let shorten = |line: &String| match line.char_indices().nth(MOST_COLUMNS) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.clone(),
    };
    (captured[start.unwrap_or(0)..].iter())
        .take_while(|line| !ends(line))
        .filter(|line| !line.is_empty())
        .take(MOST_LINES)
        .map(shorten)
        .collect()
}

#[test]
fn the_summary_has_the_messages_and_neither_logs_nor_backtraces() {
    let output = "\
test slow has been running for over 60 seconds
test fine ... ok
test slow ... ok
test errs ... FAILED
test panics ... FAILED

failures:

---- errs stdout ----
--- ripwire in router ---
Error: of a program
thread 'main' (7) panicked at src/main.rs:1:1:
--- bird in peer ---
a line of its log
Error: no route

Caused by:
    gave up

Stack backtrace:
   0: anyhow

---- panics stdout ----

thread 'panics' (9) panicked at tests/a.rs:2:5:
assertion failed: lost == 0
stack backtrace:
   0: core
--- ripwire in router ---
Error: of a program

failures:
    errs
    panics

test result: FAILED. 2 passed; 2 failed
test hangs has been running for over 60 seconds
test before_a_crash ... FAILED";
    assert_eq!(
        summary(&Vec::from_iter(output.lines().map(String::from))),
        "
FAILED before_a_crash
FAILED errs
    Error: no route
    Caused by:
        gave up
FAILED panics
    thread 'panics' (9) panicked at tests/a.rs:2:5:
    assertion failed: lost == 0
UNFINISHED hangs"
    );
}
