//! A configuration, as the control process knows it.

mod accepted;
mod sflow;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tracing::warn;

pub(crate) use self::accepted::Rollback;
pub use self::accepted::{Accepted, Source};
pub use self::sflow::Sflow;
use crate::run_dir::RunDir;
use crate::{kernel, speaker};

/// All that a configuration says.
#[derive(Debug, Clone)]
pub struct Settings {
    pub run_dir: RunDir,
    /// The name or number of the user that the two processes become.
    pub user: Option<String>,
    /// The name or number of the group that may read the status.
    pub group: Option<String>,
    /// Where Prometheus is served.
    pub metrics: Option<SocketAddr>,
    pub sflow: Option<Sflow>,
    /// The interfaces without which the router does not start.
    pub required_interfaces: Vec<String>,
    /// By the name or pattern of each `[[interface]]` that has one.
    pub descriptions: BTreeMap<String, String>,
    pub warnings: Vec<Warning>,
    pub dataplane: dataplane::Settings,
    pub kernel: kernel::Settings,
    pub speaker: speaker::Settings,
}

impl Settings {
    pub(crate) fn log_warnings(&self) {
        for warning in &self.warnings {
            warn!("{warning}");
        }
    }
}

/// Something that a valid configuration does, and that its author is unlikely to want.
#[derive(Debug, Clone)]
pub struct Warning {
    /// Its name among the checks of `doctor`.
    pub check: &'static str,
    pub interface: Option<String>,
    pub message: String,
    pub remedy: &'static str,
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(interface) = &self.interface {
            write!(out, "{interface}: ")?;
        }
        write!(out, "{}; {}", self.message, self.remedy)
    }
}

/// The configuration file's language, which the binary knows and this crate does not.
#[derive(Clone, Copy)]
pub struct Language {
    pub load: fn(&Path) -> Result<Source, Unloaded>,
    pub interpret: fn(&Source) -> Result<Settings, String>,
    pub difference: fn(&Source, &Source) -> Vec<Change>,
    pub listing: fn(&Source) -> Listing,
}

/// A configuration without its comments and secrets.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub text: String,
    pub json: serde_json::Value,
}

/// Why a file gave no configuration.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Unloaded {
    /// Nothing is known of what it says.
    #[error("{0}")]
    Closed(String),
    /// It is broken, or gone.
    #[error("{0}")]
    Invalid(String),
}

/// A key that differs between two configurations. `None` stands for its absence from the file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

impl fmt::Display for Change {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = &self.key;
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => write!(out, "~ {key} = {new} (was {old})"),
            (Some(old), None) => write!(out, "- {key} = {old}"),
            (None, new) => write!(out, "+ {key} = {}", new.as_deref().unwrap_or_default()),
        }
    }
}
