//! A lab's private files.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anyhow::{Context, Result};
use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::thread::UnshareFlags;

use crate::sys;

/// Every machine has this directory, so the private tmpfs leaves no mount point behind.
const MOUNT_POINT: &str = "/dev/shm";
const ROOT: &str = "/dev/shm/ripwire-lab";

/// A network of namespaces. It lasts as long as any of its nodes does.
#[derive(Clone)]
pub struct Lab(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    show_logs: AtomicBool,
}

impl Lab {
    /// Moves the calling thread into a mount namespace of its own. Only that thread, and the
    /// threads and programs that it starts from now on, see the lab's files.
    pub fn new() -> Result<Self> {
        if !Path::new(ROOT).exists() {
            isolate_thread().context("cannot make namespaces, which takes root")?;
        }
        // A program that a lab runs, such as the demo, may make a lab of its own beside it.
        let dir = Path::new(ROOT).join(unique(&format!("lab-{}", std::process::id())));
        let lab = Self(Arc::new(Shared {
            dir,
            show_logs: AtomicBool::new(false),
        }));
        fs::create_dir_all(lab.bpffs())?;
        mount::mount("bpf", lab.bpffs(), "bpf", MountFlags::empty(), None)
            .context("cannot mount a bpffs")?;
        Ok(lab)
    }

    /// Prints the end of each program's log when it is dropped. The test harness keeps that to
    /// itself unless the test fails.
    pub fn showing_logs(self) -> Self {
        self.0.show_logs.store(true, Ordering::Relaxed);
        self
    }

    /// A new, empty directory whose name starts with `stem`.
    pub fn new_dir(&self, stem: &str) -> Result<PathBuf> {
        let dir = self.0.dir.join(unique(stem));
        fs::create_dir(&dir)?;
        Ok(dir)
    }

    /// The lab's own BPF file system, which all its nodes see.
    pub fn bpffs(&self) -> PathBuf {
        self.0.bpffs()
    }

    pub(crate) fn shows_logs(&self) -> bool {
        self.0.show_logs.load(Ordering::Relaxed)
    }
}

impl Shared {
    fn bpffs(&self) -> PathBuf {
        self.dir.join("bpf")
    }
}

impl Drop for Shared {
    // Only frees memory early: whatever this misses goes with the mount namespace.
    fn drop(&mut self) {
        let _ = mount::unmount(self.bpffs(), UnmountFlags::DETACH);
        let _ = fs::remove_dir_all(&self.dir);
    }
}

pub(crate) fn unique(stem: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{stem}-{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

fn isolate_thread() -> Result<()> {
    sys::unshare(UnshareFlags::NEWNS)?;
    mount::mount_change(
        "/",
        MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
    )?;
    mount::mount("tmpfs", MOUNT_POINT, "tmpfs", MountFlags::empty(), None)?;
    Ok(fs::create_dir(ROOT)?)
}
