//! The control process as a whole: its parts wired together, and how it ends.

mod accepted;
mod drift;
mod reload;
mod router;

use std::net::SocketAddr;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{LocalSet, spawn_local};
use tracing::{info, warn};

pub use self::accepted::{Accepted, Source};
pub use self::reload::{log_refused_reload, missing_interfaces};
pub(crate) use self::router::Router;
use crate::api::report::Change;
use crate::run_dir::RunDir;
use crate::{api, kernel, metrics, speaker};

/// How long packets that are already on their way keep their routes after the withdrawal.
const LINGER: Duration = Duration::from_millis(500);

/// All that a configuration says.
#[derive(Debug, Clone)]
pub struct Settings {
    pub run_dir: RunDir,
    /// The name or number of the group that may read the status.
    pub group: Option<String>,
    /// Where Prometheus is served.
    pub metrics: Option<SocketAddr>,
    /// The interfaces without which the router does not start.
    pub required_interfaces: Vec<String>,
    pub warnings: Vec<Warning>,
    pub dataplane: dataplane::Settings,
    pub kernel: kernel::Settings,
    pub speaker: speaker::Settings,
}

impl Settings {
    fn log_warnings(&self) {
        for warning in &self.warnings {
            warn!("{warning}");
        }
    }
}

/// Something that a valid configuration does, and that its author is unlikely to want.
#[derive(Debug, Clone)]
pub struct Warning {
    /// Its name among the checks of `doctor`.
    pub check: &'static str,
    pub interface: String,
    pub message: &'static str,
    pub remedy: &'static str,
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}; {}", self.interface, self.message, self.remedy)
    }
}

/// The configuration file's language, which the binary knows and this crate does not.
#[derive(Clone, Copy)]
pub struct Language {
    pub load: fn(&Path) -> Result<Source, String>,
    pub interpret: fn(&Source) -> Result<Settings, String>,
    pub difference: fn(&Source, &Source) -> Vec<Change>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Configuration(String),
    #[error("cannot start the control process: {0}")]
    Start(#[from] io::Error),
    #[error(transparent)]
    Kernel(#[from] kernel::Error),
    #[error(transparent)]
    Speaker(#[from] speaker::Error),
}

/// Runs until a signal ends it. SIGTERM and SIGINT withdraw the routes; SIGUSR1 leaves them to a
/// successor. `socket` comes from [`api::listen`].
pub fn run(accepted: Accepted, language: Language, socket: UnixListener) -> Result<(), Error> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = LocalSet::new().block_on(&runtime, serve(accepted, language, socket));
    // A question to a dataplane that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(accepted: Accepted, language: Language, socket: UnixListener) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut suspend = signal(SignalKind::user_defined1())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let router = Rc::new(Router::start(accepted, language)?);
    spawn_local(api::serve(socket.try_into()?, Rc::clone(&router)));
    spawn_local(metrics::serve(Rc::clone(&router)));
    spawn_local(Rc::clone(&router).roll_back_when_due());

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hang_up.recv() => drop(spawn_local(Rc::clone(&router).reload_file())),
            _ = suspend.recv() => {
                info!("leaving the routes to a successor");
                return Ok(router.speaker.suspend().await?);
            }
            () = router.speaker.stopped() => return Err(speaker::Error::Stopped.into()),
            () = router.kernel.stopped() => return Err(kernel::Error::Stopped.into()),
        }
    }
    info!("withdrawing the routes");
    router.speaker.stop().await?;
    tokio::time::sleep(LINGER).await;
    Ok(router.kernel.remove_all().await?)
}
