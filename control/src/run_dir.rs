//! The folder in which one router's processes find each other and keep their state.

use std::fmt;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use mirror::TableId;
use rustix::fs::{FlockOperation, Mode, OFlags, StatVfsMountFlags, fcntl_lock, open, statvfs};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType, fcntl_getlk};
use serde::{Deserialize, Serialize};

/// The stems of the state files.
const STATE: [&str; 3] = ["configuration", "rip", "bfd"];
/// Those that each VRF has for itself.
pub const STATE_OF_A_VRF: [&str; 2] = ["rip", "bfd"];
const SETUP_LOCK: &str = "setup.lock";

/// One of a router's processes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Supervisor,
    Dataplane,
    Control,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Supervisor, Self::Dataplane, Self::Control];

    pub fn name(self) -> &'static str {
        match self {
            Self::Supervisor => "supervisor",
            Self::Dataplane => "dataplane",
            Self::Control => "control",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// The right to be the only process of a role. The kernel takes it back when the process ends.
pub struct Claim {
    _lock: File,
}

/// The process that holds a [`Claim`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub pid: u32,
    pub uptime_ms: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RunDir(pub PathBuf);

impl RunDir {
    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self, role: Role) -> PathBuf {
        self.0.join(format!("{role}.sock"))
    }

    pub fn lock(&self, role: Role) -> PathBuf {
        self.0.join(format!("{role}.lock"))
    }

    /// Makes the folder. Anyone may enter it, so that a group can reach the control socket.
    pub fn create(&self) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&self.0)?;
        self.refuse_public()
    }

    fn refuse_public(&self) -> io::Result<()> {
        if fs::metadata(&self.0).is_ok_and(|folder| folder.mode() & 0o002 != 0) {
            return Err(io::Error::other(
                "any user may write there, and so could pose as ripwire; give it a folder of its own",
            ));
        }
        Ok(())
    }

    /// Whether the folder could be made, and state saved in it. Writes nothing.
    pub fn check(&self) -> io::Result<()> {
        let mut ancestors = self.0.ancestors();
        let nearest = ancestors.find(|it| it.symlink_metadata().is_ok());
        let nearest = nearest.ok_or(Errno::NOENT)?;
        if !nearest.is_dir() {
            return Err(Errno::NOTDIR.into());
        }
        let room = statvfs(nearest)?;
        if room.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(Errno::ROFS.into());
        }
        // A file is replaced by writing its successor beside it.
        let blocks = |stem| {
            let saved = fs::metadata(self.0.join(format!("{stem}.state")));
            saved.map_or(0, |it| it.len()) / room.f_frsize.max(1) + 1
        };
        // A file system without limits reports totals of 0.
        if room.f_blocks != 0 && room.f_bfree < STATE.map(blocks).iter().sum()
            || room.f_files != 0 && room.f_ffree < STATE.len() as u64
        {
            return Err(Errno::NOSPC.into());
        }
        self.refuse_public()
    }

    /// Waits until no other process is setting the folders up, and keeps the next one waiting.
    pub fn take_turn(&self) -> io::Result<Claim> {
        let lock = open_lock(&self.0.join(SETUP_LOCK), OFlags::WRONLY | OFlags::CREATE)?;
        fcntl_lock(&lock, FlockOperation::LockExclusive)?;
        Ok(Claim { _lock: lock })
    }

    /// Whether the control or the dataplane process replaces the file of this name.
    pub fn is_replaced_unprivileged(name: &str) -> bool {
        match name.split_once('.') {
            Some((stem, "state" | "state.new")) => is_state(stem),
            Some(("rip", "sequence" | "sequence.new") | ("dataplane", "sock")) => true,
            _ => false,
        }
    }

    /// Whether ripwire makes a file of this name.
    pub fn owns(name: &str) -> bool {
        is_ours(Path::new(name)) || Self::is_replaced_unprivileged(name)
    }

    /// Returns `None` when another process has the role.
    pub fn claim(&self, role: Role) -> io::Result<Option<Claim>> {
        let lock = open_lock(&self.lock(role), OFlags::WRONLY | OFlags::CREATE)?;
        match fcntl_lock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::AGAIN | Errno::ACCESS) => return Ok(None),
            outcome => outcome?,
        }
        lock.set_modified(SystemTime::now())?;
        Ok(Some(Claim { _lock: lock }))
    }

    /// Who has the role. A process must not ask about its own: POSIX would release its lock.
    pub fn holder(&self, role: Role) -> Option<Holder> {
        let lock = open_lock(&self.lock(role), OFlags::RDONLY).ok()?;
        let held = fcntl_getlk(&lock, &Flock::from(FlockType::WriteLock)).ok()??;
        let since = lock.metadata().and_then(|lock| lock.modified()).ok()?;
        Some(Holder {
            // A process in another pid namespace has no number here.
            pid: held.pid.map_or(0, |pid| pid.as_raw_pid().unsigned_abs()),
            uptime_ms: since.elapsed().unwrap_or_default().as_millis() as u64,
        })
    }

    /// The main table, and those of the VRFs whose state is here. Any other may be another RIP daemon's.
    pub fn tables(&self) -> Vec<TableId> {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let of_vrfs =
            files.filter_map(|file| table_of(file.file_name().to_str()?.split_once('.')?.0));
        of_vrfs.chain([TableId::MAIN]).collect()
    }

    /// Removes ripwire's files, and the folder too unless others keep something in it.
    pub fn remove(&self) {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        for path in files.map(|file| file.path()).filter(|path| is_ours(path)) {
            let _ = fs::remove_file(path);
        }
        let _ = fs::remove_dir(&self.0);
    }
}

/// `rip.state` for the main table, and `rip-10.state` for the VRF of table 10.
pub fn state_path(run_dir: &Path, stem: &str, table: TableId) -> PathBuf {
    match table {
        TableId::MAIN => run_dir.join(format!("{stem}.state")),
        _ => run_dir.join(format!("{stem}-{}.state", table.0)),
    }
}

/// Of a VRF's state file.
fn table_of(stem: &str) -> Option<TableId> {
    let (stem, table) = stem.split_once('-')?;
    (STATE_OF_A_VRF.contains(&stem)).then_some(TableId(table.parse().ok()?))
}

fn is_state(stem: &str) -> bool {
    // These exist only after `clear counters` and with `kernel_table`, and a restart can do
    // without them.
    matches!(stem, "counters" | "totals" | "table")
        || STATE.contains(&stem)
        || table_of(stem).is_some()
}

/// Follows no link, and waits for no pipe.
fn open_lock(path: &Path, access: OFlags) -> io::Result<File> {
    let flags = access | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(open(linux::held::reach(path), flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn is_ours(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    match name.and_then(|name| name.split_once('.')) {
        Some((stem, "state" | "state.new")) => is_state(stem),
        _ if name == Some(SETUP_LOCK) => true,
        Some((stem, "sock" | "lock")) => Role::ALL.map(Role::name).contains(&stem),
        _ => false,
    }
}
