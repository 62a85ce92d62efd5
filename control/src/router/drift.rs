//! Whether the operator's file still says what the router runs on.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Router;
use crate::configuration::{Language, Source};

/// The file may be on a server that has gone.
const PATIENCE: Duration = Duration::from_secs(1);

impl Router {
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
    for path in running.files.keys().chain([&running.path]) {
        // A pipe can be read only once.
        if fs::metadata(path).is_ok_and(|found| !found.is_file())
            || File::open(path).is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied)
        {
            return None;
        }
    }
    Some((language.load)(&running.path).map_or(true, |written| {
        written != *running && !(language.difference)(running, &written).is_empty()
    }))
}
