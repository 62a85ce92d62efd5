//! What can go wrong on a netlink socket.

use std::io;

use rustix::io::Errno;

/// Why a netlink exchange failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The kernel said no, perhaps with words of its own.
    #[error("{errno}{}", text.as_ref().map(|text| format!(": {text}")).unwrap_or_default())]
    Refused { errno: Errno, text: Option<String> },
    /// The receive buffer was full, so the kernel dropped messages.
    #[error("the netlink socket overflowed")]
    Overflow,
    /// The table changed during a dump, which may have skipped or repeated entries.
    #[error("the table changed while it was read")]
    Interrupted,
    #[error("netlink socket: {0}")]
    Socket(Errno),
}

impl Error {
    /// The error number, to tell one refusal from another.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Refused { errno, .. } | Self::Socket(errno) => *errno,
            Self::Overflow => Errno::NOBUFS,
            Self::Interrupted => Errno::AGAIN,
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::NOBUFS => Self::Overflow,
            other => Self::Socket(other),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.errno().kind(), error)
    }
}
