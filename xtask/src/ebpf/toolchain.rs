//! The tools that build for BPF, run so that their output depends on no folder's name.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, command, read, root, target_dir};

const TARGET: &str = "bpfel-unknown-none";

/// BPF has no prebuilt `core`, so this is one with the library's sources and unstable flags.
#[derive(Clone, Copy)]
pub enum Toolchain {
    Nightly,
    Debian,
}

impl Toolchain {
    /// Prefers the one whose [`Self::versions`] are `wanted`.
    pub fn find(wanted: &str) -> Result<Self> {
        let installed = [Self::Nightly, Self::Debian].into_iter();
        (installed.filter(|it| it.has_sources()))
            .min_by_key(|it| it.versions().ok().as_deref() != Some(wanted))
            .context("this needs a nightly toolchain with rust-src, or Debian's: run `scripts/install-tools ebpf`")
    }

    /// All that the object's bytes depend on, besides its sources.
    pub fn versions(self) -> Result<String> {
        let rustc = read(self.command("rustc")?.arg("-vV"))?;
        let linker = read(self.command("bpf-linker")?.arg("--version"))?;
        // The linker does not say which LLVM it has. Where that is the system's, objcopy shares it.
        let objcopy = read(command(objcopy()).arg("--version"))?;
        let llvm = objcopy.lines().find(|line| line.contains("LLVM version"));
        let llvm = llvm.context("llvm-objcopy names no version")?.trim();
        Ok(format!("{rustc}{linker}llvm-objcopy: {llvm}\n"))
    }

    pub fn cargo(self, subcommand: &str) -> Result<Command> {
        let mut cargo = self.command("cargo")?;
        cargo
            .current_dir(root().join("ebpf"))
            .args([
                subcommand,
                "--examples",
                "--release",
                "--locked",
                "--target",
                TARGET,
            ])
            .args(["-Z", "build-std=core", "--target-dir"])
            .arg(output_dir())
            .env("CARGO_INCREMENTAL", "0")
            .env("RUSTC_WRAPPER", root().join("scripts/rustc-anywhere"))
            .env("CARGO_ENCODED_RUSTFLAGS", self.flags()?.join("\x1f"));
        Ok(cargo)
    }

    fn has_sources(self) -> bool {
        let sources = self.library_sources();
        sources.is_ok_and(|folder| folder.join("library/core").exists())
    }

    fn library_sources(self) -> Result<PathBuf> {
        let mut rustc = self.command("rustc")?;
        let output = rustc
            .args(["--print", "sysroot"])
            .stderr(Stdio::null())
            .output()?;
        ensure!(output.status.success(), "rustc names no sysroot");
        Ok(Path::new(str::from_utf8(&output.stdout)?.trim()).join("lib/rustlib/src/rust"))
    }

    fn command(self, program: &str) -> Result<Command> {
        let mut tool;
        match self {
            Self::Nightly => {
                tool = command("rustup");
                tool.args(["run", "nightly", program])
                    .env("RUSTUP_AUTO_INSTALL", "0")
                    .env_remove("RUSTC");
            }
            Self::Debian => {
                tool = command(program);
                // Cargo looks for its subcommands in its home first, where rustup's are, unless that is on the path.
                let (path, home) = (std::env::var("PATH")?, cargo_home()?);
                tool.env("PATH", format!("/usr/bin:{path}:{}/bin", home.display()))
                    .env("RUSTC", "/usr/bin/rustc")
                    .env("RUSTC_BOOTSTRAP", "1")
                    // Rustup's proxy put its own compiler's libraries here.
                    .env_remove("LD_LIBRARY_PATH");
            }
        }
        tool.env_remove("CARGO");
        Ok(tool)
    }

    fn flags(self) -> Result<Vec<String>> {
        let mut flags = Vec::from(
            [
                // aya asks for an architecture. Nothing that the program uses depends on it.
                r#"--cfg=bpf_target_arch="x86_64""#,
                "-Cdebuginfo=2",
                "-Clink-arg=--btf",
                "-Ctarget-cpu=v3",
                // Else each word of a header is read a byte at a time.
                "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
            ]
            .map(String::from),
        );
        // BTF names source files, and the builder's folders do not belong in it. Of several matches the last wins.
        let mut remap =
            |from: &Path, to| flags.push(format!("--remap-path-prefix={}={to}", from.display()));
        remap(root(), "..");
        remap(&self.library_sources()?, "rust");
        for registry in registries()? {
            remap(&registry, "crates");
        }
        Ok(flags)
    }
}

/// What `cargo build` writes.
pub fn linked_object(binary: &str) -> PathBuf {
    output_dir()
        .join(TARGET)
        .join("release/examples")
        .join(binary)
}

/// Debian keeps each LLVM in a folder of its own.
pub fn objcopy() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let installed = folders
        .map(|folder| folder.path().join("bin/llvm-objcopy"))
        .filter(|path| path.exists());
    installed.max().unwrap_or("llvm-objcopy".into())
}

fn output_dir() -> PathBuf {
    target_dir().join("ebpf")
}

fn cargo_home() -> Result<PathBuf> {
    let default = || Some(std::env::home_dir()?.join(".cargo"));
    std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(default)
        .context("there is no home folder")
}

/// The folders that dependencies are unpacked in.
fn registries() -> Result<Vec<PathBuf>> {
    read(&mut cargo("fetch --locked --manifest-path ebpf/Cargo.toml"))?;
    let folders = fs::read_dir(cargo_home()?.join("registry/src"))?;
    let mut folders: Vec<_> = folders.flatten().map(|folder| folder.path()).collect();
    folders.sort();
    Ok(folders)
}
