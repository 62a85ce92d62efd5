//! Whether the kernel may still hold frames that it has accepted.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

/// The `stat` file of each CPU's `ksoftirqd`.
static DAEMONS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    (processes.map(|process| process.path().join("stat")))
        .filter(|stat| fs::read_to_string(stat).is_ok_and(|it| it.contains(" (ksoftirqd/")))
        .collect()
});

/// A veth's peer mostly receives a frame before the sender's call returns. But Linux 6.1 leaves that to
/// `ksoftirqd` whenever that is runnable, and on a busy CPU it may wait long for its turn.
pub fn softirqs_are_deferred() -> bool {
    (DAEMONS.iter()).any(|stat| fs::read_to_string(stat).is_ok_and(|it| it.contains(") R ")))
}
