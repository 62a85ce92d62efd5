//! Paths that a process opened as root, and can no longer look up as its own user.
//!
//! systemd mounts `/sys/fs/bpf` with mode 700, so an ordinary user reaches a folder inside it only
//! by way of a descriptor. Like the user, what is held belongs to the whole process.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags, accessat, open};

static HELD: RwLock<Vec<Folder>> = RwLock::new(Vec::new());

/// A folder, opened while the way to it is open.
pub struct Folder {
    path: PathBuf,
    handle: OwnedFd,
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self {
            path: path.to_owned(),
            handle: open(path, flags, Mode::empty())?,
        })
    }

    /// Has [`reach`] use the descriptor from now on, if the way has closed. Otherwise the path
    /// stays, since it makes for better messages.
    pub fn hold_if_closed(self) {
        if accessat(CWD, &self.path, Access::EXISTS, AtFlags::EACCESS).is_err() {
            let mut held = HELD.write().unwrap_or_else(PoisonError::into_inner);
            held.push(self);
        }
    }
}

/// The name by which this process gets at a path.
pub fn reach(path: &Path) -> PathBuf {
    let held = HELD.read().unwrap_or_else(PoisonError::into_inner);
    let inside = |folder: &Folder| {
        let rest = path.strip_prefix(&folder.path).ok()?;
        Some(path_of(&folder.handle).join(rest))
    };
    // The innermost, since one that is held may be closed in its turn.
    let ways = held.iter().filter_map(inside);
    (ways.min_by_key(|way| way.components().count())).unwrap_or_else(|| path.to_owned())
}

/// A path that leads to an open file, whatever has become of its name.
pub fn path_of(file: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd()).into()
}
