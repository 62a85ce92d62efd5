//! The folder on bpffs that keeps the program attached and its maps alive between processes.
//!
//! Beside the maps, whose names begin with `rw_`, it holds `links/IFINDEX` for each attachment. bpffs has no plain
//! files, so the few facts that must outlive both the process and the maps' layout are empty folders: see [`Mark`].

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use linux::ethtool::Feature;
use rustix::fs::{FlockOperation, flock, statfs};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::error::{Doing, Error};

const BPF_FS_MAGIC: u32 = 0xCAFE_4A11;
const SYSTEM_BPFFS: &str = "/sys/fs/bpf";
const MAP_PREFIX: &str = "rw_";
/// Present when the folder is a bpffs that ripwire mounted for itself.
const OWN_MOUNT: &str = "own_mount";

pub const STATE: &str = "rw_state";

/// A fact about a port.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// The operator has handed it to Linux.
    Off,
    /// ripwire has switched this offload off.
    Restore(Feature),
}

#[derive(Clone, Debug)]
pub struct Pins(PathBuf);

impl Pins {
    pub fn new(pin_dir: &Path) -> Self {
        Self(linux::held::reach(pin_dir))
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    pub fn map(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn link(&self, ifindex: u32) -> PathBuf {
        self.links().join(ifindex.to_string())
    }

    fn links(&self) -> PathBuf {
        self.0.join("links")
    }

    fn mark(&self, ifindex: u32, mark: Mark) -> PathBuf {
        let suffix = match mark {
            Mark::Off => "off",
            Mark::Restore(feature) => feature.name(),
        };
        self.links().join(format!("{ifindex}_{suffix}"))
    }

    pub fn has(&self, ifindex: u32, mark: Mark) -> bool {
        self.mark(ifindex, mark).exists()
    }

    pub fn set(&self, ifindex: u32, mark: Mark, present: bool) -> Result<(), Error> {
        let path = self.mark(ifindex, mark);
        if present {
            create_folder(&path)
        } else {
            remove(&path)
        }
    }

    /// Every port that has a link or a mark here.
    pub fn ports(&self) -> Vec<u32> {
        let mut ports: Vec<u32> = names_in(&self.links())
            .filter_map(|name| name.split('_').next()?.parse().ok())
            .collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }

    /// Makes the folder and claims it for as long as the file stays open.
    pub fn create_and_lock(&self) -> Result<File, Error> {
        mount_bpffs(&self.0)?;
        create_folder(&self.links())?;
        self.lock()
    }

    pub fn lock(&self) -> Result<File, Error> {
        let folder = File::open(&self.0).doing(format_args!("open {}", self.0.display()))?;
        match flock(&folder, FlockOperation::NonBlockingLockExclusive) {
            Err(rustix::io::Errno::WOULDBLOCK) => Err(Error::PinDirInUse(self.0.clone())),
            locked => locked
                .doing(format_args!("lock {}", self.0.display()))
                .map(|()| folder),
        }
    }

    /// An attached program keeps its maps alive, and goes on using them.
    pub fn remove_maps(&self) -> Result<(), Error> {
        // The state goes first, so that nobody opens a mix of old and new.
        remove(&self.map(STATE))?;
        self.remove_all(MAP_PREFIX)
    }

    /// The reverse of [`Pins::create_and_lock`], once no port is attached.
    pub fn remove_folder(&self, lock: File) -> Result<(), Error> {
        self.remove_maps()?;
        remove(&self.links())?;
        drop(lock);
        if self.0.join(OWN_MOUNT).exists() {
            unmount(&self.0, UnmountFlags::DETACH)
                .doing(format_args!("unmount {}", self.0.display()))?;
        }
        let _others_may_use_it = fs::remove_dir(&self.0);
        Ok(())
    }

    /// Removes the pins whose names begin so.
    pub fn remove_all(&self, prefix: &str) -> Result<(), Error> {
        names_in(&self.0)
            .filter(|name| name.starts_with(prefix))
            .try_for_each(|name| remove(&self.map(&name)))
    }
}

fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

fn create_folder(path: &Path) -> Result<(), Error> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .doing(format_args!("create {}", path.display()))
}

/// Removes a pin or an empty folder, if it is there.
pub fn remove(path: &Path) -> Result<(), Error> {
    match if path.is_dir() {
        fs::remove_dir(path)
    } else {
        fs::remove_file(path)
    } {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.doing(format_args!("remove {}", path.display())),
    }
}

pub fn is_on_bpffs(path: &Path) -> bool {
    path.ancestors()
        .find_map(|folder| statfs(folder).ok())
        .is_some_and(|found| found.f_type as u32 == BPF_FS_MAGIC)
}

/// The folder that needs a bpffs before `pin_dir` can be made, if any.
pub fn bpffs_to_mount(pin_dir: &Path) -> Option<&Path> {
    let folder = if pin_dir.starts_with(SYSTEM_BPFFS) {
        Path::new(SYSTEM_BPFFS)
    } else {
        pin_dir
    };
    (!is_on_bpffs(pin_dir)).then_some(folder)
}

/// Sees to it that `pin_dir` can be made on a bpffs. Mounting one takes CAP_SYS_ADMIN.
pub fn mount_bpffs(pin_dir: &Path) -> Result<(), Error> {
    let Some(target) = bpffs_to_mount(pin_dir) else {
        return Ok(());
    };
    let action = format!("mount a bpffs on {}", target.display());
    if names_in(target).next().is_some() {
        return Err(io::Error::other("the folder is not empty")).doing(action);
    }
    create_folder(target)?;
    mount(
        "bpf",
        target,
        "bpf",
        MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC,
        c"mode=0700",
    )
    .doing(action)?;
    // The system's own stays mounted, since other programs may come to pin there.
    if target == Path::new(SYSTEM_BPFFS) {
        Ok(())
    } else {
        create_folder(&pin_dir.join(OWN_MOUNT))
    }
}
