//! Debian's compiler and standard library, for a target that the usual toolchain lacks.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::apt::{Archive, once};
use crate::shell::{command, read};

pub const RUSTC: &str = "/usr/bin/rustc";
pub const LIBRARY_PACKAGE: &str = "libstd-rust-web-dev";

/// Unpacks the library that goes with [`RUSTC`] into `dir`, and returns the sysroot. Installing it
/// would take a second architecture in this machine's dpkg.
pub fn sysroot(architecture: &str, dir: &Path) -> Result<PathBuf> {
    let version = read(command("dpkg-query").args(["-Wf", "${Version}", "rustc-web"]))
        .ok()
        .filter(|version| !version.is_empty())
        .context("Debian's rustc-web is not installed")?;
    let library = dir.join(format!("std-{version}"));
    once(&library, |library| {
        println!("Fetching {LIBRARY_PACKAGE} for {architecture}");
        let state = dir.join("apt");
        let apt = Archive::of_this_machine()?.foreign_apt(&state, architecture)?;
        apt.unpack(&[format!("{LIBRARY_PACKAGE}={version}")], library)?;
        Ok(fs::remove_dir_all(state)?)
    })?;
    Ok(library.join("usr"))
}
