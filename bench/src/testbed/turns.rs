//! How a sender and an AF_XDP thread share one core.
//!
//! Left to the fair scheduler, a woken worker cuts in after any number of frames or after none, and
//! the figure measures that. At one real-time priority nobody cuts in: the sender yields after each
//! burst, and gets the core back when the worker has nothing left to do.

#![allow(unsafe_code)]

use std::time::Duration;
use std::{fs, io, panic, thread};

use anyhow::{Context, Result, ensure};
use lab::Pid;

use crate::harness::pin_to;

/// Gives the real-time priority to a thread, or to the caller.
pub fn take_part(thread: Option<i32>) -> Result<()> {
    // SAFETY: the parameters are plain numbers, for which zero is valid, and outlive the call.
    let result = unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = 1;
        libc::sched_setscheduler(thread.unwrap_or(0), libc::SCHED_FIFO, &raw const parameters)
    };
    ensure!(
        result == 0,
        "cannot use SCHED_FIFO: {}",
        io::Error::last_os_error()
    );
    Ok(())
}

/// The same for the one worker of a dataplane process.
pub fn let_worker_take_part(dataplane: Pid) -> Result<()> {
    let mut threads = fs::read_dir(format!("/proc/{dataplane}/task"))?.flatten();
    let is_worker = |thread: &fs::DirEntry| {
        fs::read_to_string(thread.path().join("comm"))
            .is_ok_and(|name| name.starts_with("rw-worker"))
    };
    let worker = threads
        .find(is_worker)
        .context("the dataplane has no worker")?;
    take_part(Some(worker.file_name().to_string_lossy().parse()?))
}

/// Runs a sender on `cpu`. It must be done within a fraction of a second.
pub fn as_sender<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    // Linux throttles real-time threads that leave the others less than a twentieth of the core.
    thread::sleep(Duration::from_millis(10));
    let sender = || {
        pin_to(cpu)?;
        take_part(None)?;
        work()
    };
    thread::scope(|scope| scope.spawn(sender).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
