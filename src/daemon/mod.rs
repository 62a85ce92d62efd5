//! The commands that keep running: `run`, and the two processes that it supervises.

mod child;
pub mod cleanup;
mod confine;
mod event;
mod folders;
mod loan;
pub mod preflight;
pub mod privileges;
pub mod reader;
pub mod restart;
mod sandbox;
mod supervisor;
pub mod terms;
pub mod user;

use std::env;
use std::path::Path;

use anyhow::{Context, Result, bail};
use control::configuration::{Accepted, Language};
use control::run_dir::{Claim, Role, RunDir};
use dataplane::SocketStore;
use rustix::fs::Mode;
use rustix::process::{Signal, set_parent_process_death_signal, umask};
use tracing::{info, warn};

use self::confine::confine;
use self::reader::Reader;
use self::supervisor::Supervisor;
use self::terms::Terms;
use crate::exit::Failure;
use crate::logging;
use config::Settings;

/// The pids of the children that a supervisor hands to its successor.
const ADOPT: &str = "RIPWIRE_ADOPT";

const LANGUAGE: Language = Language {
    load: reader::load,
    interpret: config::interpret,
    difference: config::difference,
    listing: config::listing,
};

pub fn run(role: Role, file: &Path, log: logging::Options) -> Result<()> {
    match env::var_os(ADOPT) {
        Some(_) => log.inherited().start(role.name()),
        None => log.start(role.name()),
    }
    // Started as /proc/self/exe, a child would be called "exe".
    rustix::thread::set_name(c"ripwire")?;
    let supervised = Terms::supervised();
    let is_child = supervised.is_some() && role != Role::Supervisor;
    let (_claim, accepted, settings, terms) = match supervised {
        Some(run_dir) => resume(role, run_dir)?,
        None => begin(role, file)?,
    };
    umask(Mode::RWXG | Mode::RWXO);
    let file = &std::path::absolute(file)?;
    if !is_child && terms.leave_root(&settings) {
        warn!(
            "the control and dataplane processes stay root: {}",
            why_root(&settings)
        );
    }

    match role {
        Role::Supervisor => {
            confine(role, &terms)?;
            info!(
                "ripwire {} with {}",
                env!("CARGO_PKG_VERSION"),
                file.display()
            );
            let arguments = vec!["-c".into(), file.into(), log.format_argument().into()];
            let mut supervisor = Supervisor::new(settings, terms, file, arguments)?;
            if let Ok(pids) = env::var(ADOPT) {
                supervisor.adopt(&pids);
            }
            supervisor.run()
        }
        Role::Dataplane => {
            confine(role, &terms)?;
            Ok(dataplane::run(
                settings.dataplane,
                SocketStore::inherited(),
            )?)
        }
        Role::Control => {
            let path = terms.run_dir.socket(role);
            let socket = control::server::listen(&path, preflight::group_id(&settings)?)
                .with_context(|| format!("cannot listen on {}", path.display()))?;
            let _reader = Reader::start(file, &terms).context("cannot start the file's reader")?;
            confine(role, &terms)?;
            Ok(control::process::run(accepted, LANGUAGE, socket)?)
        }
    }
}

fn why_root(settings: &Settings) -> String {
    match (env::var_os(ADOPT), terms::obstacle(settings)) {
        (None, Some(obstacle)) => obstacle,
        _ => "the router was started so, and that lasts until it is stopped".into(),
    }
}

/// Starts from the operator's file. Nothing changes until every check has passed.
fn begin(role: Role, file: &Path) -> Result<(Claim, Accepted, Settings, Terms)> {
    let (source, settings) = config::load(file)?;
    preflight::check(role, &settings)?;
    let run_dir = &settings.run_dir;
    let unusable = || format!("cannot use {} as run_dir", run_dir.path().display());
    run_dir.create().with_context(unusable)?;
    let _turn = run_dir.take_turn().with_context(unusable)?;
    let claim = claim(role, run_dir)?;
    let terms = Terms::settle(role, &settings)?;
    match folders::prepare_pin_dir(&terms.pin_dir, terms.user) {
        // RIP goes on without a fast path.
        Err(cause) if role == Role::Control => warn!("{cause:#}"),
        prepared => prepared?,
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
    if let Some(user) = terms.user {
        folders::share_run_dir(run_dir, user).with_context(unusable)?;
    }
    Ok((claim, accepted, settings, terms))
}

/// Starts from the last accepted configuration.
fn resume(role: Role, run_dir: RunDir) -> Result<(Claim, Accepted, Settings, Terms)> {
    // A child leaves with its supervisor, and leaves all in place for the next `ripwire run`.
    set_parent_process_death_signal(match role {
        Role::Supervisor => None,
        Role::Dataplane => Some(Signal::TERM),
        Role::Control => Some(Signal::USR1),
    })?;
    let claim = claim(role, &run_dir)?;
    let accepted = Accepted::load(&run_dir).with_context(|| {
        format!(
            "{} has lost the accepted configuration",
            run_dir.path().display()
        )
    })?;
    let settings = config::interpret(&accepted.source).map_err(Failure::InvalidConfiguration)?;
    let terms = Terms::inherit(run_dir, &settings)?;
    Ok((claim, accepted, settings, terms))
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
