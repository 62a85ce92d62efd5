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
use super::shared::Commons;
use super::stop::Stop;
use super::worker::{Gauges, Worker};
use crate::error::Error;
use crate::status::WorkerStatus;
use crate::threads;
use crate::xsk::Form;

/// Checks in a row, about a second apart, that may find a worker without a new beat.
const MISSED_BEATS: u32 = 5;
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// For a frame that the program has decided to send to a socket to arrive there.
const IN_FLIGHT: Duration = Duration::from_millis(2);

struct Member {
    /// Gives its lanes back when it ends.
    thread: JoinHandle<Vec<Lane>>,
    status: WorkerStatus,
    gauges: Arc<CachePadded<Gauges>>,
    last_beat: u64,
    missed_beats: u32,
}

pub struct Crew {
    pub plan: Plan,
    pub form: Form,
    commons: Arc<Commons>,
    stop: Arc<Stop>,
    members: Vec<Member>,
}

impl Crew {
    /// Takes the lanes, which must be the plan's.
    pub fn start(
        commons: &Arc<Commons>,
        plan: &Plan,
        form: Form,
        lanes: &mut Vec<Lane>,
    ) -> Result<Self, Error> {
        let mut crew = Self {
            plan: plan.clone(),
            form,
            commons: commons.clone(),
            stop: Arc::new(Stop::new()?),
            members: Vec::new(),
        };
        for number in 0..plan.cpus.len() {
            let own = lanes.extract_if(.., |lane| plan.worker_of(lane.number) == number);
            if let Err(error) = crew.add_worker(number, own.collect()) {
                crew.stop()?;
                return Err(error);
            }
        }
        crew.steer(true);
        Ok(crew)
    }

    fn add_worker(&mut self, number: usize, mut lanes: Vec<Lane>) -> Result<(), Error> {
        let (commons, plan, stop) = (self.commons.clone(), self.plan.clone(), self.stop.clone());
        let cpu = plan.cpus[number];
        let status = describe(&plan, cpu, &lanes);
        let gauges = Arc::<CachePadded<Gauges>>::default();
        let (report, outcome) = crossbeam_channel::bounded(1);
        let work = {
            let gauges = gauges.clone();
            move || {
                match pin_to(cpu)
                    .and_then(|()| Worker::new(&commons, &gauges, &stop, &plan, &mut lanes))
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
        self.members.push(Member {
            thread: threads::spawn(&format!("rw-worker-{number}"), work)?,
            status,
            gauges,
            last_beat: 0,
            missed_beats: 0,
        });
        outcome.recv().unwrap_or(Err(Error::WorkerHung(cpu)))
    }

    /// Tells the program whether to send frames to the workers.
    pub fn steer(&self, to_workers: bool) {
        for port in &self.plan.ports {
            let entry = &self.commons.maps.ports()[port.slot as usize];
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
        for member in self.members {
            while !member.thread.is_finished() {
                if Instant::now() > deadline {
                    return Err(Error::WorkerHung(member.status.cpu));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            lanes.extend(member.thread.join().unwrap_or_default());
        }
        Ok(lanes)
    }

    /// Counts checks and not seconds, so that a process that was stopped as a whole does not blame its workers.
    pub fn check_beats(&mut self) -> Result<(), Error> {
        for member in &mut self.members {
            let beat = member.gauges.beats.load(Ordering::Relaxed);
            member.missed_beats = if beat == member.last_beat {
                member.missed_beats + 1
            } else {
                0
            };
            member.last_beat = beat;
            if member.missed_beats >= MISSED_BEATS {
                return Err(Error::WorkerHung(member.status.cpu));
            }
        }
        Ok(())
    }

    /// False once a worker has ended or has lost a socket.
    pub fn is_whole(&self) -> bool {
        self.members.iter().all(|member| {
            !member.thread.is_finished() && !member.gauges.lost_a_socket.load(Ordering::Relaxed)
        })
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        let status = |member: &Member| WorkerStatus {
            frames_leaked: member.gauges.frames_leaked.load(Ordering::Relaxed),
            ..member.status.clone()
        };
        self.members.iter().map(status).collect()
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
