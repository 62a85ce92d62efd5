//! Ends the programs in a node when the node goes, even when the lab's process is killed.
//!
//! A parent-death signal would miss grandchildren, and daemons that change their user. So a forked
//! reaper waits for a pipe to close, and then kills whatever is in the node's network namespace.

use std::io::{self, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, Mode, OFlags, RawDir};
use rustix::process::{self, Pid, Signal, WaitOptions};

use crate::sys;

pub struct Reaper {
    pid: Pid,
    lifeline: Option<PipeWriter>,
}

impl Reaper {
    pub fn watch(namespace: BorrowedFd) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let pid = sys::fork_apart([reader.as_fd(), namespace], reap)?;
        Ok(Self {
            pid,
            lifeline: Some(writer),
        })
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        self.lifeline = None;
        let _ = process::waitpid(Some(self.pid), WaitOptions::empty());
    }
}

fn reap([lifeline, namespace]: [BorrowedFd; 2]) {
    let _ = rustix::io::read(lifeline, &mut [0]);
    // A victim may fork during a pass. One that is stuck in the kernel must not hold us for ever.
    for _ in 0..500 {
        let mut found = false;
        let _ = for_each_process(namespace, |pid, handle| {
            found |= pid != process::getpid()
                && process::pidfd_send_signal(handle, Signal::KILL).is_ok();
        });
        if !found {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

/// Visits the live processes of a network namespace, with their directories in `/proc`, which
/// cannot come to mean another process. Allocates nothing.
pub fn for_each_process(
    namespace: BorrowedFd,
    mut visit: impl FnMut(Pid, BorrowedFd),
) -> io::Result<()> {
    let wanted = rustix::fs::fstat(namespace)?.st_ino;
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let proc = rustix::fs::open(c"/proc", flags, Mode::empty())?;
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut entries = RawDir::new(&proc, &mut buffer);
    while let Some(Ok(entry)) = entries.next() {
        let name = entry.file_name();
        if let Some(pid) = name
            .to_str()
            .ok()
            .and_then(|name| Pid::from_raw(name.parse().ok()?))
            && let Ok(handle) = rustix::fs::openat(&proc, name, flags, Mode::empty())
            && rustix::fs::statat(&handle, c"ns/net", AtFlags::empty())
                .is_ok_and(|net| net.st_ino == wanted)
        {
            visit(pid, handle.as_fd());
        }
    }
    Ok(())
}
