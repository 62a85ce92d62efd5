//! The commands that do one thing and end.

pub mod change;
pub mod check;
pub mod clear;
pub mod doctor;
pub mod generate;
pub mod log_level;
pub mod query;
pub mod route;
pub mod show;
pub mod top;
pub mod trace;

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use anstyle::Style;
use control::api::report::Status;
use control::kernel::report::{Extent, Handoff};
use control::run_dir::{Role, RunDir};
use forward::Reason;

use crate::exit::Failure;
use crate::output::{self, BAD, GOOD, WARNING, printable};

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
    handoff.family.as_deref().map_or("all", in_capitals)
}

fn place(handoff: &Handoff) -> String {
    let interface = handoff.interface.as_deref().unwrap_or("every interface");
    match &handoff.member {
        Some(member) => format!("{interface}'s member {member}"),
        None => interface.to_owned(),
    }
}

/// Which traffic is left to Linux.
fn traffic(handoff: &Handoff) -> String {
    let (family, place) = (family_name(handoff), place(handoff));
    let traffic = match handoff.family {
        Some(_) => format!("{family} traffic"),
        None => "traffic".to_owned(),
    };
    match (handoff.extent, Reason::from_name(&handoff.reason)) {
        (_, Some(Reason::NotOurMac)) => format!("some of the {traffic} that arrives on {place}"),
        (_, Some(Reason::PolicyRouting)) => format!("some or all {traffic} on {place}"),
        (Extent::All, _) => format!("{family} traffic on {place}"),
        (Extent::Arriving, _) => format!("the {traffic} that arrives on {place}"),
        (Extent::Leaving, _) => format!("the {traffic} that leaves by {place}"),
        (Extent::Some, _) if handoff.interface.is_none() => format!("some {traffic}"),
        (Extent::Some, _) => format!("some {traffic} on {place}"),
    }
}

/// What becomes of which traffic, in one line.
fn headline(handoff: &Handoff) -> String {
    let what = match Reason::from_name(&handoff.reason) {
        Some(Reason::ForwardingOff) => format!(
            "drops {} transit traffic on {}, and RIP offers no way through there",
            family_name(handoff),
            place(handoff)
        ),
        _ => format!("forwards {}", traffic(handoff)),
    };
    format!("Linux {what} ({})", handoff.reason)
}

fn in_capitals(family: &str) -> &'static str {
    if family == "ipv4" { "IPv4" } else { "IPv6" }
}

/// The router's state in a few words.
fn state(status: &Status) -> (Style, String) {
    let unforwarded = Vec::from_iter(status.not_forwarded.iter().map(|it| in_capitals(it)));
    let (style, state) = match (status.ready, unforwarded.join(" or ")) {
        (false, _) => return (BAD, "not ready".into()),
        (true, families) if families.is_empty() => (None, "ready".into()),
        (true, families) => (Some(BAD), format!("running, but not forwarding {families}")),
    };
    match status.rip.as_ref().is_some_and(|rip| rip.draining) {
        true => (
            style.unwrap_or(WARNING),
            state + ", draining until `ripwire undrain`",
        ),
        false => (style.unwrap_or(GOOD), state),
    }
}
