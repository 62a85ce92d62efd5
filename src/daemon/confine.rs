//! How a process gives up what it does not need.

use std::path::Path;

use anyhow::Context;
use control::run_dir::Role;
use linux::held::{self, Folder};
use rustix::fs::{Access, AtFlags, CWD, accessat, stat};
use rustix::io::Errno;
use rustix::process::{
    getpid, getppid, kill_process, parent_process_death_signal, set_parent_process_death_signal,
};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use tracing::warn;

use super::privileges::{TO_CHANGE_USER, needed};
use super::sandbox;
use super::terms::Terms;
use super::user::User;

const TUN: &str = "/dev/net/tun";

/// Gives up for good all that the role does not need. The user and the capabilities belong to a
/// thread, so this comes before the first one is started.
pub fn confine(role: Role, terms: &Terms) -> anyhow::Result<()> {
    const FAILED: &str = "cannot give up privileges";
    let (run_dir, pin_dir) = (terms.run_dir.path(), terms.pin_dir.as_path());
    let user = terms.unprivileged_user();
    let mut kept = needed(role);
    if role == Role::Supervisor {
        kept |= for_supervising(terms, user.is_some());
    }
    if user.is_none() && is_closed(run_dir).context(FAILED)? {
        // The folder is another user's.
        kept |= CapabilitySet::DAC_OVERRIDE;
    }
    if role == Role::Supervisor {
        return keep_only(kept).context(FAILED);
    }

    // A control process that runs alone may be without the pins' folder.
    let folders = [run_dir, pin_dir].map(|folder| Folder::open(folder).ok());
    linux::iptables::hold_lists();
    if let Some(user) = user {
        become_user(user).with_context(|| format!("cannot become the user {user}"))?;
        if role == Role::Dataplane && is_closed(Path::new(TUN)).context(FAILED)? {
            warn!("keeping CAP_DAC_OVERRIDE to open {TUN}; `chmod 666` it, as udev does");
            kept |= CapabilitySet::DAC_OVERRIDE;
        }
    }
    keep_only(kept).context(FAILED)?;
    (folders.into_iter().flatten()).for_each(Folder::hold_if_closed);
    let rules = sandbox::for_role(role, &held::reach(run_dir), &held::reach(pin_dir));
    sandbox::enter(&rules)
}

/// For the process that reads the configuration, which may be in any user's folder.
/// Without the capability, as in many containers, only root itself can read root's file.
pub fn keep_for_reading(user: Option<User>) -> Result<(), Errno> {
    let reading = CapabilitySet::DAC_READ_SEARCH;
    if let Some(user) = user
        && thread::capabilities(None)?.permitted.contains(reading)
    {
        become_user(user)?;
    }
    keep_only(reading)
}

fn for_supervising(terms: &Terms, changes_user: bool) -> CapabilitySet {
    // To give the control socket to a group, to read the file and a newer binary from wherever
    // they were put, and for the children to narrow their bounding sets.
    let mut kept = CapabilitySet::CHOWN | CapabilitySet::DAC_READ_SEARCH | CapabilitySet::SETPCAP;
    // A `pin_dir` outside any bpffs got one of its own, which is to be unmounted at the end.
    kept.set(CapabilitySet::SYS_ADMIN, is_mount_point(&terms.pin_dir));
    if changes_user {
        kept |= TO_CHANGE_USER;
        // To empty a sticky folder that is not root's.
        let is_foreign = |folder: &Path| stat(folder).is_ok_and(|found| found.st_uid != 0);
        let foreign = is_foreign(terms.run_dir.path()) || is_foreign(&terms.pin_dir);
        kept.set(CapabilitySet::FOWNER, foreign);
    }
    kept
}

fn is_mount_point(folder: &Path) -> bool {
    let device = |path: &Path| stat(path).map(|found| found.st_dev);
    device(folder).is_ok_and(|own| device(&folder.join("..")) != Ok(own))
}

/// Whether it takes a capability to write there.
fn is_closed(path: &Path) -> Result<bool, Errno> {
    let held = thread::capabilities(None)?;
    let effective = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective, ..held })?;
    let access = accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS);
    thread::set_capabilities(None, held)?;
    Ok(access == Err(Errno::ACCESS))
}

/// Leaves the capabilities as they are.
fn become_user(User { uid, gid }: User) -> Result<(), Errno> {
    let held = thread::capabilities(None)?;
    let (parent, death_signal) = (getppid(), parent_process_death_signal()?);
    // Before Linux 6.4, rustix learns this once from /proc/self/auxv, which is about to close.
    std::hint::black_box(rustix::param::page_size());
    thread::set_keep_capabilities(true)?;
    thread::set_thread_groups(&[])?;
    thread::set_thread_res_gid(gid, gid, gid)?;
    thread::set_thread_res_uid(uid, uid, uid)?;
    thread::set_keep_capabilities(false)?;
    thread::set_capabilities(None, held)?;
    // The kernel forgets this signal at a change of user.
    set_parent_process_death_signal(death_signal)?;
    match death_signal {
        Some(signal) if getppid() != parent => kill_process(getpid(), signal),
        _ => Ok(()),
    }
}

fn keep_only(wanted: CapabilitySet) -> Result<(), Errno> {
    let held = thread::capabilities(None)?;
    let kept = wanted & held.permitted;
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
