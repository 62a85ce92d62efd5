//! Stops one thread of a process, as a long piece of work would, while the others go on.

#![allow(unsafe_code)]

use std::{fs, io, ptr};

use anyhow::Context;
use lab_core::{Pid, Result};

/// The thread goes on when this is dropped, which only the thread that made it can do.
pub struct HeldThread(libc::pid_t);

impl HeldThread {
    pub fn named(process: Pid, name: &str) -> Result<Self> {
        let mut tasks = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
        let task = tasks
            .find(|it| fs::read_to_string(it.path().join("comm")).is_ok_and(|it| it.trim() == name))
            .with_context(|| format!("process {process} has no thread {name}"))?;
        let held = Self(task.file_name().to_string_lossy().parse()?);
        held.request(libc::PTRACE_SEIZE as _)?;
        held.request(libc::PTRACE_INTERRUPT as _)?;
        held.wait(0);
        Ok(held)
    }

    fn request(&self, request: u32) -> io::Result<()> {
        let none = ptr::null_mut::<libc::c_void>();
        // SAFETY: none of the requests in this module reads or writes memory.
        match unsafe { libc::ptrace(request as _, self.0, none, none) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn wait(&self, flags: libc::c_int) {
        // SAFETY: a null pointer asks for no status.
        unsafe { libc::waitpid(self.0, ptr::null_mut(), libc::__WALL | flags) };
    }
}

impl Drop for HeldThread {
    fn drop(&mut self) {
        // One that has been killed meanwhile waits for its tracer.
        if self.request(libc::PTRACE_DETACH as _).is_err() {
            self.wait(libc::WNOHANG);
        }
    }
}
