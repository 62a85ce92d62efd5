//! `ripwire log-level`.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use control::api::Client;
use control::run_dir::{Role, RunDir};
use linux::log_level::Level;

use crate::daemon::restart;
use crate::exit::Failure;
use crate::output::{Cell, Output, Table};

/// A process that has just been started has the old level, and no socket yet.
const LONGEST_START: Duration = Duration::from_secs(10);

pub fn run(level: Option<Level>, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    if Role::ALL.iter().all(|&role| run_dir.holder(role).is_none()) {
        // Either nothing runs, or the locks are closed to this user. The refusal says which.
        Client::new(run_dir).log_level(None)?;
    }
    let mut levels = BTreeMap::new();
    // The supervisor comes first, so that a child that it starts from now on has the new level.
    for role in Role::ALL {
        let started = Instant::now();
        let answer = loop {
            match run_dir.holder(role).map(|_| ask(role, level, run_dir)) {
                Some(Err(cause)) if is_absent(&cause) && started.elapsed() < LONGEST_START => {
                    thread::sleep(Duration::from_millis(50));
                }
                answer => break answer.transpose()?,
            }
        };
        levels.insert(role.name(), answer);
    }
    out.report(&levels, |out, levels| {
        let mut table = Table::new(["PROCESS", "LOG LEVEL"]);
        for name in Role::ALL.map(Role::name) {
            table.row([name.into(), Cell::optional(levels[name])]);
        }
        out.text(table.take());
    });
    Ok(())
}

fn ask(role: Role, level: Option<Level>, run_dir: &RunDir) -> Result<Level> {
    match role {
        Role::Supervisor => match restart::log_level(run_dir, level) {
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(not_root().into()),
            answer => answer.context("cannot ask the supervisor"),
        },
        Role::Dataplane => Ok(dataplane::Client::new(run_dir.path()).log_level(level)?),
        Role::Control => Ok(Client::new(run_dir).log_level(level)?),
    }
}

fn is_absent(cause: &anyhow::Error) -> bool {
    matches!(cause.downcast_ref(), Some(dataplane::Error::NotRunning))
        || matches!(
            cause.downcast_ref(),
            Some(control::api::Error::NotRunning(_))
        )
}

fn not_root() -> Failure {
    Failure::NotPermitted("the log level is closed to this user; run this as root".into())
}
