//! The commands that keep running: `run`, and the two processes that it supervises.

mod child;
pub mod cleanup;
pub mod preflight;
pub mod privileges;
pub mod restart;
mod supervisor;

use std::env;
use std::path::Path;

use anyhow::{Context, Result, bail};
use control::process::{Accepted, Language};
use control::run_dir::{Claim, Role, RunDir};
use dataplane::SocketStore;
use rustix::fs::Mode;
use rustix::process::{Signal, set_parent_process_death_signal, umask};
use tracing::info;

use self::supervisor::Supervisor;
use crate::config::{self, Settings};
use crate::exit::Failure;
use crate::logging;

/// Names the run directory whose accepted configuration a process is to use in place of the file.
const SUPERVISED: &str = "RIPWIRE_SUPERVISED";
/// The pids of the children that a supervisor hands to its successor.
const ADOPT: &str = "RIPWIRE_ADOPT";

const LANGUAGE: Language = Language {
    load: |file| {
        config::load(file)
            .map(|(source, _)| source)
            .map_err(|failure| failure.to_string())
    },
    interpret: config::interpret,
    difference: config::difference,
};

pub fn run(role: Role, file: &Path, log: logging::Options) -> Result<()> {
    log.start(role.name());
    // Started as /proc/self/exe, a child would be called "exe".
    rustix::thread::set_name(c"ripwire")?;
    let supervised = env::var_os(SUPERVISED).map(|path| RunDir(path.into()));
    let (_claim, accepted, settings) = match &supervised {
        Some(run_dir) => resume(role, run_dir)?,
        None => begin(role, file)?,
    };
    umask(Mode::RWXG | Mode::RWXO);
    let run_dir = settings.run_dir.clone();

    match role {
        Role::Supervisor => {
            privileges::confine(role, &settings)?;
            let file = &accepted.source.path;
            info!(
                "ripwire {} with {}",
                env!("CARGO_PKG_VERSION"),
                file.display()
            );
            let mut arguments = vec!["-c".into(), file.into()];
            arguments.extend(log.arguments().map(Into::into));
            let mut supervisor = Supervisor::new(settings, file, arguments)?;
            if let Ok(pids) = env::var(ADOPT) {
                supervisor.adopt(&pids);
            }
            supervisor.run()
        }
        Role::Dataplane => {
            privileges::confine(role, &settings)?;
            Ok(dataplane::run(
                settings.dataplane,
                SocketStore::inherited(),
            )?)
        }
        Role::Control => {
            let path = run_dir.socket(role);
            let socket = control::server::listen(&path, preflight::group_id(&settings)?)
                .with_context(|| format!("cannot listen on {}", path.display()))?;
            privileges::confine(role, &settings)?;
            Ok(control::process::run(accepted, LANGUAGE, socket)?)
        }
    }
}

/// Starts from the operator's file. Nothing changes until every check has passed.
fn begin(role: Role, file: &Path) -> Result<(Claim, Accepted, Settings)> {
    let (source, settings) = config::load(file)?;
    preflight::check(role, &settings)?;
    let run_dir = &settings.run_dir;
    let unusable = || format!("cannot use {} as run_dir", run_dir.path().display());
    run_dir.create().with_context(unusable)?;
    let claim = claim(role, run_dir)?;
    if role != Role::Control {
        dataplane::mount_bpffs(&settings.dataplane.pin_dir)?;
    }
    let accepted = match Accepted::load(run_dir) {
        // A trial that a crash interrupted must still be rolled back.
        Some(earlier) if earlier.source == source => earlier,
        _ => Accepted {
            source,
            rollback: None,
        },
    };
    if role != Role::Dataplane || run_dir.holder(Role::Control).is_none() {
        accepted.save(run_dir).with_context(unusable)?;
    }
    Ok((claim, accepted, settings))
}

/// Starts from the last accepted configuration.
fn resume(role: Role, run_dir: &RunDir) -> Result<(Claim, Accepted, Settings)> {
    // A child leaves with its supervisor, and leaves all in place for the next `ripwire run`.
    set_parent_process_death_signal(match role {
        Role::Supervisor => None,
        Role::Dataplane => Some(Signal::TERM),
        Role::Control => Some(Signal::USR1),
    })?;
    let claim = claim(role, run_dir)?;
    let accepted = Accepted::load(run_dir).with_context(|| {
        format!(
            "{} has lost the accepted configuration",
            run_dir.path().display()
        )
    })?;
    let settings = config::interpret(&accepted.source).map_err(Failure::InvalidConfiguration)?;
    Ok((claim, accepted, settings))
}

fn claim(role: Role, run_dir: &RunDir) -> Result<Claim> {
    let folder = run_dir.path().display();
    match run_dir
        .claim(role)
        .with_context(|| format!("cannot use {folder} as run_dir"))?
    {
        Some(claim) => Ok(claim),
        None => bail!("a ripwire {role} process is already running in {folder}"),
    }
}
