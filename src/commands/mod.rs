//! The commands that do one thing and end.

pub mod change;
pub mod check;
pub mod doctor;
pub mod generate;
pub mod query;
pub mod route;
pub mod show;
pub mod top;
pub mod trace;

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use control::kernel::report::Handoff;
use control::run_dir::{Role, RunDir};

use crate::exit::Failure;
use crate::output::{self, WARNING, printable};

const FILE_DIFFERS: &str = "the file differs from the running configuration";
const APPLY_OR_UNDO: &str =
    "apply it with `ripwire reload`, or undo the edit before the next start applies it";

/// Tells a process that is absent from one that is closed to this user, before asking it anything.
fn reach(role: Role, run_dir: &RunDir) -> Result<(), Failure> {
    if run_dir.holder(role).is_some() {
        return Ok(());
    }
    let socket = run_dir.socket(role);
    Err(match UnixStream::connect(&socket) {
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
            Failure::NotPermitted(format!(
                "{} is closed to this user; run this as root",
                socket.display()
            ))
        }
        _ => Failure::NotRunning(format!(
            "ripwire's {role} process is not running: nothing listens on {}",
            socket.display()
        )),
    })
}

/// On standard error, so that it does not get into what a script reads.
fn warn(text: impl ToString) {
    let text = text.to_string();
    output::aside(format_args!(
        "{WARNING}warning:{WARNING:#} {}",
        printable(&text)
    ));
}

/// Whose traffic is left to Linux: `IPv4`, `IPv6` or `all`.
fn family_name(handoff: &Handoff) -> &'static str {
    match handoff.family.as_deref() {
        None => "all",
        Some("ipv4") => "IPv4",
        Some(_) => "IPv6",
    }
}
