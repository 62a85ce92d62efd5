//! The memory and processor time that a router's processes take.

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lab::{Pid, Ripwire, Role};

fn pids(ripwire: &Ripwire, roles: &[Role]) -> Result<Vec<Pid>> {
    roles.iter().map(|&role| ripwire.pid(role)).collect()
}

/// The number after a name, in a file of lines such as `VmHWM: 12 kB`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// The sum of both processes' highest resident sizes, in MB.
pub fn peak_memory(ripwire: &Ripwire) -> Result<f64> {
    let mut kib = 0;
    for pid in pids(ripwire, &[Role::Control, Role::Dataplane])? {
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        kib += field(&status, "VmHWM:").context("the kernel gives no VmHWM")?;
    }
    Ok(kib as f64 * 1024.0 / 1e6)
}

/// The kernel's memory for the BPF maps that both processes hold open, in MB.
pub fn map_memory(ripwire: &Ripwire) -> Result<f64> {
    let mut bytes_by_map = HashMap::new();
    for pid in pids(ripwire, &[Role::Control, Role::Dataplane])? {
        for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
            // A descriptor may close meanwhile.
            let info = fs::read_to_string(entry?.path()).unwrap_or_default();
            bytes_by_map.extend(field(&info, "map_id:").zip(field(&info, "memlock:")));
        }
    }
    Ok(bytes_by_map.values().sum::<u64>() as f64 / 1e6)
}

/// The share of one core, in percent, that all three processes take over a while.
pub fn processor_share(ripwire: &Ripwire, duration: Duration) -> Result<f64> {
    let pids = pids(ripwire, &[Role::Supervisor, Role::Control, Role::Dataplane])?;
    let (start, before) = (Instant::now(), nanoseconds_by_thread(&pids)?);
    std::thread::sleep(duration);
    let after = nanoseconds_by_thread(&pids)?;
    let used = after
        .iter()
        .map(|(thread, now)| now - before.get(thread).unwrap_or(&0));
    Ok(100.0 * used.sum::<u64>() as f64 / start.elapsed().as_nanos() as f64)
}

fn nanoseconds_by_thread(pids: &[Pid]) -> Result<HashMap<std::path::PathBuf, u64>> {
    let mut threads = HashMap::new();
    for pid in pids {
        for entry in fs::read_dir(format!("/proc/{pid}/task"))? {
            let path = entry?.path().join("schedstat");
            let time = field(&fs::read_to_string(&path)?, "").context("an empty schedstat")?;
            threads.insert(path, time);
        }
    }
    Ok(threads)
}
