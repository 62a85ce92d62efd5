//! How the main thread tells the workers to stop.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{EventfdFlags, eventfd};

use crate::error::{Doing, Error};

/// A flag that also wakes whoever polls it.
pub struct Stop {
    flag: AtomicBool,
    wake: OwnedFd,
}

impl Stop {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            flag: AtomicBool::new(false),
            wake: eventfd(0, EventfdFlags::CLOEXEC).doing("make an eventfd")?,
        })
    }

    pub fn set(&self) {
        self.flag.store(true, Ordering::Release);
        let _workers_wake_anyway = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }

    pub fn is_set(&self) -> bool {
        self.flag.load(Ordering::Acquire)
    }
}

impl AsFd for Stop {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }
}
