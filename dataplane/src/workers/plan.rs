//! How many workers there are, on which CPUs, and which queues each one serves.

use forward::layout::QUEUES_PER_PORT;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::error::{Doing, Error};
use crate::ports::NativePort;
use crate::xsk::Mode;
use crate::{Engine, Settings};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub ports: Vec<NativePort>,
    /// One for each worker.
    pub cpus: Vec<usize>,
    /// To try in turn. A UMEM has one mode, so all ports share it.
    pub modes: Vec<Mode>,
    pub busy_poll: bool,
}

impl Plan {
    /// `Err` says why the XDP program forwards alone, unless that is what the configuration asks for.
    pub fn new(settings: &Settings, ports: &[NativePort]) -> Result<Self, Option<String>> {
        let without_zero_copy = ports.iter().find(|port| !port.zero_copy);
        let modes = match (settings.engine, without_zero_copy) {
            (Engine::Xdp, _) => return Err(None),
            (Engine::Auto, Some(port)) => {
                return Err(Some(format!(
                    "{} gives no zero-copy, and without it the xdp engine is faster",
                    port.name
                )));
            }
            (Engine::Auto, None) => vec![Mode::ZeroCopy],
            (Engine::Afxdp, Some(_)) => vec![Mode::Copy],
            (Engine::Afxdp, None) => vec![Mode::ZeroCopy, Mode::Copy],
        };
        // Each worker sends on a queue of its own on every port.
        let most = ports
            .iter()
            .map(|port| served_queues(port).min(port.tx_queues))
            .min();
        let most = most.ok_or_else(|| "no port runs XDP in native mode".to_owned())?;
        let mut cpus = if settings.cpus.is_empty() {
            default_cpus(ports).map_err(|error| error.to_string())?
        } else {
            settings.cpus.clone()
        };
        cpus.truncate(most as usize);
        Ok(Self {
            ports: ports.to_vec(),
            cpus,
            modes,
            busy_poll: settings.busy_poll,
        })
    }

    /// A worker's queues. It sends on those that have its own number, which come first, in the order of the ports.
    pub fn queues(&self, worker: usize) -> Vec<(&NativePort, u32)> {
        let of_port = |port| {
            (worker as u32..served_queues(port))
                .step_by(self.cpus.len())
                .map(move |queue| (port, queue))
        };
        let mut queues: Vec<_> = self.ports.iter().flat_map(of_port).collect();
        queues.sort_by_key(|&(_, queue)| queue);
        queues
    }
}

pub fn served_queues(port: &NativePort) -> u32 {
    port.rx_queues.min(QUEUES_PER_PORT)
}

fn allowed_cpus() -> Result<Vec<usize>, Error> {
    let allowed = sched_getaffinity(None).doing("read this process's CPUs")?;
    Ok((0..CpuSet::MAX_CPU)
        .filter(|&cpu| allowed.is_set(cpu))
        .collect())
}

/// Isolated CPUs are outside a process's affinity and still usable, so the only sure test is to try.
pub fn check_cpus(cpus: &[usize]) -> Result<(), Error> {
    let trial = || cpus.iter().try_for_each(|&cpu| pin_to(cpu));
    std::thread::scope(|scope| scope.spawn(trial).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub fn pin_to(cpu: usize) -> Result<(), Error> {
    let mut only = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        only.set(cpu);
    }
    rustix::thread::sched_setaffinity(None, &only).map_err(|_| Error::CpuUnavailable(cpu))
}

fn default_cpus(ports: &[NativePort]) -> Result<Vec<usize>, Error> {
    let near = |port: &NativePort| {
        std::fs::read_to_string(format!("/sys/class/net/{}/device/local_cpulist", port.name)).ok()
    };
    Ok(choose_cpus(
        allowed_cpus()?,
        &ports.iter().filter_map(near).collect::<Vec<_>>(),
    ))
}

/// The CPUs on the NUMA node of the most cards. The very first is left to Linux and the control process.
fn choose_cpus(mut cpus: Vec<usize>, near_each_card: &[String]) -> Vec<usize> {
    if cpus.len() > 1 {
        cpus.remove(0);
    }
    let cards_near = |cpu: usize| {
        near_each_card
            .iter()
            .filter(|list| list_holds(list, cpu))
            .count()
    };
    let most = cpus.iter().map(|&cpu| cards_near(cpu)).max();
    cpus.retain(|&cpu| Some(cards_near(cpu)) == most);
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

    fn port(ifindex: u32, queues: u32, zero_copy: bool) -> NativePort {
        NativePort {
            name: format!("eth{ifindex}"),
            ifindex,
            slot: ifindex,
            rx_queues: queues,
            tx_queues: queues,
            zero_copy,
        }
    }

    fn plan(engine: Engine, ports: &[NativePort]) -> Result<Plan, Option<String>> {
        let (run_dir, pin_dir, interfaces) = Default::default();
        Plan::new(
            &Settings {
                run_dir,
                pin_dir,
                engine,
                cpus: vec![4, 5, 6],
                busy_poll: false,
                trust_veth_peers: false,
                interfaces,
            },
            ports,
        )
    }

    #[test]
    fn every_queue_has_one_worker_and_every_worker_a_queue_on_each_port() {
        let plan = plan(Engine::Afxdp, &[port(1, 5, false), port(2, 2, false)]).unwrap();
        let queues = |worker| {
            plan.queues(worker)
                .iter()
                .map(|(port, queue)| (port.ifindex, *queue))
                .collect::<Vec<_>>()
        };
        assert_eq!(plan.cpus, [4, 5]);
        assert_eq!(queues(0), [(1, 0), (2, 0), (1, 2), (1, 4)]);
        assert_eq!(queues(1), [(1, 1), (2, 1), (1, 3)]);
    }

    #[test]
    fn auto_takes_workers_only_when_every_port_gives_zero_copy() {
        assert_eq!(
            plan(Engine::Auto, &[port(1, 1, true), port(2, 1, true)])
                .unwrap()
                .modes,
            [Mode::ZeroCopy]
        );
        let note = plan(Engine::Auto, &[port(1, 1, true), port(2, 1, false)])
            .unwrap_err()
            .unwrap();
        assert!(note.starts_with("eth2 gives no zero-copy"), "{note}");
    }

    #[test]
    fn workers_go_to_the_numa_node_of_their_cards() {
        let lists = ["4-5,7\n", "4-5,7\n", "0-3,6\n"].map(String::from);
        assert_eq!(choose_cpus((0..8).collect(), &lists), [4, 5, 7]);
        assert_eq!(choose_cpus((0..3).collect(), &[]), [1, 2]);
        assert_eq!(choose_cpus(vec![3], &lists), [3]);
    }
}
