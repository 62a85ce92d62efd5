//! Lets a capture be finished after Ctrl-C.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dataplane::TraceStopper;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

/// A reader that has stopped reading must not keep the command alive.
const GRACE: Duration = Duration::from_secs(5);

/// The signal that has asked for the end, if one has.
#[derive(Clone, Default)]
pub struct Interruption(Arc<OnceLock<i32>>);

impl Interruption {
    /// From now on a signal stops the trace, and not yet the process.
    pub fn catch(&self, trace: TraceStopper) -> io::Result<()> {
        let hang_up = (!ignores_hang_up()).then_some(SIGHUP);
        let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hang_up))?;
        let this = self.clone();
        let wait = move || {
            if let Some(signal) = signals.forever().next() {
                this.0.get_or_init(|| signal);
                trace.stop();
                std::thread::sleep(GRACE);
                this.obey();
            }
        };
        std::thread::Builder::new().spawn(wait).map(drop)
    }

    pub fn has_come(&self) -> bool {
        self.0.get().is_some()
    }

    /// Ends the process as the signal would have, which is how a shell tells that it should stop too.
    pub fn obey(&self) {
        if let Some(&signal) = self.0.get() {
            let _it_knows_these_signals = emulate_default_handler(signal);
        }
    }
}

/// As under `nohup`, which a handler would undo.
fn ignores_hang_up() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    (status.lines())
        .find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok())
        .is_some_and(|ignored| ignored >> (SIGHUP - 1) & 1 != 0)
}
