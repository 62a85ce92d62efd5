//! What must hold before a process starts. Nothing here changes anything.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use control::process::missing_interfaces;
use control::run_dir::{Role, RunDir};
use linux::netlink::Socket;

use super::{privileges, terms};
use config::Settings;

/// How long the children of a killed supervisor get to follow it.
const ORPHANS_EXIT: Duration = Duration::from_secs(2);

pub fn check(role: Role, settings: &Settings) -> Result<()> {
    privileges::require(role)?;
    refuse_rivals(role, &settings.run_dir)?;
    let links = Socket::route()
        .and_then(|mut socket| socket.links())
        .context("cannot list the interfaces")?;
    let present: Vec<_> = links.into_iter().map(|link| link.name).collect();
    if let Some(message) = missing_interfaces(&settings.required_interfaces, &present) {
        bail!(message);
    }
    group_id(settings)?;
    terms::user(settings)?;
    if role != Role::Control {
        dataplane::preflight(&settings.dataplane)?;
    }
    Ok(())
}

/// Fails if a process is running whose work this role would also do.
pub fn refuse_rivals(role: Role, run_dir: &RunDir) -> Result<()> {
    let conflicts = |other: &Role| [role, *other].contains(&Role::Supervisor) || *other == role;
    let started = Instant::now();
    loop {
        let mut conflicting = Role::ALL.into_iter().filter(conflicts);
        match conflicting.find_map(|other| Some((other, run_dir.holder(other)?.pid))) {
            None => return Ok(()),
            Some((Role::Dataplane | Role::Control, _)) if started.elapsed() < ORPHANS_EXIT => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Some((other, pid)) => bail!(
                "ripwire is already running in {} ({other} process, pid {pid}); stop it first",
                run_dir.path().display()
            ),
        }
    }
}

/// The number of the group that may read the status.
pub fn group_id(settings: &Settings) -> Result<Option<u32>> {
    let Some(group) = &settings.group else {
        return Ok(None);
    };
    let listed = || {
        let groups = fs::read_to_string("/etc/group").ok()?;
        let entry = groups
            .lines()
            .find_map(|line| line.strip_prefix(group.as_str())?.strip_prefix(':'))?;
        entry.split(':').nth(1)?.parse().ok()
    };
    match group.parse().ok().or_else(listed) {
        None => bail!(
            "control.group: /etc/group has no group {group:?}; add it with groupadd, or give its number"
        ),
        found => Ok(found),
    }
}
