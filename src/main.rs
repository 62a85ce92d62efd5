//! The `ripwire` command.

#![forbid(unsafe_code)]

mod abbreviations;
mod arguments;
mod cli;
mod commands;
mod daemon;
mod demo;
mod exit;
mod logging;
mod output;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use control::run_dir::Role;

use crate::arguments::{Route, Show};
use crate::cli::{Cli, Command};
use crate::commands::{change, check, doctor, generate, query, route, show, top, trace};
use crate::output::{BAD, Output};

fn main() -> ExitCode {
    let Cli {
        config,
        json,
        command,
    } = Cli::try_parse().unwrap_or_else(|error| {
        let arguments = Vec::from_iter(std::env::args_os().skip(1));
        abbreviations::explain(error, Cli::command(), &arguments).exit()
    });
    let mut out = Output::new(json);
    let outcome = dispatch(command, &config, &mut out);
    let Err(error) = outcome.and(out.finish()) else {
        return ExitCode::SUCCESS;
    };
    for line in format!("{error:#}").lines() {
        if logging::has_started() {
            tracing::error!("{line}");
        } else {
            output::aside(format_args!(
                "{BAD}error:{BAD:#} {}",
                output::printable(line)
            ));
        }
    }
    exit::code(&error)
}

fn dispatch(command: Command, file: &std::path::Path, out: &mut Output) -> anyhow::Result<()> {
    let run_dir = || config::locate(file);
    match command {
        Command::Run(log) => daemon::run(Role::Supervisor, file, log),
        Command::Dataplane(log) => daemon::run(Role::Dataplane, file, log),
        Command::Control(log) => daemon::run(Role::Control, file, log),
        Command::Reader => daemon::reader::serve(file),
        Command::Demo => demo::run(out),
        Command::Check => check::run(file, out),
        Command::Doctor => doctor::run(file, out),
        Command::Status => show::run(Show::Status, &run_dir()?, out),
        Command::Show(subject) => show::run(subject, &run_dir()?, out),
        Command::Route(Route::Get(options)) => route::get(options, &run_dir()?, out),
        Command::Query(options) => query::run(options, file, out),
        Command::Reload { dry_run: true, .. } => change::rehearse_reload(file, out),
        Command::Reload { confirm_within, .. } => change::reload(file, confirm_within, out),
        Command::Confirm => change::confirm(&run_dir()?, out),
        Command::Restart => change::restart(&run_dir()?, out),
        Command::Drain => change::drain(true, &run_dir()?, out),
        Command::Undrain => change::drain(false, &run_dir()?, out),
        Command::Fastpath { state, port } => change::fast_path(&port, state, &run_dir()?, out),
        Command::Clear(subject) => commands::clear::run(subject, &run_dir()?, out),
        Command::LogLevel { level } => commands::log_level::run(level, &run_dir()?, out),
        Command::Trace(options) => trace::run(&options, &run_dir()?, out),
        Command::Top(options) => top::run(&options, &run_dir()?, out),
        Command::Detach => change::detach(file, out),
        Command::Generate { folder } => generate::run(Cli::command(), &folder),
    }
}
