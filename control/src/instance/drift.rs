//! Whether the operator's file still says what the router runs on.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Instance;
use crate::configuration::{Language, Source, Unloaded};

/// The file may be on a server that has gone.
const PATIENCE: Duration = Duration::from_secs(1);

impl Instance {
    /// `None` when this process cannot read the file.
    pub async fn file_differs(&self) -> Option<bool> {
        let (language, running) = (
            self.language,
            self.in_force.borrow().accepted.source.clone(),
        );
        let compare = async {
            // Held by the thread, so that a read that hangs ties up only one.
            let turn = Arc::clone(&self.reading_file).lock_owned().await;
            let read = spawn_blocking(move || {
                let _turn = turn;
                differs(language, &running)
            });
            read.await.ok()?
        };
        timeout(PATIENCE, compare).await.ok()?
    }
}

/// Comments and spacing do not count, and secret files do. A file that is broken or gone differs.
fn differs(language: Language, running: &Source) -> Option<bool> {
    // A pipe can be read only once.
    if (running.files.keys()).any(|path| fs::metadata(path).is_ok_and(|found| !found.is_file())) {
        return None;
    }
    match (language.load)(&running.path) {
        Ok(written) => {
            Some(written != *running && !(language.difference)(running, &written).is_empty())
        }
        Err(Unloaded::Invalid(_)) => Some(true),
        Err(Unloaded::Closed(_)) => None,
    }
}
