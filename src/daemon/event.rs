//! What the supervisor waits for.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use linux::log_level::Level;
use rustix::process::Pid;

pub enum Event {
    Signal(i32),
    Health(Pid, Health),
    /// Become this binary. The stream is for saying why not.
    Restart(PathBuf, UnixStream),
    /// Tell the log level, after setting it if one is given.
    LogLevel(Option<Level>, UnixStream),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Silent,
    /// The control process answers, but has no snapshot live yet.
    Answering,
    Ready,
}
