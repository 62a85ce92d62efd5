//! The commands that change a running router, or clear up after a killed one.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use control::api::report::Reloaded;
use control::api::{Client, Error};
use control::configuration::Accepted;
use control::run_dir::{Role, RunDir};
use serde_json::json;

use super::reach;
use crate::arguments::Switch;
use crate::daemon::{cleanup, preflight, privileges, restart, terms};
use crate::exit::Failure;
use crate::output::{Output, WARNING, printable, units};

const LONGEST_RESTART: Duration = Duration::from_secs(90);

pub fn reload(file: &Path, confirm_within: Option<Duration>, out: &mut Output) -> Result<()> {
    let (source, settings) = config::load(file)?;
    preflight::group_id(&settings)?;
    let reloaded = Client::new(&settings.run_dir).reload(source, confirm_within)?;
    settings.warnings.iter().for_each(super::warn);
    out.report(&reloaded, print_reloaded);
    Ok(())
}

pub fn rehearse_reload(file: &Path, out: &mut Output) -> Result<()> {
    let (source, settings) = config::load(file)?;
    preflight::group_id(&settings)?;
    let rehearsed = Client::new(&settings.run_dir).rehearse_reload(source)?;
    settings.warnings.iter().for_each(super::warn);
    out.report(&rehearsed, |out, rehearsed| {
        for change in &rehearsed.changes {
            out.line(printable(&change.to_string()));
        }
        let changes = units::count(rehearsed.changes.len(), "change");
        out.line(format_args!("not reloaded: the file has {changes}"));
        for key in &rehearsed.need_restart {
            out.line(format_args!(
                "{WARNING}`{key}` would take effect only at `ripwire restart`{WARNING:#}"
            ));
        }
        if rehearsed.rollback_cancelled {
            out.line(format_args!(
                "{WARNING}a reload without `--confirm-within` would cancel the pending rollback{WARNING:#}"
            ));
        }
    });
    Ok(())
}

fn print_reloaded(out: &mut Output, reloaded: &Reloaded) {
    for change in &reloaded.changes {
        out.line(printable(&change.to_string()));
    }
    out.line(format_args!(
        "reloaded: {}",
        units::count(reloaded.changes.len(), "change")
    ));
    for key in &reloaded.need_restart {
        out.line(format_args!(
            "{WARNING}`{key}` takes effect at the next `ripwire restart`{WARNING:#}"
        ));
    }
    if reloaded.rollback_cancelled {
        out.line(format_args!(
            "{WARNING}{}{WARNING:#}",
            Reloaded::CANCELLATION
        ));
    }
    if let Some(left) = reloaded.rollback_in_ms {
        let left = units::age(left.div_ceil(1000));
        out.line(format_args!(
            "{WARNING}rolls back in {left} unless you run `ripwire confirm`{WARNING:#}"
        ));
    }
}

pub fn confirm(run_dir: &RunDir, out: &mut Output) -> Result<()> {
    Client::new(run_dir).confirm()?;
    out.report(&json!({ "confirmed": true }), |out, _| {
        out.line("confirmed: the configuration stays")
    });
    Ok(())
}

pub fn drain(draining: bool, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    Client::new(run_dir).drain(draining)?;
    out.report(&json!({ "draining": draining }), |out, _| {
        out.line(match draining {
            true => "draining: neighbours are told to route round this box; watch the traffic leave with `ripwire top`",
            false => "no longer draining: the transit routes are announced again",
        });
    });
    Ok(())
}

pub fn fast_path(port: &str, state: Switch, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    reach(Role::Dataplane, run_dir)?;
    let on = state == Switch::On;
    dataplane::Client::new(run_dir.path()).fast_path(port, on)?;
    out.report(
        &json!({ "port": port, "fast_path": on }),
        |out, _| match on {
            true => out.line(format_args!("{port} is on the fast path")),
            false => out.line(format_args!(
                "{port} is left to Linux until `ripwire fastpath on {port}`"
            )),
        },
    );
    Ok(())
}

pub fn restart(run_dir: &RunDir, out: &mut Output) -> Result<()> {
    if run_dir.holder(Role::Supervisor).is_none() && run_dir.holder(Role::Control).is_some() {
        bail!(
            "these processes were not started by `ripwire run`, so only whatever started them can replace them"
        );
    }
    reach(Role::Supervisor, run_dir)?;
    // Found out now, this costs nothing; found out by the new processes, it would cost the router.
    let accepted =
        Accepted::load(run_dir).context("this binary cannot read the accepted configuration")?;
    config::interpret(&accepted.source).map_err(|mistakes| {
        Failure::InvalidConfiguration(format!(
            "this binary refuses the running configuration:\n{mistakes}"
        ))
    })?;

    save_state(run_dir).context("not restarted, since the new processes would forget the routes, the BFD sessions and any drain")?;

    let pids = || {
        [Role::Dataplane, Role::Control].map(|role| run_dir.holder(role).map(|holder| holder.pid))
    };
    let old = pids();
    let binary = env::current_exe().context("cannot find this binary")?;
    if let Some(refusal) =
        restart::request(run_dir, &binary).context("cannot ask the supervisor")?
    {
        bail!(refusal);
    }
    let started = Instant::now();
    loop {
        let all_new = pids()
            .iter()
            .zip(&old)
            .all(|(new, old)| new.is_some() && new != old);
        if all_new
            && let Ok(status) = Client::new(run_dir).status()
            && status.ready
        {
            out.report(&status, |out, status| {
                out.line(format_args!(
                    "restarted: ripwire {} is {}",
                    status.version.as_deref().unwrap_or_default(),
                    super::state(status).1
                ));
            });
            if status.file_differs == Some(true) {
                super::warn(format_args!(
                    "{}; {}",
                    super::FILE_DIFFERS,
                    super::APPLY_OR_UNDO
                ));
            }
            return Ok(());
        }
        if started.elapsed() > LONGEST_RESTART {
            bail!(
                "the new processes are not ready after {}s; the router's log says why",
                LONGEST_RESTART.as_secs()
            );
        }
        thread::sleep(Duration::from_millis(50));
    }
}

fn save_state(run_dir: &RunDir) -> Result<()> {
    let folder = run_dir.path().display();
    match Client::new(run_dir).save() {
        Ok(true) => Ok(()),
        Err(refusal @ Error::Refused(_)) => Err(refusal.into()),
        // An older version, or a process so unwell that replacing it is the cure.
        _ => run_dir
            .check()
            .with_context(|| format!("cannot save state in {folder}")),
    }
}

pub fn detach(file: &Path, out: &mut Output) -> Result<()> {
    privileges::require(Role::Control)?;
    let run_dir = config::locate(file)?;
    preflight::refuse_rivals(Role::Supervisor, &run_dir)?;
    let settings = match terms::left_behind(&run_dir) {
        Some(settings) => settings,
        None => config::load(file)?.1,
    };
    // Without a trace of ripwire, routes of its protocol number are another daemon's.
    let ran_here = Accepted::load(&run_dir).is_some() || settings.dataplane.pin_dir.exists();
    let removed = match ran_here {
        true => cleanup::remove_all(&settings)?,
        false => cleanup::Removed::default(),
    };
    out.report(&removed, |out, removed| {
        let routes = units::count(removed.routes, "route");
        out.line(match removed.ports.join(", ") {
            _ if !ran_here => "nothing to remove".to_owned(),
            ports if ports.is_empty() => format!("no port was attached; removed {routes}"),
            ports => format!("detached from {} and removed {routes}", printable(&ports)),
        });
    });
    Ok(())
}
