//! What each process needs of the kernel, and how it gives up the rest.

use std::path::Path;

use anyhow::Context;
use control::run_dir::Role;
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::config::Settings;
use crate::exit::Failure;

/// The capabilities that a process cannot do without.
fn needed(role: Role) -> CapabilitySet {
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
    let held = thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    (needed(role) - held)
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

/// Gives up for good all that the role does not need. Capabilities belong to a thread, so this
/// comes before the first one is started.
pub fn confine(role: Role, settings: &Settings) -> anyhow::Result<()> {
    keep_only(role, settings).context("cannot give up privileges")
}

fn is_mount_point(folder: &Path) -> bool {
    let device = |path: &Path| rustix::fs::stat(path).map(|found| found.st_dev);
    device(folder).is_ok_and(|own| device(&folder.join("..")) != Ok(own))
}

fn keep_only(role: Role, settings: &Settings) -> Result<(), Errno> {
    let run_dir = settings.run_dir.path();
    let held = thread::capabilities(None)?;
    let mut kept = needed(role);
    if role == Role::Supervisor {
        // To give the control socket to a group, and to read the file and a newer binary
        // from wherever they were put.
        kept |= CapabilitySet::CHOWN | CapabilitySet::DAC_READ_SEARCH;
        // A `pin_dir` outside any bpffs got one of its own, which is to be unmounted at the end.
        kept.set(
            CapabilitySet::SYS_ADMIN,
            is_mount_point(&settings.dataplane.pin_dir),
        );
    }
    let effective = kept & held.permitted;
    thread::set_capabilities(None, CapabilitySets { effective, ..held })?;
    if accessat(
        CWD,
        run_dir,
        Access::WRITE_OK | Access::EXEC_OK,
        AtFlags::EACCESS,
    )
    .is_err()
    {
        // The folder is another user's.
        kept |= CapabilitySet::DAC_OVERRIDE;
    }
    thread::set_capabilities(None, held)?;
    kept &= held.permitted;

    if held.effective.contains(CapabilitySet::SETPCAP) {
        for capability in (CapabilitySet::all() - kept)
            .iter_names()
            .map(|(_, one)| one)
        {
            match thread::remove_capability_from_bounding_set(capability) {
                // A kernel older than the capability.
                Err(Errno::INVAL) => {}
                outcome => outcome?,
            }
        }
    }
    let sets = CapabilitySets {
        effective: kept,
        permitted: kept,
        inheritable: held.inheritable & kept,
    };
    thread::set_capabilities(None, sets)?;
    thread::set_no_new_privs(true)
}
