//! The `ripwire` binary, used as an operator would.

mod alerts;
mod authentication;
mod bypass;
mod capture;
mod confinement;
mod doctor;
mod forwarding_off;
mod handoffs;
pub mod json;
mod manual;
pub mod monitoring;
mod privileges;
mod reload;
mod rip;
mod run_dir;
mod running;
mod show;
mod trace;

use std::process::Command;

use lab::Result;

/// The exit code of a command, and all that it printed.
pub fn outcome(command: &mut Command) -> Result<(Option<i32>, String)> {
    let output = command.output()?;
    Ok((
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat())?,
    ))
}

/// Whether a line of `text` has these words in this order.
pub fn has_row(text: &str, words: &str) -> bool {
    text.lines().any(|line| {
        let mut found = line.split_whitespace();
        words
            .split_whitespace()
            .all(|word| found.any(|it| it == word))
    })
}
