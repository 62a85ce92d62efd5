//! Counts a worker's instructions with callgrind, which needs no hardware counters.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use dataplane::stand_in::Router;
use lab::stdout_of;
use tempfile::NamedTempFile;

use super::traffic::{BURST, Traffic};

const BURSTS: usize = 64;
pub const FRAMES: usize = BURSTS * BURST;

/// The arguments of this program when it runs under callgrind.
#[derive(clap::Args)]
pub struct Counted {
    pin_dir: PathBuf,
    traffic: PathBuf,
}

impl Counted {
    pub fn run(&self) -> Result<()> {
        let traffic: Traffic = serde_json::from_slice(&fs::read(&self.traffic)?)?;
        let router = Router::open(&self.pin_dir)?;
        router.with_worker(traffic.ifindexes, 0, |worker, drivers| {
            traffic.send(0..BURSTS, worker, drivers).map(drop)
        })?
    }
}

/// Patterns for the function whose instructions count, with all that it calls.
pub const BATCH_FUNCTION: &str = "*BatchForwarder*::forward";
pub const WHOLE_LOOP: &str = "*serve_until_idle*";

/// Leaves the profile in a file, for `callgrind_annotate`.
pub fn per_packet(
    function: &str,
    pin_dir: &Path,
    traffic: &Traffic,
    profile: &Path,
) -> Result<f64> {
    let file = NamedTempFile::new()?;
    fs::write(&file, serde_json::to_vec(traffic)?)?;
    let mut valgrind = Command::new("valgrind");
    valgrind
        .args(["--tool=callgrind", "--dump-instr=yes"])
        .arg(format!("--toggle-collect={function}"))
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(std::env::current_exe()?)
        .arg("counted")
        .args([pin_dir, file.path()]);
    stdout_of(&mut valgrind).context("`scripts/install-tools bench` installs valgrind")?;
    let profile = fs::read_to_string(profile)?;
    let total = profile.lines().find_map(|it| it.strip_prefix("totals: "));
    let total = total.and_then(|it| it.trim().parse::<u64>().ok());
    let total = total
        .filter(|it| *it > 0)
        .context("callgrind counted nothing")?;
    Ok(total as f64 / FRAMES as f64)
}
