//! The worker threads of one plan, from their start to their end.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use forward::layout::{Port, PortSettings};

use super::cpus::pin_to;
use super::lane::Lane;
use super::plan::{Plan, served_queues};
use super::shared::SharedState;
use super::stop::Stop;
use super::worker::{Health, Worker};
use crate::error::Error;
use crate::status::WorkerStatus;
use crate::threads;
use crate::xsk::BindOptions;

/// Checks in a row, about a second apart, that may find a worker without a new heartbeat.
const MISSED_HEARTBEATS: u32 = 5;
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// For a frame that the program has decided to send to a socket to arrive there.
const IN_FLIGHT: Duration = Duration::from_millis(2);

struct WorkerThread {
    /// Gives its lanes back when it ends.
    thread: JoinHandle<Vec<Lane>>,
    status: WorkerStatus,
    health: Arc<CachePadded<Health>>,
    last_heartbeat: u64,
    missed_heartbeats: u32,
}

pub struct WorkerPool {
    pub plan: Plan,
    pub options: BindOptions,
    shared: Arc<SharedState>,
    stop: Arc<Stop>,
    workers: Vec<WorkerThread>,
}

impl WorkerPool {
    /// Takes the lanes, which must be the plan's.
    pub fn start(
        shared: &Arc<SharedState>,
        plan: &Plan,
        options: BindOptions,
        lanes: &mut Vec<Lane>,
    ) -> Result<Self, Error> {
        let mut pool = Self {
            plan: plan.clone(),
            options,
            shared: shared.clone(),
            stop: Arc::new(Stop::new()?),
            workers: Vec::new(),
        };
        for number in 0..plan.cpus.len() {
            let own = lanes.extract_if(.., |lane| plan.worker_of(lane.number) == number);
            if let Err(error) = pool.add_worker(number, own.collect()) {
                pool.stop()?;
                return Err(error);
            }
        }
        pool.steer(true);
        Ok(pool)
    }

    fn add_worker(&mut self, number: usize, mut lanes: Vec<Lane>) -> Result<(), Error> {
        let (shared, plan, stop) = (self.shared.clone(), self.plan.clone(), self.stop.clone());
        let cpu = plan.cpus[number];
        let status = describe(&plan, cpu, &lanes);
        let health = Arc::<CachePadded<Health>>::default();
        let (report, outcome) = crossbeam_channel::bounded(1);
        let work = {
            let health = health.clone();
            move || {
                match pin_to(cpu)
                    .and_then(|()| Worker::new(&shared, &health, &stop, &plan, &mut lanes))
                {
                    Ok(worker) => {
                        let _nobody_waits = report.send(Ok(()));
                        worker.run();
                    }
                    Err(error) => _ = report.send(Err(error)),
                }
                lanes
            }
        };
        self.workers.push(WorkerThread {
            thread: threads::spawn(&format!("rw-worker-{number}"), work)?,
            status,
            health,
            last_heartbeat: 0,
            missed_heartbeats: 0,
        });
        outcome.recv().unwrap_or(Err(Error::WorkerHung(cpu)))
    }

    /// Tells the program whether to send frames to the workers.
    pub fn steer(&self, to_workers: bool) {
        for port in &self.plan.ports {
            let entry = &self.shared.maps.ports()[port.slot as usize];
            let settings = entry.get(Port::SETTINGS);
            if settings.ifindex == port.ifindex {
                let worker_queues = if to_workers {
                    served_queues(port) as u8
                } else {
                    0
                };
                entry.set(
                    Port::SETTINGS,
                    PortSettings {
                        worker_queues,
                        ..settings
                    },
                );
            }
        }
    }

    /// Loses no frame: the program takes the queues over, and then the workers empty their rings.
    pub fn stop(self) -> Result<Vec<Lane>, Error> {
        self.steer(false);
        std::thread::sleep(IN_FLIGHT);
        self.stop.set();
        let deadline = Instant::now() + STOP_TIMEOUT;
        let mut lanes = Vec::new();
        for worker in self.workers {
            while !worker.thread.is_finished() {
                if Instant::now() > deadline {
                    return Err(Error::WorkerHung(worker.status.cpu));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            lanes.extend(worker.thread.join().unwrap_or_default());
        }
        Ok(lanes)
    }

    /// Counts checks and not seconds, so that a process that was stopped as a whole does not blame its workers.
    pub fn check_heartbeats(&mut self) -> Result<(), Error> {
        for worker in &mut self.workers {
            let heartbeat = worker.health.heartbeats.load(Ordering::Relaxed);
            worker.missed_heartbeats = if heartbeat == worker.last_heartbeat {
                worker.missed_heartbeats + 1
            } else {
                0
            };
            worker.last_heartbeat = heartbeat;
            if worker.missed_heartbeats >= MISSED_HEARTBEATS {
                return Err(Error::WorkerHung(worker.status.cpu));
            }
        }
        Ok(())
    }

    /// False once a worker has ended or has lost a socket.
    pub fn is_healthy(&self) -> bool {
        self.workers.iter().all(|worker| {
            !worker.thread.is_finished() && !worker.health.lost_a_socket.load(Ordering::Relaxed)
        })
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        let status = |worker: &WorkerThread| WorkerStatus {
            frames_leaked: worker.health.frames_leaked.load(Ordering::Relaxed),
            ..worker.status.clone()
        };
        self.workers.iter().map(status).collect()
    }
}

fn describe(plan: &Plan, cpu: usize, lanes: &[Lane]) -> WorkerStatus {
    let mut queues: Vec<_> = (lanes.iter().flat_map(|lane| &lane.sockets))
        .filter_map(|socket| {
            let binding = socket.binding();
            let port = (plan.ports.iter()).position(|port| port.ifindex == binding.ifindex)?;
            Some((binding.queue, port))
        })
        .collect();
    queues.sort_unstable();
    WorkerStatus {
        cpu,
        queues: (queues.into_iter())
            .map(|(queue, port)| format!("{}:{queue}", plan.ports[port].name))
            .collect(),
        huge_pages: lanes.iter().all(|lane| lane.umem.has_huge_pages()),
        frames: lanes.iter().map(|lane| lane.umem.capacity()).sum(),
        frames_leaked: 0,
    }
}
