//! The worker threads of one plan, from their start to their end.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use forward::layout::{Port, PortSettings};

use super::batch::BATCH;
use super::plan::{Plan, pin_to, served_queues};
use super::worker::{Gauges, Worker};
use super::{Commons, MAX_SOCKETS, Stop};
use crate::error::{Doing, Error};
use crate::status::WorkerStatus;
use crate::xsk::{Mode, RX_FRAMES, TX_FRAMES, Umem};

/// Checks in a row, about a second apart, that may find a worker without a new beat.
const MISSED_BEATS: u32 = 5;
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// For a frame that the program has decided to send to a socket to arrive there.
const IN_FLIGHT: Duration = Duration::from_millis(2);

struct Member {
    thread: JoinHandle<()>,
    gauges: Arc<CachePadded<Gauges>>,
    last_beat: u64,
    missed_beats: u32,
}

pub struct Crew {
    pub plan: Plan,
    pub mode: Mode,
    commons: Arc<Commons>,
    stop: Arc<Stop>,
    members: Vec<Member>,
}

impl Crew {
    pub fn start(commons: &Arc<Commons>, plan: &Plan, mode: Mode) -> Result<Self, Error> {
        let mut crew = Self {
            plan: plan.clone(),
            mode,
            commons: commons.clone(),
            stop: Arc::new(Stop::new()?),
            members: Vec::new(),
        };
        for number in 0..plan.cpus.len() {
            if let Err(error) = crew.add_worker(number) {
                crew.stop()?;
                return Err(error);
            }
        }
        crew.steer(true);
        Ok(crew)
    }

    /// The worker makes its own UMEM and sockets, so that they are on its NUMA node.
    fn add_worker(&mut self, number: usize) -> Result<(), Error> {
        let (commons, plan, mode, stop) = (
            self.commons.clone(),
            self.plan.clone(),
            self.mode,
            self.stop.clone(),
        );
        let queues = plan.queues(number).len();
        if queues > MAX_SOCKETS {
            return Err(Error::Refused(format!(
                "one worker would serve {queues} queues, and {MAX_SOCKETS} is the most; add CPUs or use fewer queues"
            )));
        }
        let gauges = Arc::<CachePadded<Gauges>>::default();
        let (report, outcome) = crossbeam_channel::bounded(1);
        let work = {
            let (gauges, ready) = (gauges.clone(), report.clone());
            move || {
                pin_to(plan.cpus[number])?;
                // Enough for every ring to be full at once, so the pool never runs dry.
                let mut umem = Umem::new(queues * RX_FRAMES + plan.ports.len() * TX_FRAMES + BATCH)
                    .doing("allocate a UMEM")?;
                gauges
                    .huge_pages
                    .store(umem.has_huge_pages(), Ordering::Relaxed);
                let worker = Worker::bind(&commons, &gauges, umem.pool(), &plan, number, mode)?;
                let _nobody_waits = ready.send(Ok(()));
                worker.run(&stop);
                Ok(())
            }
        };
        let thread = crate::process::spawn(&format!("rw-worker-{number}"), move || {
            let _nobody_waits = report.try_send(work());
        })?;
        self.members.push(Member {
            thread,
            gauges,
            last_beat: 0,
            missed_beats: 0,
        });
        outcome
            .recv()
            .unwrap_or(Err(Error::WorkerHung(self.plan.cpus[number])))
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
    pub fn stop(self) -> Result<(), Error> {
        self.steer(false);
        std::thread::sleep(IN_FLIGHT);
        self.stop.set();
        let deadline = Instant::now() + STOP_TIMEOUT;
        for (member, &cpu) in self.members.iter().zip(&self.plan.cpus) {
            while !member.thread.is_finished() {
                if Instant::now() > deadline {
                    return Err(Error::WorkerHung(cpu));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    }

    /// Counts checks and not seconds, so that a process that was stopped as a whole does not blame its workers.
    pub fn check_beats(&mut self) -> Result<(), Error> {
        for (member, &cpu) in self.members.iter_mut().zip(&self.plan.cpus) {
            let beat = member.gauges.beats.load(Ordering::Relaxed);
            member.missed_beats = if beat == member.last_beat {
                member.missed_beats + 1
            } else {
                0
            };
            member.last_beat = beat;
            if member.missed_beats >= MISSED_BEATS {
                return Err(Error::WorkerHung(cpu));
            }
        }
        Ok(())
    }

    pub fn has_lost_a_worker(&self) -> bool {
        self.members
            .iter()
            .any(|member| member.thread.is_finished())
    }

    pub fn statuses(&self) -> Vec<WorkerStatus> {
        let status = |(number, member): (usize, &Member)| WorkerStatus {
            cpu: self.plan.cpus[number],
            queues: self
                .plan
                .queues(number)
                .iter()
                .map(|(port, queue)| format!("{}:{queue}", port.name))
                .collect(),
            huge_pages: member.gauges.huge_pages.load(Ordering::Relaxed),
            frames: member.gauges.frames.load(Ordering::Relaxed),
            frames_leaked: member.gauges.frames_leaked.load(Ordering::Relaxed),
        };
        self.members.iter().enumerate().map(status).collect()
    }
}
