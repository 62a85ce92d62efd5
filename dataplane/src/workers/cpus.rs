//! Which CPUs the workers run on.

use std::fs;

use rustix::thread::{CpuSet, sched_getaffinity};

use crate::error::{Doing, Error};
use crate::ports::NativePort;

/// Isolated CPUs are outside a process's affinity and still usable, so the only sure test is to try.
pub fn check_cpus(cpus: &[usize]) -> Result<(), Error> {
    cpus.iter().try_for_each(|&cpu| on_cpu(cpu, || Ok(())))
}

/// Does the work on a thread of its own on this CPU, and so on its NUMA node.
pub fn on_cpu<T: Send>(
    cpu: usize,
    work: impl FnOnce() -> Result<T, Error> + Send,
) -> Result<T, Error> {
    let pinned = || pin_to(cpu).and_then(|()| work());
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn pin_to(cpu: usize) -> Result<(), Error> {
    let mut only = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        only.set(cpu);
    }
    rustix::thread::sched_setaffinity(None, &only).map_err(|_| Error::CpuUnavailable(cpu))
}

/// The CPUs for a configuration that names none, best first.
///
/// The choice stands until the cards or the process's CPUs change. Following irqbalance would never let workers rest.
#[derive(Default)]
pub struct DefaultCpus {
    chosen_for: (Vec<u32>, Vec<usize>),
    chosen: Vec<usize>,
}

impl DefaultCpus {
    pub fn for_ports(&mut self, ports: &[NativePort]) -> Result<&[usize], Error> {
        let allowed = sched_getaffinity(None).doing("read this process's CPUs")?;
        let allowed = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
        let cards = ports.iter().map(|port| port.ifindex);
        let now = (cards.collect(), allowed.collect());
        if self.chosen_for != now {
            let near: Vec<_> = ports.iter().filter_map(local_cpus).collect();
            let interrupted: Vec<_> = ports.iter().flat_map(interrupted_cpus).collect();
            self.chosen = choose(now.1.clone(), &near, &interrupted);
            self.chosen_for = now;
        }
        Ok(&self.chosen)
    }
}

/// A virtio card's PCI device is the parent of its own.
fn in_pci_device<T>(port: &NativePort, read: impl Fn(String) -> Option<T>) -> Option<T> {
    ["device", "device/.."]
        .into_iter()
        .find_map(|device| read(format!("/sys/class/net/{}/{device}", port.name)))
}

fn local_cpus(port: &NativePort) -> Option<String> {
    in_pci_device(port, |device| {
        fs::read_to_string(device + "/local_cpulist").ok()
    })
}

/// One list of CPUs for each of the card's interrupts.
fn interrupted_cpus(port: &NativePort) -> impl Iterator<Item = String> {
    let interrupts = in_pci_device(port, |device| fs::read_dir(device + "/msi_irqs").ok());
    interrupts.into_iter().flatten().filter_map(|entry| {
        let number = entry.ok()?.file_name().into_string().ok()?;
        fs::read_to_string(format!("/proc/irq/{number}/effective_affinity_list")).ok()
    })
}

/// The CPUs on the NUMA node of the most cards. The very first is left to Linux and the control process. Those with
/// the fewest interrupts lead, since a card that receives at full rate leaves no time to a worker on its CPU.
fn choose(mut cpus: Vec<usize>, near_each_card: &[String], interrupted: &[String]) -> Vec<usize> {
    if cpus.len() > 1 {
        cpus.remove(0);
    }
    let holding = |lists: &[String], cpu| lists.iter().filter(|it| list_holds(it, cpu)).count();
    let most = cpus.iter().map(|&cpu| holding(near_each_card, cpu)).max();
    cpus.retain(|&cpu| Some(holding(near_each_card, cpu)) == most);
    cpus.sort_by_cached_key(|&cpu| holding(interrupted, cpu));
    cpus
}

/// `list` is in the kernel's form, such as `0-3,8`.
fn list_holds(list: &str, cpu: usize) -> bool {
    list.trim().split(',').any(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&cpu))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_go_to_the_numa_node_of_their_cards() {
        let lists = ["4-5,7\n", "4-5,7\n", "0-3,6\n"].map(String::from);
        assert_eq!(choose((0..8).collect(), &lists, &[]), [4, 5, 7]);
        assert_eq!(choose((0..3).collect(), &[], &[]), [1, 2]);
        assert_eq!(choose(vec![3], &lists, &[]), [3]);
    }

    #[test]
    fn workers_keep_away_from_the_cards_interrupts() {
        let interrupted = ["1\n", "2\n", "1\n"].map(String::from);
        assert_eq!(choose((0..5).collect(), &[], &interrupted), [3, 4, 2, 1]);
    }
}
