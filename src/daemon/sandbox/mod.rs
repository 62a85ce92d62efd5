//! What a process denies itself once it has started: files by Landlock, system calls by seccomp.

mod calls;
mod files;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result};
use tracing::{debug, warn};

pub use self::files::{Rule, for_reading, for_role};

/// Binds the calling thread and those that it starts, so this comes before the first one.
pub fn enter(rules: &[Rule]) -> Result<()> {
    if !files::restrict(rules).context("cannot restrict this process's files")? {
        debug!("this process may not use Landlock, or the kernel has none");
    }
    // An older unit file of systemd forbids the call, and holds until the service starts anew.
    if let Err(cause) = calls::restrict() {
        warn!("this process runs without its seccomp filter: {cause:#}");
    }
    Ok(())
}
