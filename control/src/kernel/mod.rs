//! The kernel's side of the control process.

mod handle;
pub mod report;
mod settings;

use std::os::fd::OwnedFd;

pub use handle::{Address, Changes, Command, Gateway, Handle, Interface, Redistributed, Target};
pub use settings::{Protocol, Settings};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the kernel's tables: {0}")]
    Netlink(#[from] linux::netlink::Error),
    #[error("cannot start the kernel thread: {0}")]
    Start(#[from] std::io::Error),
    #[error("the kernel thread has ended")]
    Stopped,
}

/// Reads the links and addresses, and starts the thread that does all else.
pub fn spawn(_settings: Settings) -> Result<Handle, Error> {
    Err(Error::Stopped)
}

/// Wakes the thread. A full eventfd is readable already, so a failure changes nothing.
fn ring(bell: &OwnedFd) {
    let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
}
