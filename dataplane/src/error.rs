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
    let chain =
        || std::iter::successors(Some(&error as &dyn std::error::Error), |link| link.source());
    let kind = chain()
        .find_map(|link| link.downcast_ref::<io::Error>())
        .map_or(io::ErrorKind::Other, io::Error::kind);
    io::Error::new(
        kind,
        chain()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(": "),
    )
}
