//! The one thing that outlives a clean stop. The sequence number of signed packets starts from the
//! clock, and neighbours ignore a router whose number has fallen.

use std::path::Path;

use rip::{Algorithm, Now, Router};
use tracing::warn;

use crate::state_file::StateFile;

pub struct SequenceFile(StateFile);

impl SequenceFile {
    pub fn new(run_dir: &Path) -> Self {
        Self(StateFile::new(run_dir.join("rip.sequence")))
    }

    pub fn resume(&self, router: &mut Router, now: Now) {
        self.0.load(|state| router.resume_sequence(now, state));
    }

    /// The number counts seconds of uptime, so one copy holds for the rest of the boot.
    pub fn save(&self, router: &Router, now: Now) {
        if let Some(Err(error)) = router.save_sequence(now).map(|it| self.0.write(&it)) {
            warn!("{error}; after a stop, the sequence number may fall");
        }
    }

    /// Removes the file unless some interface, in any VRF, signs its packets.
    pub fn keep_only_for(&self, config: &rip::Config) {
        let mut keys = config.interfaces.iter().flat_map(|it| &it.keys);
        if keys.all(|key| key.algorithm == Algorithm::Password) {
            self.0.remove();
        }
    }
}
