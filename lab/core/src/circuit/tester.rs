//! Loads the tester's XDP program, sets it going, and reads what it counted.

use std::net::Ipv4Addr;
use std::thread::{sleep, yield_now};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, DevMap, MapData};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use bytemuck::{Zeroable, must_cast};
use rustix::io::Errno;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use socket2::Socket;

use super::layout::{BLOCK_ENTRIES, Block, COPIES, Macs, Settings, State, TTL};
use super::{Circuit, Gateway, Script};
use crate::{Mac, Port, packet_socket, sys};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../../ebpf/tester.bpf.o");

/// A frame that stays away so long is lost.
const SILENCE: Duration = Duration::from_secs(2);

type StateWords = [u64; size_of::<State>() / 8];
type BlockWords = [u64; size_of::<Block>() / 8];

/// What the router does to a frame. Its checksums must be right in every case.
#[derive(Clone, Copy, Debug)]
pub enum Expected {
    /// Lowers the TTL, and sends it to its flow's gateway.
    Routed,
    /// The same, and gives it this source.
    Translated(Ipv4Addr),
    /// Sends it to the first gateway as it is.
    Reflected,
}

/// A load ends at whichever of its limits comes first.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Not timed.
    pub warm_up: Duration,
    pub duration: Duration,
    pub most_frames: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Tally {
    pub sent: u64,
    /// Frames that came back as expected.
    pub returned: u64,
    pub wrong: u64,
    timed_frames: u64,
    timed: Duration,
}

impl Tally {
    /// Frames sent a second, after the warm-up.
    pub fn per_second(&self) -> Result<f64> {
        ensure!(self.timed_frames > 0, "too few frames to time: {self:?}");
        Ok(self.timed_frames as f64 / self.timed.as_secs_f64())
    }

    /// Fails unless every frame came back as expected.
    pub fn complete(self) -> Result<Self> {
        let (sent, wrong) = (self.sent, self.wrong);
        let lost = sent.saturating_sub(self.returned + wrong);
        ensure!(
            wrong == 0 && lost == 0,
            "of {sent} frames, {wrong} came back wrong and {lost} not at all"
        );
        Ok(self)
    }
}

/// A circuit has room for one. Its programs go when it does, or its process.
pub struct Tester {
    _object: Ebpf,
    state: Array<MapData, StateWords>,
    settings: Settings,
    template: Vec<u8>,
    socket: Socket,
    outlet: Port,
    cpu: usize,
}

impl Tester {
    /// The core that a load runs on: the last that this thread may use.
    pub fn default_cpu() -> Result<usize> {
        let allowed = sched_getaffinity(None)?;
        let last = (0..CpuSet::MAX_CPU).rfind(|cpu| allowed.is_set(*cpu));
        last.context("no core to run on")
    }

    /// Sends nothing yet. A router's AF_XDP worker must be on `cpu` too.
    pub fn new(circuit: &Circuit, script: &Script, expected: Expected, cpu: usize) -> Result<Self> {
        let blocks = script.entries.chunks(BLOCK_ENTRIES);
        let mut object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("tester_script", blocks.len().try_into()?)
            .load(OBJECT)
            .context("cannot load the tester")?;
        let launch = program(&mut object, "tester_launch")?;
        launch.load()?;
        let launch = launch.fd()?.try_clone()?;
        for (name, port) in [
            ("tester_spark", &circuit.starter.1),
            ("tester_return", &circuit.inlet),
            ("tester_answered", &circuit.outlet),
        ] {
            let program = program(&mut object, name)?;
            program.load()?;
            (port.node()).run(|| Ok(program.attach_to_if_index(port.index(), XdpMode::Driver)?))?;
        }
        let mut take = |name| object.take_map(name).context("the tester lacks a map");
        let state = take("tester_state")?.try_into()?;
        let mut copies = DevMap::try_from(take("tester_copies")?)?;
        let outlet = circuit.outlet.clone();
        outlet.node().run(|| {
            Ok((0..COPIES).try_for_each(|it| copies.set(it, outlet.index(), Some(&launch), 0))?)
        })?;
        let socket = packet_socket(&circuit.starter.0)?;
        sys::bind_to_port(&socket, circuit.starter.0.index(), 0)?;
        let mut map: Array<_, BlockWords> = take("tester_script")?.try_into()?;
        for (index, entries) in (0..).zip(blocks) {
            let mut block = Block::zeroed();
            block[..entries.len()].copy_from_slice(entries);
            map.set(index, must_cast::<_, BlockWords>(block), 0)?;
        }

        let is_routed = !matches!(expected, Expected::Reflected);
        let settings = Settings {
            leaving: macs(circuit.west.mac()?, circuit.outlet.mac()?),
            returning: macs(Gateway::FIRST.mac(), circuit.east.mac()?),
            ifindex: circuit.outlet.index(),
            entries: script.entries.len().try_into()?,
            translated_source: match expected {
                Expected::Translated(source) => source.to_bits().to_be(),
                _ => 0,
            },
            gateway_mask: if is_routed { u16::MAX } else { 0 },
            returning_ttl: TTL - u8::from(is_routed),
            ..Settings::zeroed()
        };
        Ok(Self {
            _object: object,
            state,
            settings,
            template: script.template.clone(),
            socket,
            outlet,
            cpu,
        })
    }

    /// Sends frames round as fast as the router returns them. Each load goes on in the script where
    /// the last one ended.
    pub fn circulate(&mut self, load: Load) -> Result<Tally> {
        self.go_round(load, COPIES, false)
    }

    /// The same with a single frame, which therefore waits in no queue.
    pub fn circulate_one(&mut self, load: Load) -> Result<Tally> {
        self.go_round(load, 1, false)
    }

    /// Answers each frame through the router too, so that its connection is established. A frame
    /// has returned when its answer has.
    pub fn converse(&mut self, load: Load) -> Result<Tally> {
        self.go_round(load, COPIES, true)
    }

    /// Sends new frames whether or not any returns, for a router that should drop them.
    pub fn flood(&mut self, load: Load) -> Result<Tally> {
        let overflows = self.outlet.statistic("tx_dropped")?;
        self.arm(load, 0, false)?;
        let end = Instant::now() + load.warm_up + load.duration;
        // The router takes one spark's copies before the call that sent it returns.
        let sparks = (0..load.most_frames).step_by(COPIES as usize);
        self.spark(sparks.take_while(|_| Instant::now() < end))?;
        let overflows = self.outlet.statistic("tx_dropped")? - overflows;
        ensure!(
            overflows == 0,
            "{overflows} frames never reached the router"
        );
        Ok(tally(&self.read()?))
    }

    fn go_round(&mut self, load: Load, frames: u32, answers: bool) -> Result<Tally> {
        let frames = load.most_frames.min(frames.into());
        self.arm(load, u64::from(COPIES) - frames, answers)?;
        self.spark(0..1)?;
        let (mut sent, mut last_progress) = (0, Instant::now());
        loop {
            let state = self.read()?;
            if state.sent != sent {
                (sent, last_progress) = (state.sent, Instant::now());
            }
            // While it runs, the program counts a frame back an instant before it sends the next.
            let has_ended = state.sent >= state.budget || state.wrong >= frames;
            let is_empty = has_ended && state.returned + state.wrong >= state.sent;
            if is_empty || last_progress.elapsed() > SILENCE {
                return Ok(tally(&state));
            }
            sleep(Duration::from_millis(10));
        }
    }

    fn arm(&mut self, load: Load, surplus: u64, answers: bool) -> Result<()> {
        let state = State {
            settings: Settings {
                answers: answers.into(),
                warm_up_ns: load.warm_up.as_nanos().try_into()?,
                longest_ns: (load.warm_up + load.duration).as_nanos().try_into()?,
                ..self.settings
            },
            budget: load.most_frames,
            surplus,
            cursor: self.read()?.cursor,
            ..State::zeroed()
        };
        Ok(self.state.set(0, must_cast::<_, StateWords>(state), 0)?)
    }

    fn spark(&self, mut sparks: impl Iterator + Send) -> Result<()> {
        let (socket, template, mut core) = (&self.socket, &self.template, CpuSet::new());
        core.set(self.cpu);
        self.outlet.node().run(|| {
            // A veth's frames are received on the core that sent them.
            sched_setaffinity(None, &core)?;
            let spark = |_| match socket.send(template) {
                // The kernel has left its receiving to a thread, which needs the core. The program counts what it sends.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::NOBUFS) => {
                    yield_now();
                    Ok(())
                }
                sent => sent.map(drop),
            };
            sparks.try_for_each(spark).context("cannot send a frame")
        })
    }

    fn read(&self) -> Result<State> {
        Ok(must_cast(self.state.get(&0, 0)?))
    }
}

fn tally(state: &State) -> Tally {
    Tally {
        sent: state.sent,
        returned: state.returned,
        wrong: state.wrong,
        timed_frames: state.last.sent.saturating_sub(state.warm.sent),
        timed: Duration::from_nanos(state.last.ns.saturating_sub(state.warm.ns)),
    }
}

fn macs(destination: Mac, source: Mac) -> Macs {
    must_cast([destination, source])
}

fn program<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let found = object.program_mut(name);
    Ok(found.context("the tester lacks a program")?.try_into()?)
}
