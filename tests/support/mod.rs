//! What the whole-system tests share.

pub mod capture;
mod engines;
mod machine;
mod networks;

use std::path::{Path, PathBuf};

use anyhow::Context;
use lab::{Lab, Node, Result, Ripwire};

pub use engines::{wait_for_all_frames, wait_for_engine};
pub use machine::run_alone;
pub use networks::*;

pub const RIPWIRE: &str = env!("CARGO_BIN_EXE_ripwire");

/// RIP timers that keep a test short, and still do not expire on a busy machine.
pub const QUICK_RIP: &str = r#"
[rip]
update_interval = "1s"
timeout = "20s"
garbage_collection = "5s"
trigger_delay = ["10ms", "50ms"]
"#;

/// Ends the test as skipped unless it runs as root and finds the named programs.
macro_rules! require {
    ($($program:expr),*) => {
        if let Some(lack) = $crate::support::first_lack(&[$($program),*]) {
            return $crate::support::skip(&lack);
        }
    };
}
pub(crate) use require;

/// Turns each `fn name(engine: &str) -> Result<()>` into the tests `name::xdp` and `name::afxdp`.
macro_rules! in_both_engines {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn xdp() -> ::lab::Result<()> {
                super::$name("xdp")
            }

            #[test]
            fn afxdp() -> ::lab::Result<()> {
                super::$name("afxdp")
            }
        }
    )+};
}
pub(crate) use in_both_engines;

/// Says that the test cannot run, past the harness's capture. In CI every test must run.
pub fn skip(reason: &str) -> Result<()> {
    use std::io::Write;
    assert!(
        std::env::var_os("CI").is_none_or(|ci| ci != "true"),
        "cannot run: {reason}"
    );
    let test = std::thread::current();
    let _ = writeln!(
        std::io::stderr(),
        "SKIPPED {}: {reason}",
        test.name().unwrap_or("a test")
    );
    Ok(())
}

pub fn first_lack(programs: &[&str]) -> Option<String> {
    if !rustix::process::geteuid().is_root() {
        return Some("it needs root".into());
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let installed =
        |program: &str| std::env::split_paths(&path).any(|dir| dir.join(program).exists());
    let missing = programs.iter().find(|program| !installed(program))?;
    Some(format!(
        "{missing} is not installed; scripts/test installs it"
    ))
}

/// A file of the checkout.
pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A lab whose programs' logs are shown if the test fails.
pub fn new_lab() -> Result<Lab> {
    machine::share();
    Ok(Lab::new()?.showing_logs())
}

/// A configuration with [`QUICK_RIP`]. More `[[interface]]` tables, or keys of the last, may follow.
pub fn config(engine: &str, interfaces: &[&str]) -> String {
    let tables = interfaces
        .iter()
        .map(|name| format!("\n[[interface]]\nname = {name:?}\n"));
    format!(
        "[dataplane]\nengine = {engine:?}\ntrust_veth_peers = true\n{QUICK_RIP}{}",
        String::from_iter(tables)
    )
}

/// Starts the router under test and waits until it is ready.
pub fn start(node: &Node, config: &str) -> Result<Ripwire> {
    Ripwire::start(node, RIPWIRE, config)
}

/// The file of `cargo xtask package` whose name ends so.
pub fn package(ending: &str) -> Result<PathBuf> {
    let dir = std::env::var_os("RIPWIRE_PACKAGES")
        .context("RIPWIRE_PACKAGES is not set; `cargo xtask test` does that")?;
    let mut files = std::fs::read_dir(dir)?.flatten().map(|entry| entry.path());
    files
        .find(|file| file.to_string_lossy().ends_with(ending))
        .with_context(|| format!("no package ends in {ending}"))
}
