//! Opening `run_dir` and `pin_dir` to the unprivileged user.
//!
//! The folders stay root's. They are sticky and open to the user's group, so that the user adds
//! files and replaces its own, but not the locks, the sockets that root listens on, or another
//! program's pins. Root follows no link that it finds there.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{
    DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, fchown,
};
use std::path::{Path, PathBuf};

use anyhow::Context;
use control::run_dir::{Role, RunDir};
use linux::held::path_of;
use rustix::fs::{Mode, OFlags, open};
use rustix::process::geteuid;

use super::loan::{self, SHARED};
use super::user::User;

const LINKS: &str = "links";
const OWN_MOUNT: &str = "own_mount";

pub fn share_run_dir(run_dir: &RunDir, user: User) -> io::Result<()> {
    // The control process reads the locks to tell who runs.
    for path in Role::ALL.map(|role| run_dir.lock(role)) {
        let mut options = File::options();
        match options.write(true).create_new(true).mode(0o600).open(&path) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => return Err(cause),
            _ => {}
        }
        let lock = Entry::open(&path)?;
        if lock.is_link() {
            return Err(io::Error::other(format!("{} is a link", path.display())));
        }
        lock.give(User {
            uid: User::ROOT.uid,
            ..user
        })?;
        fs::set_permissions(path_of(&lock.handle), Permissions::from_mode(0o640))?;
    }
    match loan::is_used_by_others(run_dir.path(), RunDir::owns) {
        true => loan::lend(run_dir.path(), user)?,
        // Members of `control.group` may have come in by the group that the folder had.
        false => share(&File::open(run_dir.path())?, user, SHARED | 0o001)?,
    }
    give_all(run_dir.path(), RunDir::is_replaced_unprivileged, user)
}

/// Why one of the folders cannot be opened to the user, if so.
pub fn obstacle(run_dir: &RunDir, pin_dir: &Path, user: User) -> Option<String> {
    let check = |key: &str, folder: &Path, is_ours| {
        let group = loan::group_in_the_way(folder, user)?;
        loan::is_used_by_others(folder, is_ours).then(|| {
            let folder = folder.display();
            format!("the group {group} would lose {folder}; give `{key}` a folder of its own")
        })
    };
    check("run_dir", run_dir.path(), RunDir::owns as fn(&str) -> bool)
        .or_else(|| check("pin_dir", pin_dir, belongs_with_pins))
}

/// Once confined, neither process could make the folder, or get at one that was made after it.
pub fn prepare_pin_dir(pin_dir: &Path, user: Option<User>) -> anyhow::Result<()> {
    dataplane::mount_bpffs(pin_dir)?;
    share_pin_dir(pin_dir, user)
        .with_context(|| format!("cannot use {} as pin_dir", pin_dir.display()))
}

/// Makes the folder, even if there is nobody to share it with.
fn share_pin_dir(pin_dir: &Path, user: Option<User>) -> io::Result<()> {
    remove_planted(pin_dir)?;
    let links = pin_dir.join(LINKS);
    (DirBuilder::new().recursive(true).mode(0o700)).create(&links)?;
    let Some(user) = user else {
        return Ok(());
    };
    match loan::is_used_by_others(pin_dir, belongs_with_pins) {
        true => loan::lend(pin_dir, user)?,
        false => share(&File::open(pin_dir)?, user, SHARED)?,
    }
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let links = File::from(open(&links, flags, Mode::empty())?);
    share(&links, user, SHARED)?;
    give_all(pin_dir, is_pin, user)?;
    give_all(&path_of(&links), |_| true, user)
}

/// Removes what would lead root astray when it takes the pins away: links to other pins, and a
/// false claim that the folder is a mount of ripwire's own.
pub fn remove_planted(pin_dir: &Path) -> io::Result<()> {
    if dataplane::bpffs_to_mount(pin_dir).is_some() {
        return Ok(());
    }
    let remove_links = |folder: &Path, is_ours: fn(&str) -> bool| {
        (entries(folder, is_ours)?
            .iter()
            .filter(|it| it.found.is_symlink()))
        .try_for_each(|entry| fs::remove_file(&entry.path))
    };
    remove_links(pin_dir, |name| is_pin(name) || name == LINKS)?;
    remove_links(&pin_dir.join(LINKS), |_| true)?;
    for mark in entries(pin_dir, |name| name == OWN_MOUNT)? {
        if ![0, geteuid().as_raw()].contains(&mark.found.uid()) {
            fs::remove_file(&mark.path).or_else(|_| fs::remove_dir_all(&mark.path))?;
        }
    }
    Ok(())
}

fn is_pin(name: &str) -> bool {
    name.starts_with("rw_")
}

/// The kernel may put the last two at the top of a bpffs.
fn belongs_with_pins(name: &str) -> bool {
    is_pin(name) || [LINKS, OWN_MOUNT, "maps.debug", "progs.debug"].contains(&name)
}

fn share(folder: &File, user: User, rights: u32) -> io::Result<()> {
    let found = folder.metadata()?;
    if user == User::ROOT {
        // Takes back what an earlier start gave.
        let was_shared = found.mode() & SHARED == SHARED;
        return fchown(folder, None, was_shared.then_some(0));
    }
    // Its owner could replace anything in it.
    let owner = (found.uid() == user.uid.as_raw()).then_some(0);
    fchown(folder, owner, Some(user.gid.as_raw()))?;
    folder.set_permissions(Permissions::from_mode(found.mode() | rights))
}

/// Hands over what root or an earlier user left.
fn give_all(folder: &Path, is_ours: fn(&str) -> bool, user: User) -> io::Result<()> {
    (entries(folder, is_ours)?.iter()).try_for_each(|entry| match entry.is_link() {
        true => fs::remove_file(&entry.path),
        false => entry.give(user),
    })
}

fn entries(folder: &Path, is_ours: fn(&str) -> bool) -> io::Result<Vec<Entry>> {
    let listed = fs::read_dir(folder).into_iter().flatten().flatten();
    listed
        .filter(|entry| entry.file_name().to_str().is_some_and(is_ours))
        .map(|entry| Entry::open(&entry.path()))
        // A process that runs beside this one renames its drafts.
        .filter(|entry| !matches!(entry, Err(cause) if cause.kind() == ErrorKind::NotFound))
        .collect()
}

/// A name in a folder, held so that it cannot be swapped between a look and a change.
struct Entry {
    path: PathBuf,
    /// Closing a descriptor of this kind releases no lock.
    handle: File,
    found: Metadata,
}

impl Entry {
    fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(open(path, flags, Mode::empty())?);
        Ok(Self {
            path: path.to_owned(),
            found: handle.metadata()?,
            handle,
        })
    }

    /// Symbolic or hard.
    fn is_link(&self) -> bool {
        self.found.is_symlink() || !self.found.is_dir() && self.found.nlink() > 1
    }

    fn give(&self, user: User) -> io::Result<()> {
        let (uid, gid) = (user.uid.as_raw(), user.gid.as_raw());
        chown(path_of(&self.handle), Some(uid), Some(gid))
    }
}
