//! Waiting for a condition rather than for a time.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// Long enough for a machine that is busy with much else.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `holds`. `what` completes the sentence "gave up waiting until".
pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(holds()?.then_some(())))
}

/// Waits until `probe` finds something.
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    wait_within(PATIENCE, what, probe)
}

/// An error from `probe` means "not yet", and the last one is reported on giving up.
pub fn wait_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        let (late, asked) = (start.elapsed() > limit, Instant::now());
        match probe() {
            Ok(Some(found)) => return Ok(found),
            Ok(None) if late => bail!("gave up after {limit:?} waiting until {what}"),
            Err(error) if late => bail!("gave up after {limit:?} waiting until {what}: {error:#}"),
            _ => {}
        }
        // A short wait ends promptly, and a long or costly one leaves the processor to others.
        let pause = (start.elapsed() / 10).max(asked.elapsed());
        thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}
