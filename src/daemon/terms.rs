//! What root settles at the start, and no reload changes.
//!
//! The control process writes the accepted configuration, so root takes no path and no user from
//! there. These travel in the environment, to each child and to the supervisor's successor.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use control::configuration::Accepted;
use control::run_dir::{Role, RunDir};
use rustix::process::geteuid;

use super::user::User;
use super::{folders, privileges};
use crate::exit::Failure;
use config::Settings;

/// Names the run directory whose accepted configuration a process is to use in place of the file.
const SUPERVISED: &str = "RIPWIRE_SUPERVISED";
const PIN_DIR: &str = "RIPWIRE_PIN_DIR";
const USER: &str = "RIPWIRE_USER";

#[derive(Clone)]
pub struct Terms {
    pub run_dir: RunDir,
    pub pin_dir: PathBuf,
    /// `None` where the processes have to stay the user that started them.
    pub user: Option<User>,
}

impl Terms {
    /// From the operator's file.
    pub fn settle(role: Role, settings: &Settings) -> Result<Self> {
        let mut user = user(settings)?;
        // Started by hand, the two share their files, and the other may be an older version.
        let other = match role {
            Role::Control => Role::Dataplane,
            _ => Role::Control,
        };
        if let (Some(own), Some(_)) = (user, settings.run_dir.holder(other)) {
            match fs::symlink_metadata(settings.run_dir.lock(other))?.gid() {
                group if group == own.gid.as_raw() => {}
                0 => user = None,
                _ => bail!("the {other} process runs as another `user`; stop it first"),
            }
        }
        Ok(Self {
            run_dir: settings.run_dir.clone(),
            pin_dir: settings.dataplane.pin_dir.clone(),
            user,
        })
    }

    /// The run directory of the supervisor that started this process, if one did.
    pub fn supervised() -> Option<RunDir> {
        env::var_os(SUPERVISED).map(|path| RunDir(path.into()))
    }

    /// From that supervisor.
    pub fn inherit(run_dir: RunDir, accepted: &Settings) -> Result<Self> {
        let terms = Self {
            run_dir,
            // Release 0.1.0 hands on neither. All its processes are root, as is what they wrote.
            pin_dir: (env::var_os(PIN_DIR).map(PathBuf::from))
                .unwrap_or_else(|| accepted.dataplane.pin_dir.clone()),
            user: inherited_user()?,
        };
        if !terms.admit(accepted) {
            bail!("the accepted configuration names other folders than the router started with");
        }
        Ok(terms)
    }

    pub fn environment(&self) -> [(&'static str, OsString); 3] {
        let user = self.user.map(|user| user.to_string());
        [
            (SUPERVISED, self.run_dir.path().into()),
            (PIN_DIR, self.pin_dir.clone().into()),
            (USER, user.unwrap_or_default().into()),
        ]
    }

    pub fn unprivileged_user(&self) -> Option<User> {
        self.user.filter(|user| *user != User::ROOT)
    }

    pub fn admit(&self, settings: &Settings) -> bool {
        (&settings.run_dir, &settings.dataplane.pin_dir) == (&self.run_dir, &self.pin_dir)
    }

    /// Whether the two processes are root although the configuration does not ask for that.
    pub fn leave_root(&self, settings: &Settings) -> bool {
        self.user.is_none()
            && geteuid().is_root()
            && User::find(settings.user.as_deref()).ok() != Some(User::ROOT)
    }
}

/// The user that the parent process has settled on.
pub fn inherited_user() -> Result<Option<User>> {
    let user = env::var(USER).ok().filter(|user| !user.is_empty());
    (user.map(|user| User::parse(&user).context("RIPWIRE_USER is damaged"))).transpose()
}

/// The user to become. Only a default that cannot be had is done without.
pub fn user(settings: &Settings) -> Result<Option<User>> {
    let user = User::find(settings.user.as_deref())?;
    match (obstacle(settings), &settings.user) {
        (None, _) => Ok(Some(user)),
        (Some(obstacle), Some(named)) if user.uid != geteuid() => {
            Err(Failure::NotPermitted(format!("cannot run as {named:?}: {obstacle}")).into())
        }
        (Some(_), _) => Ok(None),
    }
}

/// What keeps the processes from becoming another user, if anything.
pub fn obstacle(settings: &Settings) -> Option<String> {
    let (run_dir, pin_dir) = (&settings.run_dir, &settings.dataplane.pin_dir);
    let user = User::find(settings.user.as_deref()).ok()?;
    let systemds = env::var_os("RUNTIME_DIRECTORY").unwrap_or_default();
    let is_systemds = env::split_paths(&systemds)
        .any(|folder| folder.is_absolute() && run_dir.path().starts_with(folder));
    if let Some(missing) = privileges::missing_to_change_user() {
        Some(format!("a change of user takes {missing}"))
    } else if !user.is_within_reach() {
        Some(format!("this user namespace allows no change to {user}"))
    } else if is_systemds {
        Some("systemd gives `run_dir` back to root at each reload; take RuntimeDirectory= out of the unit".into())
    } else {
        folders::obstacle(run_dir, pin_dir, user)
    }
}

/// The settings of a router whose supervisor has gone, and the terms with it. They hold if root
/// wrote them, or if they name just folders that were opened to whoever did.
pub fn left_behind(run_dir: &RunDir) -> Option<Settings> {
    let writer = fs::symlink_metadata(Accepted::path(run_dir)).ok()?;
    let settings = config::accepted(run_dir)?;
    let resolved = |run_dir: &RunDir| run_dir.path().canonicalize().ok();
    let is_own = fs::metadata(&settings.dataplane.pin_dir)
        .map_or(true, |pins| pins.gid() == writer.gid())
        && resolved(&settings.run_dir) == resolved(run_dir);
    (is_own || [0, geteuid().as_raw()].contains(&writer.uid())).then_some(settings)
}
