//! What a running router's engine is doing.

use anyhow::ensure;
use lab::{Result, Ripwire, wait_for, wait_until};

/// Waits until traffic that is flowing is forwarded by this engine.
pub fn wait_for_engine(ripwire: &Ripwire, engine: &str) -> Result<()> {
    let before = ripwire.counted("forwarded")?.by(engine);
    wait_until(&format!("{engine} forwards"), || {
        Ok(ripwire.counted("forwarded")?.by(engine) > before + 20)
    })
}

/// Waits until every worker has accounted for all its frames, and returns how many they own.
pub fn wait_for_all_frames(ripwire: &Ripwire) -> Result<u64> {
    wait_for("no frame has leaked", || {
        let workers = &ripwire.json("show status")?["dataplane"]["workers"];
        let each = workers.as_array().into_iter().flatten();
        ensure!(each.clone().all(|it| it["frames_leaked"] == 0), "{workers}");
        Ok(each.map(|it| it["frames"].as_u64()).sum())
    })
}
