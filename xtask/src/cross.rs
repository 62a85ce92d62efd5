//! Building for another processor than this machine's.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt::{Archive, once};
use crate::shell::{self, command, read, target_dir};

/// The compiler that Debian's standard libraries go with.
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

#[derive(Clone, Copy)]
pub struct Target {
    pub triple: &'static str,
    /// Debian's name for the architecture.
    pub debian: &'static str,
    linker: &'static str,
}

pub const ARM64: Target = Target {
    triple: "aarch64-unknown-linux-gnu",
    debian: "arm64",
    linker: "aarch64-linux-gnu-gcc",
};

impl Target {
    /// Cargo with these arguments, building for this target. It takes the usual toolchain if that
    /// has the target, and otherwise Debian's.
    pub fn cargo(self, arguments: &str) -> Result<Command> {
        read(command(self.linker).arg("--version"))?;
        let setting = |name| {
            let triple = self.triple.to_uppercase().replace('-', "_");
            format!("CARGO_TARGET_{triple}_{name}")
        };
        let mut cargo = shell::cargo(arguments);
        cargo
            .env("CARGO_BUILD_TARGET", self.triple)
            .env(setting("LINKER"), self.linker);
        if !self.is_in_the_toolchain()? {
            let sysroot = self.debians_library()?.join("usr");
            cargo
                .env("RUSTC", DEBIAN_RUSTC)
                .env(
                    setting("RUSTFLAGS"),
                    format!("--sysroot={}", sysroot.display()),
                )
                // The first two would hide the flag, and rustup's proxy put its own compiler's libraries in the third.
                .env_remove("RUSTFLAGS")
                .env_remove("CARGO_ENCODED_RUSTFLAGS")
                .env_remove("LD_LIBRARY_PATH");
        }
        Ok(cargo)
    }

    fn dir(self) -> PathBuf {
        target_dir().join(self.triple)
    }

    fn is_in_the_toolchain(self) -> Result<bool> {
        let mut rustc = command("rustc");
        let folder = read(rustc.args(["--print", "target-libdir", "--target", self.triple]))?;
        Ok(Path::new(folder.trim()).exists())
    }

    /// Installing it would take a second architecture in this machine's dpkg.
    fn debians_library(self) -> Result<PathBuf> {
        let version = read(command("dpkg-query").args(["-Wf", "${Version}", "rustc-web"]))
            .ok()
            .filter(|version| !version.is_empty())
            .with_context(|| {
                format!(
                    "run `rustup target add {}`, or `scripts/install-tools arm64` for Debian's compiler",
                    self.triple
                )
            })?;
        let dir = self.dir().join(format!("std-{version}"));
        once(&dir, |dir| {
            println!("Fetching Rust's standard library for {}", self.debian);
            let state = self.dir().join("apt");
            let apt = Archive::of_this_machine()?.foreign_apt(&state, self.debian)?;
            apt.unpack(&[format!("libstd-rust-web-dev={version}")], dir)?;
            Ok(fs::remove_dir_all(state)?)
        })?;
        Ok(dir)
    }
}
