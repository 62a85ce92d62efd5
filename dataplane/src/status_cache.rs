//! Lets the process report its status while the main thread is busy changing the ports or workers.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::{Engine, Status};

/// How long the ports and workers may take to change. Resetting many queues of a real card is slow.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

/// The status from before the change in progress, and when that began.
#[derive(Default)]
pub struct StatusCache(Mutex<Option<(Status, Instant)>>);

impl StatusCache {
    pub fn begin_change(&self, before: Status) {
        *self.lock() = Some((before, Instant::now()));
    }

    pub fn end_change(&self) {
        *self.lock() = None;
    }

    pub fn note_workers_paused(&self) {
        if let Some((status, _)) = &mut *self.lock() {
            (status.engine, status.zero_copy) = (Engine::Xdp, false);
            status.engine_note = Some("the workers pause while their sockets change".to_owned());
            status.workers.clear();
        }
    }

    /// `None` outside a change, and once it has timed out, so that a hung main thread shows as silence.
    pub fn get(&self) -> Option<Status> {
        let (status, since) = self.lock().clone()?;
        (since.elapsed() < CHANGE_TIMEOUT).then_some(status)
    }

    fn lock(&self) -> MutexGuard<'_, Option<(Status, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
