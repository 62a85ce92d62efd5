//! Whether workers run at all, how their sockets are bound, and which queues and how much memory each lane has.

use forward::layout::{MAX_WORKER_PORTS, ONE_BUFFER, QUEUES_PER_PORT, SMALLEST_BUFFER};

use super::batch::BATCH;
use crate::drivers::{ONE_PAGE_MTU, STANDARD_MTU};
use crate::error::Error;
use crate::ports::{NativePort, ZeroCopy};
use crate::xsk::{BindOptions, Binding, MAX_BUFFERS, MAX_SOCKETS, Mode};
use crate::{Engine, Settings};

/// What one socket may have waiting, at least and at most.
const BACKLOG: (usize, usize) = (256, 2048);
/// What the sockets of one lane, and of all lanes, may have waiting before each gets less.
const LANE_BACKLOG: usize = 16_384;
const TOTAL_BACKLOG: usize = 65_536;
/// Up to this many sockets in all, each lane has room for one more port, which then resets no other.
const FEW_SOCKETS: usize = 32;
/// The kernel keeps about this much for each frame of a UMEM, and again for each socket that shares it.
const KERNEL_BYTES_PER_FRAME: usize = 128;
const MAX_KERNEL_BYTES: usize = 512 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub ports: Vec<NativePort>,
    /// One for each worker.
    pub cpus: Vec<usize>,
    /// To try in turn. They hold for a whole UMEM, and so for all ports.
    pub bind_options: Vec<BindOptions>,
    pub busy_poll: bool,
    lane_count: u32,
}

pub struct LanePlan {
    pub number: u32,
    /// That of its worker.
    pub cpu: usize,
    /// Each with its port's name.
    pub sockets: Vec<(String, Binding)>,
    /// Enough for every ring to be full at once, so that the pool never runs dry.
    pub frames: usize,
    pub spare_frames: usize,
}

impl LanePlan {
    /// What a worker holds between two rings.
    pub const FRAMES_IN_HAND: usize = BATCH + MAX_BUFFERS;

    pub fn bindings(&self) -> impl Iterator<Item = Binding> {
        self.sockets.iter().map(|&(_, binding)| binding)
    }
}

impl Plan {
    /// `Err` says why the XDP program forwards alone, unless that is what the configuration asks for.
    pub fn new(
        settings: &Settings,
        ports: &[NativePort],
        cpus: &[usize],
    ) -> Result<Self, Option<String>> {
        let bind_options = match settings.engine {
            Engine::Xdp => return Err(None),
            Engine::Auto => vec![zero_copy_options(ports, false)?],
            Engine::Afxdp => (zero_copy_options(ports, true).into_iter())
                .chain(copy_options(ports))
                .collect(),
        };
        if ports.iter().any(|port| !port.has_queue_block) {
            return Err(Some(format!(
                "workers serve at most {MAX_WORKER_PORTS} ports"
            )));
        }
        // Each lane sends on a queue of its own on every port.
        let lane_count = (ports.iter())
            .map(|port| served_queues(port).min(port.abilities.tx_queues))
            .min()
            .ok_or_else(|| "no port runs XDP in native mode".to_owned())?;
        Ok(Self {
            ports: ports.to_vec(),
            cpus: cpus.iter().copied().take(lane_count as usize).collect(),
            bind_options,
            busy_poll: settings.busy_poll,
            lane_count,
        })
    }

    /// The number of the worker that runs a lane.
    pub fn worker_of(&self, lane: u32) -> usize {
        lane as usize % self.cpus.len()
    }

    pub fn port(&self, ifindex: u32) -> Option<&NativePort> {
        self.ports.iter().find(|port| port.ifindex == ifindex)
    }

    /// The longest frame in several buffers that every port can send, or 0.
    pub fn longest_multi_buffer(&self, options: BindOptions) -> u32 {
        let buffers = self.ports.iter().map(|it| it.abilities.zero_copy_buffers);
        let bytes = match options.mode {
            _ if !options.multi_buffer => 0,
            Mode::Copy => MAX_BUFFERS * ONE_BUFFER,
            Mode::ZeroCopy => buffers.fold(MAX_BUFFERS as u32, u32::min) as usize * SMALLEST_BUFFER,
        };
        bytes as u32
    }

    /// Refuses sockets that would cost too much of the kernel's memory.
    pub fn lanes(&self, options: BindOptions) -> Result<Vec<LanePlan>, Error> {
        let lanes: Vec<_> = (0..self.lane_count)
            .map(|number| self.lane(number, options))
            .collect();
        let cost = |lane: &LanePlan| {
            lane.sockets.len() * (lane.frames + lane.spare_frames) * KERNEL_BYTES_PER_FRAME
        };
        let most = lanes.iter().map(|lane| lane.sockets.len()).max();
        if most > Some(MAX_SOCKETS) || lanes.iter().map(cost).sum::<usize>() > MAX_KERNEL_BYTES {
            return Err(Error::Refused(format!(
                "{} queues would share one UMEM, which costs too much of the kernel's memory; give all ports the same number of queues, or fewer, with `ethtool -L`",
                most.unwrap_or(0)
            )));
        }
        Ok(lanes)
    }

    fn lane(&self, number: u32, options: BindOptions) -> LanePlan {
        let queues: Vec<_> = (self.ports.iter())
            .flat_map(|port| {
                let queues = (number..served_queues(port)).step_by(self.lane_count as usize);
                queues.map(move |queue| (port, queue))
            })
            .collect();
        let total = self.ports.iter().map(served_queues).sum::<u32>() as usize;
        let share = (TOTAL_BACKLOG / total).min(LANE_BACKLOG / queues.len());
        let backlog = 1 << share.clamp(BACKLOG.0, BACKLOG.1).ilog2();
        let socket = |(port, queue): (&NativePort, u32)| {
            let binding = Binding {
                ifindex: port.ifindex,
                queue,
                card_frames: match options.mode {
                    Mode::ZeroCopy => port.abilities.rx_ring,
                    Mode::Copy => 0,
                },
                backlog,
                tx_frames: if queue == number { backlog } else { 0 },
            };
            (port.name.clone(), binding)
        };
        let sockets: Vec<_> = queues.into_iter().map(socket).collect();
        let frames = || sockets.iter().map(|(_, binding)| binding.frames());
        LanePlan {
            number,
            cpu: self.cpus[self.worker_of(number)],
            frames: frames().sum::<usize>() + LanePlan::FRAMES_IN_HAND,
            spare_frames: frames().max().filter(|_| total <= FEW_SOCKETS).unwrap_or(0),
            sockets,
        }
    }
}

pub fn served_queues(port: &NativePort) -> u32 {
    port.abilities.rx_queues.min(QUEUES_PER_PORT)
}

/// `Err` names a port that rules it out.
fn zero_copy_options(ports: &[NativePort], allows_doubtful: bool) -> Result<BindOptions, String> {
    let jumbo = (ports.iter()).find(|port| port.abilities.needs_multi_buffer());
    for NativePort {
        name, abilities, ..
    } in ports
    {
        match abilities.zero_copy() {
            ZeroCopy::Absent => {
                return Err(format!(
                    "{name} gives no zero-copy, and without it the xdp engine is faster"
                ));
            }
            ZeroCopy::Unsafe(why) => return Err(format!("{name}: {why}")),
            ZeroCopy::Doubtful(why) if !allows_doubtful => return Err(format!("{name}: {why}")),
            ZeroCopy::Doubtful(_) | ZeroCopy::Safe => {}
        }
        if let Some(jumbo) = jumbo.filter(|_| !abilities.has_multi_buffer_zero_copy()) {
            return Err(format!(
                "{name} has no zero-copy for frames in several buffers, which the MTU of {} needs",
                jumbo.name
            ));
        }
    }
    Ok(BindOptions {
        mode: Mode::ZeroCopy,
        multi_buffer: jumbo.is_some(),
    })
}

/// Sockets that left the longer frames of a flow to the XDP program would put it out of order.
fn copy_options(ports: &[NativePort]) -> impl Iterator<Item = BindOptions> {
    let mtu = ports.iter().map(|port| port.abilities.mtu).max();
    let choices = [
        (true, mtu > Some(STANDARD_MTU)),
        (false, mtu <= Some(ONE_PAGE_MTU)),
    ];
    choices.into_iter().filter_map(|(multi_buffer, suits)| {
        suits.then_some(BindOptions {
            mode: Mode::Copy,
            multi_buffer,
        })
    })
}

#[cfg(test)]
mod tests;
