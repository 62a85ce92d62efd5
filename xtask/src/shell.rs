//! Running other programs.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask is in the checkout")
}

/// Cargo's output directory.
pub fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// A program that runs at the top of the checkout, and finds the administrator's programs too.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(root()).env("PATH", search_path());
    command
}

/// Cargo with these arguments, split at white space.
pub fn cargo(arguments: &str) -> Command {
    let mut cargo = command(env::var_os("CARGO").unwrap_or("cargo".into()));
    // What `cargo xtask` set for this package would make build scripts that watch it run again.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
    cargo.args(arguments.split_whitespace());
    cargo
}

/// The same, but the programs that it runs get root. The build does not.
pub fn cargo_running_as_root(arguments: &str) -> Command {
    let mut cargo = cargo("");
    if let Some(sudo) = sudo() {
        cargo
            .arg("--config")
            .arg(format!("target.'cfg(all())'.runner = {sudo:?}"));
    }
    cargo.args(arguments.split_whitespace());
    cargo
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    let Some([sudo, arguments @ ..]) = sudo() else {
        return command(program);
    };
    let mut command = command(sudo);
    command.args(arguments).arg(program);
    command
}

/// The words to put before a command, unless this is root already.
fn sudo() -> Option<[String; 4]> {
    let path = format!("PATH={}", search_path());
    let words = ["sudo", "--preserve-env", "env", &path].map(String::from);
    (!rustix::process::geteuid().is_root()).then_some(words)
}

pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| cannot_run(command))?;
    ensure!(
        status.success(),
        "`{}` ended with {status}",
        describe(command)
    );
    Ok(())
}

/// What a program that must succeed prints.
pub fn read(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| cannot_run(command))?;
    ensure!(
        output.status.success(),
        "`{}` ended with {}",
        describe(command),
        output.status
    );
    Ok(String::from_utf8(output.stdout)?)
}

fn search_path() -> String {
    env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin"
}

fn cannot_run(command: &Command) -> String {
    format!(
        "cannot run {}; see scripts/install-tools",
        command.get_program().display()
    )
}

fn describe(command: &Command) -> String {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    words
        .map(OsStr::to_string_lossy)
        .collect::<Vec<_>>()
        .join(" ")
}

/// The target that rustc builds for unless told otherwise.
pub fn host_triple() -> Result<String> {
    let triple = read(command("rustc").args(["--print", "host-tuple"]))?;
    Ok(triple.trim().to_owned())
}
