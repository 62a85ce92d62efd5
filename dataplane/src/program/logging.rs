//! The XDP program's log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use aya::Ebpf;
use aya_log::EbpfLogger;
use rustix::event::{PollFd, PollFlags, poll};
use tracing::info;

use crate::error::{Doing, Error, from_aya};

/// The program logs from the packet path, so a fault could repeat very fast.
const LOG_PAUSE: Duration = Duration::from_secs(10);

pub struct ProgramLog(EbpfLogger<Throttle>);

impl ProgramLog {
    pub(super) fn open(object: &mut Ebpf) -> Result<Self, Error> {
        EbpfLogger::init_with_logger(object, Throttle::default())
            .map(Self)
            .map_err(from_aya)
            .doing("open the XDP program's log")
    }

    /// Copies the program's lines to the process's log, for good.
    pub fn relay(mut self) {
        loop {
            let _interrupted = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], None);
            self.0.flush();
        }
    }
}

/// When the last line was let through, and how many were held back since.
#[derive(Default)]
struct Throttle(Mutex<(Option<Instant>, u64)>);

impl log::Log for Throttle {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let Ok(mut state) = self.0.lock() else { return };
        let (last, suppressed) = &mut *state;
        if last.is_some_and(|last| last.elapsed() < LOG_PAUSE) {
            *suppressed += 1;
        } else {
            info!(suppressed = std::mem::take(suppressed), "{}", record.args());
            *last = Some(Instant::now());
        }
    }

    fn flush(&self) {}
}
