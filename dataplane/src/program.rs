//! Loading the XDP program onto the pinned maps, and its log.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf};
use aya::programs::{RawTracePoint, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use aya_obj::programs::XdpAttachType;
use rustix::event::{PollFd, PollFlags, poll};
use tracing::{info, warn};

use crate::btf::FIELDS;
use crate::error::{Doing, Error, from_aya};
use crate::maps::{Maps, PINNED};
use crate::pins::Pins;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../ebpf/ripwire.bpf.o");

const PROGRAM_PREFIX: &str = "rw_program_";
/// The program logs from the packet path, so a fault could repeat very fast.
const LOG_PAUSE: Duration = Duration::from_secs(10);

pub struct Program {
    object: Ebpf,
    forwarder: Xdp,
    id: u32,
}

pub struct Loaded {
    pub program: Program,
    pub maps: Maps,
    pub trace: RingBuf<MapData>,
    pub log: ProgramLog,
}

/// Maps of another layout are replaced. That loses no packet: the attached program keeps the old maps until the new
/// program takes its place, and that one leaves all to Linux until the control process has filled the new.
pub fn load(pins: &Pins) -> Result<Loaded, Error> {
    let kept = match Maps::open(pins.folder()) {
        Ok(maps) => Some(maps),
        Err(error) if error.is_permission_denied() => return Err(error),
        Err(Error::MapsNotReady(_)) => None,
        Err(error) => {
            warn!("replacing the pinned maps: {error}");
            None
        }
    };
    if kept.is_none() {
        pins.remove_maps()?;
    }

    // A kernel in lockdown refuses a program that may read its memory.
    let veth_fields = FIELDS.veth_tag.filter(|_| sees_hidden_tags());
    let veth_fields: [u64; 4] = bytemuck::must_cast(veth_fields.unwrap_or_default());
    let mut loader = EbpfLoader::new();
    loader.override_global("VETH_FIELDS", &veth_fields, true);
    // The program has no CO-RE relocation, so it needs none of the kernel's types.
    loader.btf(None);
    for name in PINNED {
        loader.map_pin_path(name, pins.map(name));
    }
    loader.map_pin_path("AYA_LOGS", pins.map("rw_log"));
    let mut object = loader
        .load(OBJECT)
        .map_err(from_aya)
        .doing("create the BPF maps")?;
    let log = EbpfLogger::init_with_logger(&mut object, Throttle::default())
        .map_err(from_aya)
        .doing("open the XDP program's log")?;
    let trace = part(object.take_map("rw_trace"))?;

    part::<_, &mut SchedClassifier>(object.program_mut("ripwire_return"))?
        .load()
        .map_err(from_aya)
        .doing("load the tc program")?;
    let forwarder = pinned_forwarder(&mut object, pins)?;
    let id = forwarder
        .info()
        .map_err(from_aya)
        .doing("identify the XDP program")?
        .id();

    let maps = kept.map_or_else(|| Maps::initialize(pins), Ok)?;
    Ok(Loaded {
        program: Program {
            object,
            forwarder,
            id,
        },
        maps,
        trace,
        log: ProgramLog(log),
    })
}

/// Some drivers reset the card when one program takes another's place. So the program that an earlier process has
/// loaded from the same object, onto the same maps, is used again.
fn pinned_forwarder(object: &mut Ebpf, pins: &Pins) -> Result<Xdp, Error> {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(OBJECT);
    let path = pins.map(&format!("{PROGRAM_PREFIX}{hash:016x}"));
    if !path.exists() {
        let xdp: &mut Xdp = part(object.program_mut("ripwire_forward"))?;
        xdp.load().map_err(from_aya).doing("load the XDP program")?;
        pins.remove_all(PROGRAM_PREFIX)?;
        xdp.pin(&path)
            .map_err(from_aya)
            .doing("pin the XDP program")?;
    }
    Xdp::from_pin(&path, XdpAttachType::Interface)
        .map_err(from_aya)
        .doing("open the XDP program")
}

/// Whether the XDP program sees the VLAN tags that a veth's peer puts beside its frames.
pub fn sees_hidden_tags() -> bool {
    FIELDS.veth_tag.is_some() && !is_locked_down()
}

fn is_locked_down() -> bool {
    std::fs::read_to_string("/sys/kernel/security/lockdown")
        .is_ok_and(|modes| modes.contains("[confidentiality]"))
}

/// The program that reads a veth's peer, alone.
pub fn load_peer_reader() -> Option<Ebpf> {
    let mut object = EbpfLoader::new().btf(None).load(OBJECT).ok()?;
    let names: Vec<_> = object.maps().map(|(name, _)| name.to_owned()).collect();
    let reader: &mut SchedClassifier = part(object.program_mut("ripwire_peer")).ok()?;
    reader.load().ok()?;
    names.iter().for_each(|name| drop(object.take_map(name)));
    Some(object)
}

/// One of the object's maps or programs, as its own type.
fn part<P: TryInto<T>, T>(found: Option<P>) -> Result<T, Error> {
    found
        .and_then(|part| part.try_into().ok())
        .ok_or(std::io::ErrorKind::NotFound)
        .doing("find a part of the XDP object")
}

impl Program {
    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn forwarder(&mut self) -> &mut Xdp {
        &mut self.forwarder
    }

    pub fn returner(&mut self) -> Result<&mut SchedClassifier, Error> {
        part(self.object.program_mut("ripwire_return"))
    }

    pub fn watcher(&mut self, name: &str) -> Result<&mut RawTracePoint, Error> {
        part(self.object.program_mut(name))
    }
}

pub struct ProgramLog(EbpfLogger<Throttle>);

impl ProgramLog {
    /// Copies the program's lines to the process's log, for good.
    pub fn relay(mut self) {
        loop {
            let _interrupted = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], None);
            self.0.flush();
        }
    }
}

/// When the last line was let through, and how many were held back since.
#[derive(Default)]
struct Throttle(Mutex<(Option<Instant>, u64)>);

impl log::Log for Throttle {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let Ok(mut state) = self.0.lock() else { return };
        let (last, suppressed) = &mut *state;
        if last.is_some_and(|last| last.elapsed() < LOG_PAUSE) {
            *suppressed += 1;
        } else {
            info!(suppressed = std::mem::take(suppressed), "{}", record.args());
            *last = Some(Instant::now());
        }
    }

    fn flush(&self) {}
}
