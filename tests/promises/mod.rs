//! The two promises: scripts written for a release keep working, and the state that it saved opens.
//!
//! Each folder here holds what one release wrote, and is never edited. To add the present one, make
//! its folder with a `ripwire.toml` that has every key, and run these tests with `RIPWIRE_RECORD`
//! set to the folder's name.

mod names;
mod saved_state;

use std::fs;
use std::path::PathBuf;

use anyhow::ensure;
use lab::Result;

use crate::support::project_file;

/// The folder of each release.
fn releases() -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(project_file("tests/promises"))?.flatten();
    let folders = Vec::from_iter(entries.map(|it| it.path()).filter(|it| it.is_dir()));
    ensure!(!folders.is_empty(), "no release is recorded");
    Ok(folders)
}

/// The folder into which this build is to be recorded, if any.
fn recording() -> Option<PathBuf> {
    Some(project_file("tests/promises").join(std::env::var_os("RIPWIRE_RECORD")?))
}
