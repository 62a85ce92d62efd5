//! What each process needs of the kernel.

use control::run_dir::Role;
use rustix::process::geteuid;
use rustix::thread::{self, CapabilitySet};

use crate::exit::Failure;

/// To give files to another user and become it; then to signal its processes and reach its sockets.
pub const TO_CHANGE_USER: CapabilitySet = CapabilitySet::CHOWN
    .union(CapabilitySet::SETUID)
    .union(CapabilitySet::SETGID)
    .union(CapabilitySet::KILL)
    .union(CapabilitySet::DAC_OVERRIDE);

/// The capabilities that a process cannot do without.
pub fn needed(role: Role) -> CapabilitySet {
    // Maps and programs; links, routes and neighbours; AF_XDP sockets and the iptables query.
    let both = CapabilitySet::BPF | CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    match role {
        // The verifier's leave to compute with pointers; pinned memory for frames.
        Role::Dataplane => both | CapabilitySet::PERFMON | CapabilitySet::IPC_LOCK,
        // RIP's ports are below 1024.
        Role::Control => both | CapabilitySet::NET_BIND_SERVICE,
        Role::Supervisor => needed(Role::Dataplane) | needed(Role::Control),
    }
}

/// The names of the capabilities that this process lacks for a role.
pub fn missing(role: Role) -> Vec<String> {
    lacking(needed(role))
}

/// What keeps this process from running others as another user, if anything.
pub fn missing_to_change_user() -> Option<String> {
    match lacking(TO_CHANGE_USER) {
        _ if !geteuid().is_root() => Some("root".into()),
        missing => (!missing.is_empty()).then(|| missing.join(", ")),
    }
}

fn lacking(wanted: CapabilitySet) -> Vec<String> {
    let held = thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    (wanted - held)
        .iter_names()
        .map(|(name, _)| format!("CAP_{name}"))
        .collect()
}

pub fn require(role: Role) -> Result<(), Failure> {
    match missing(role).as_slice() {
        [] => Ok(()),
        missing => Err(Failure::NotPermitted(format!(
            "missing privileges: {}; run this as root",
            missing.join(", ")
        ))),
    }
}
