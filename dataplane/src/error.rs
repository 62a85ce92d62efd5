//! What can go wrong, in words for the operator.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("missing privilege: the dataplane needs {0}; run ripwire as root")]
    MissingCapabilities(String),
    #[error("another ripwire already uses the pin_dir {}", .0.display())]
    PinDirInUse(PathBuf),
    #[error(
        "interface {name:?} already has an XDP program (id {program}), perhaps another ripwire's; stop that, or run `ripwire detach` with its configuration"
    )]
    PortTaken { name: String, program: u32 },
    #[error("CPU {0} in `cpus` is not one that this process may run on")]
    CpuUnavailable(usize),
    #[error("the dataplane process has not made its maps in {} yet", .0.display())]
    MapsNotReady(PathBuf),
    #[error(
        "the pinned maps have layout version {found}, and this binary reads version {}",
        forward::layout::VERSION
    )]
    LayoutVersion { found: u64 },
    #[error("the dataplane process is not running")]
    NotRunning,
    #[error(
        "the dataplane process hung up without an answer; if it is older than this command, run `ripwire restart`"
    )]
    NotUnderstood,
    #[error("the worker on CPU {0} has hung")]
    WorkerHung(usize),
    /// The dataplane process's answer to a request.
    #[error("{0}")]
    Refused(String),
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
}

impl Error {
    pub fn is_permission_denied(&self) -> bool {
        match self {
            Self::MissingCapabilities(_) => true,
            Self::System { cause, .. } => cause.kind() == io::ErrorKind::PermissionDenied,
            _ => false,
        }
    }
}

/// Says what was being done when the system said no.
pub(crate) trait Doing<T> {
    fn doing(self, action: impl std::fmt::Display) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: impl std::fmt::Display) -> Result<T, Error> {
        self.map_err(|cause| Error::System {
            action: action.to_string(),
            cause: cause.into(),
        })
    }
}

/// Flattens one of aya's errors, which keep the kernel's answer at the end of a chain.
pub(crate) fn from_aya(error: impl std::error::Error + 'static) -> io::Error {
    let kind = io_cause(&error).map_or(io::ErrorKind::Other, io::Error::kind);
    let messages: Vec<_> = causes(&error).map(ToString::to_string).collect();
    io::Error::new(kind, messages.join(": "))
}

/// Only the kernel's answer, with its number, where the rest would just name the system call.
pub(crate) fn errno_from_aya(error: impl std::error::Error + 'static) -> io::Error {
    match io_cause(&error).and_then(io::Error::raw_os_error) {
        Some(errno) => io::Error::from_raw_os_error(errno),
        None => from_aya(error),
    }
}

type AnyError = dyn std::error::Error + 'static;

fn causes(error: &AnyError) -> impl Iterator<Item = &AnyError> {
    std::iter::successors(Some(error), |&link| link.source())
}

fn io_cause(error: &AnyError) -> Option<&io::Error> {
    causes(error).find_map(|link| link.downcast_ref())
}
