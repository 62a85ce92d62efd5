//! RIP on the wire: sockets, timers and saved state round the `rip` crate's state machine.

pub mod handle;
pub mod report;

use std::path::PathBuf;

pub use handle::Handle;

/// Everything that the speaker takes from the configuration file.
#[derive(Debug, Clone)]
pub struct Settings {
    pub run_dir: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the RIP speaker has stopped")]
    Stopped,
}
