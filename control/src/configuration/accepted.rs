//! The last accepted configuration, kept in the run directory. A restart reads this, since the
//! operator's file may have been broken since.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::run_dir::RunDir;
use crate::state_file::{StateFile, Versioned};

/// A configuration as it was written. It holds secrets, so it has no `Debug`.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
    /// The contents of the files that the text names.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
}

/// A configuration to return to, unless the one in force is confirmed in time.
#[derive(Clone, Serialize, Deserialize)]
pub struct Rollback {
    pub to: Source,
    /// On `CLOCK_MONOTONIC`, which every process shares and nobody can set.
    pub due: Duration,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Accepted {
    pub source: Source,
    pub rollback: Option<Rollback>,
}

impl Accepted {
    pub fn path(run_dir: &RunDir) -> PathBuf {
        run_dir.path().join("configuration.state")
    }

    pub fn load(run_dir: &RunDir) -> Option<Self> {
        // serde's own message may quote a secret.
        let parse = |bytes: &[u8]| {
            serde_json::from_slice(bytes).map_err(|_| "it is damaged, or of a later version")
        };
        let Versioned::V1(accepted) = file(run_dir).load(parse)?;
        Some(accepted)
    }

    pub fn save(&self, run_dir: &RunDir) -> io::Result<()> {
        file(run_dir).write(&serde_json::to_vec(&Versioned::V1(self))?)
    }
}

impl Rollback {
    pub fn time_left(&self) -> Duration {
        self.due.saturating_sub(linux::clock::uptime())
    }
}

fn file(run_dir: &RunDir) -> StateFile {
    StateFile::new(Accepted::path(run_dir))
}
