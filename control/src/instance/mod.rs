//! What the tasks of the control process share.

mod clear;
mod drift;
pub mod filtered;
pub mod gather;
pub mod link_statistics;
mod port_handoffs;
mod reload;
pub mod routes;
mod stacks;
pub mod traffic;

use std::cell::{Cell, RefCell};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout};
use tracing::info;

pub use self::gather::link_state;
pub use self::reload::{log_refused_reload, missing_interfaces};
use crate::api::Refusal;
use crate::api::report::Sflow;
use crate::configuration::{Accepted, Language, Settings};
use crate::{kernel, speaker};

/// A ping waits this long for the kernel thread, which may be reading or compiling a full table.
const KERNEL_PATIENCE: Duration = Duration::from_millis(300);
/// A kernel thread that is busy for longer has hung.
const LONGEST_KERNEL_SILENCE: Duration = Duration::from_secs(30);
const STATUS_PATIENCE: Duration = Duration::from_secs(3);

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

pub struct Instance {
    pub kernel: kernel::Handle,
    pub speaker: speaker::Handle,
    pub started: Instant,
    pub in_force: watch::Sender<InForce>,
    /// What the sFlow agent last told of itself, while there is one.
    pub sflow: RefCell<Option<Sflow>>,
    language: Language,
    /// Held while the configuration is being changed.
    changing: Mutex<()>,
    reading_file: Arc<Mutex<()>>,
    /// When the kernel thread last answered a ping, and whether a snapshot was live then.
    kernel_heard: Cell<(Instant, bool)>,
    baselines: RefCell<clear::Baselines>,
}

/// The configuration that the router runs on.
#[derive(Clone)]
pub struct InForce {
    pub accepted: Accepted,
    pub settings: Arc<Settings>,
}

impl InForce {
    pub fn rollback_in_ms(&self) -> Option<u64> {
        Some(self.accepted.rollback.as_ref()?.time_left().as_millis() as u64)
    }
}

impl Instance {
    pub fn start(accepted: Accepted, language: Language) -> Result<Self, Error> {
        let started = Instant::now();
        let settings = (language.interpret)(&accepted.source).map_err(Error::Configuration)?;
        settings.log_warnings();
        let kernel = kernel::spawn(settings.kernel.clone())?;
        Ok(Self {
            speaker: speaker::spawn(settings.speaker.clone(), kernel.clone()),
            baselines: RefCell::new(clear::Baselines::load(&settings.run_dir)),
            kernel,
            started,
            in_force: watch::Sender::new(InForce {
                accepted,
                settings: Arc::new(settings),
            }),
            sflow: RefCell::default(),
            language,
            changing: Mutex::new(()),
            reading_file: Arc::default(),
            kernel_heard: Cell::new((started, false)),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        Arc::clone(&self.in_force.borrow().settings)
    }

    /// Succeeds while every part is at work, and tells whether a snapshot is live.
    pub async fn ping(&self) -> Result<bool, Refusal> {
        self.speaker.status().await?;
        if let Ok(status) = timeout(KERNEL_PATIENCE, self.kernel.status()).await {
            self.kernel_heard.set((Instant::now(), status?.live));
        }
        match self.kernel_heard.get() {
            (heard, live) if heard.elapsed() < LONGEST_KERNEL_SILENCE => Ok(live),
            _ => Err(Refusal::failed("the kernel thread does not answer")),
        }
    }

    pub async fn drain(&self, draining: bool) -> Result<(), Refusal> {
        self.speaker.drain(draining).await?;
        let state = if draining {
            "draining"
        } else {
            "no longer draining"
        };
        info!("{state}");
        self.speaker.save().await.map_err(|cause| {
            Refusal::Failed(format!(
                "the router is {state}, but a new control process would undo that: {cause}; mend `run_dir`, and run this again"
            ))
        })
    }

    /// `None` when the process is absent, or too slow to be waited for.
    pub async fn dataplane_status(&self) -> Option<dataplane::Status> {
        let status = self.ask_dataplane(STATUS_PATIENCE, |client| client.status());
        status.await.ok()
    }

    /// Asks the dataplane process, whose client blocks.
    async fn ask_dataplane<T: Send + 'static>(
        &self,
        patience: Duration,
        question: impl FnOnce(dataplane::Client) -> Result<T, dataplane::Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let client = dataplane::Client::new(self.settings().run_dir.path()).with_timeout(patience);
        let answer = tokio::task::spawn_blocking(move || question(client)).await;
        answer.map_err(Refusal::failed)?.map_err(Refusal::failed)
    }
}
