//! Decides when the router's state is saved, and writes it off the speaker's thread.

use std::io;
use std::path::Path;
use std::time::Duration;

use mirror::TableId;
use rip::{Now, Router};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::warn;

use super::{Error, uptime};
use crate::run_dir::state_path;
use crate::state_file::StateFile;

const SHORTEST_GAP: Duration = Duration::from_millis(200);
/// Under endless churn, saving a large table takes at most one part in this many of the time.
const DUTY_CYCLE: u32 = 20;

pub struct Saver {
    file: StateFile,
    writing: Option<JoinHandle<io::Result<()>>>,
    /// Why the last save failed, if it did.
    failure: Option<String>,
    /// The router's totals when it was last saved.
    saved: rip::Totals,
    not_before: Duration,
    /// Refreshed timeouts and sequence numbers change no total, but must be saved too.
    not_after: Duration,
}

impl Saver {
    pub fn new(run_dir: &Path, table: TableId) -> Self {
        Self {
            file: StateFile::new(state_path(run_dir, "rip", table)),
            writing: None,
            failure: None,
            saved: rip::Totals::default(),
            not_before: Duration::ZERO,
            not_after: Duration::ZERO,
        }
    }

    /// Whether there was state to resume from.
    pub fn resume(&self, router: &mut Router, now: Now) -> bool {
        self.file.load(|state| router.resume(now, state)).is_some()
    }

    pub fn deadline(&self, router: &Router) -> Duration {
        if router.totals() == self.saved {
            self.not_after.max(self.not_before)
        } else {
            self.not_before
        }
    }

    /// Starts a save if one is due, and does not wait for the disk.
    pub async fn save_if_due(&mut self, router: &Router, now: Now) {
        if now.uptime < self.deadline(router) {
            return;
        }
        if self.writing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish().await;
            self.begin(router, now);
        } else {
            self.not_before = now.uptime + SHORTEST_GAP;
        }
    }

    /// Saves at once, and waits until the state is in its file. A failure has been logged.
    pub async fn save(&mut self, router: &Router, now: Now) -> Result<(), Error> {
        self.finish().await;
        self.begin(router, now);
        self.finish().await;
        self.failure.clone().map(Error::Unsaved).map_or(Ok(()), Err)
    }

    pub async fn remove(&mut self) {
        self.finish().await;
        self.file.remove();
    }

    fn begin(&mut self, router: &Router, now: Now) {
        let started = uptime();
        let (file, state) = (self.file.clone(), router.save(now));
        let cost = uptime().saturating_sub(started);
        self.writing = Some(spawn_blocking(move || file.write(&state)));
        self.saved = router.totals();
        self.not_before = started + SHORTEST_GAP.max(cost * DUTY_CYCLE);
        self.not_after = started + *router.config().each_timer(|it| it.update_interval).start() / 2;
    }

    async fn finish(&mut self) {
        let Some(writing) = self.writing.take() else {
            return;
        };
        let outcome = writing.await.unwrap_or_else(|cause| Err(cause.into()));
        if let Err(error) = &outcome
            && self.failure.is_none()
        {
            warn!("{error}; after a restart, routes will have to be learned again");
        }
        self.failure = outcome.err().map(|error| error.to_string());
    }
}
