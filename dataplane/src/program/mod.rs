//! Loading the XDP program onto the pinned maps.

mod logging;
mod object;
mod trial;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::ErrorKind;

use aya::Ebpf;
use aya::maps::{Map, MapData, ProgramArray, RingBuf};
use aya::programs::{RawTracePoint, SchedClassifier, Xdp};
use aya_obj::programs::XdpAttachType;
use forward::layout::VethFields;
use tracing::{debug, warn};

use self::logging::ProgramLog;
pub use self::object::PeerReader;
use self::object::{OBJECT, PEER_READER, load_classifier, loader, part};
pub use self::trial::TrialLoad;
use crate::btf::FIELDS;
use crate::error::{Doing, Error, from_aya};
use crate::maps::{Maps, PINNED};
use crate::pins::Pins;

const PROGRAM_PREFIX: &str = "rw_program_";
const SHORTCUT: &str = "ripwire_forward";
const STEPS: &str = "ripwire_steps";
const ALONE: &str = "ripwire_alone";
const FILTER: &str = "ripwire_filter";

pub struct Program {
    object: Ebpf,
    forwarder: Xdp,
    pin_name: String,
    has_tried_filter: bool,
    id: u32,
    sees_hidden_tags: bool,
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

    let mut program = Program::load_best(pins)?;
    let object = &mut program.object;
    let log = ProgramLog::open(object)?;
    let trace = part(object.take_map("rw_trace"))?;
    load_classifier(object, "ripwire_return")?;
    let _peers_then_stay_unknown = load_classifier(object, PEER_READER);

    let maps = kept.map_or_else(|| Maps::initialize(pins), Ok)?;
    Ok(Loaded {
        program,
        maps,
        trace,
        log,
    })
}

/// Some drivers reset the card when one program takes another's place. So the program that an earlier process has
/// loaded from the same object and constants, onto the same maps, is used again.
fn pinned_forwarder(object: &mut Ebpf, name: &str, pins: &Pins) -> Result<Xdp, Error> {
    let path = pins.map(name);
    if !path.exists() {
        let steps = load_steps(object)?;
        let xdp = load_first(object)?;
        pins.remove_all(PROGRAM_PREFIX)?;
        // The kernel empties an array of programs that no process or pin holds.
        (steps.pin(pins.map(&format!("{name}_steps"))))
            .map_err(from_aya)
            .doing("pin the XDP program")?;
        xdp.pin(&path)
            .map_err(from_aya)
            .doing("pin the XDP program")?;
    }
    Xdp::from_pin(&path, XdpAttachType::Interface)
        .map_err(from_aya)
        .doing("open the XDP program")
}

/// The program to attach. The steps can do without the shortcut, whose jump to them needs the kernel's JIT compiler.
fn load_first(object: &mut Ebpf) -> Result<&mut Xdp, Error> {
    let name = match load_xdp(object, SHORTCUT) {
        Ok(_) => SHORTCUT,
        // Only the verifier's words tell this refusal from others.
        Err(error) if error.to_string().contains("tail_calls") => {
            warn!(
                "the kernel does not compile the XDP program, so forwarding is slower; \
                 set net.core.bpf_jit_enable to 1, then stop and start ripwire"
            );
            load_xdp(object, ALONE)?;
            ALONE
        }
        Err(error) => return Err(error),
    };
    part(object.program_mut(name))
}

/// The array through which the attached program jumps to the steps.
fn load_steps(object: &mut Ebpf) -> Result<ProgramArray<MapData>, Error> {
    let mut array: ProgramArray<_> = part(object.take_map("rw_steps"))?;
    jump_to(load_xdp(object, STEPS)?, &mut array)?;
    Ok(array)
}

fn jump_to(program: &Xdp, array: &mut ProgramArray<MapData>) -> Result<(), Error> {
    (program.fd().map_err(from_aya))
        .and_then(|program| array.set(0, program, 0).map_err(from_aya))
        .doing("join the XDP programs")
}

fn load_xdp<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp, Error> {
    let xdp: &mut Xdp = part(object.program_mut(name))?;
    xdp.load().map_err(from_aya).doing("load the XDP program")?;
    Ok(xdp)
}

impl Program {
    /// With [`VethFields`] the program reads the kernel's memory, which lockdown or a security module may forbid.
    fn load_best(pins: &Pins) -> Result<Self, Error> {
        match Self::load(pins, FIELDS.veth_tag) {
            Err(Error::System { cause, .. })
                if FIELDS.veth_tag.is_some()
                    && matches!(
                        cause.kind(),
                        ErrorKind::InvalidInput | ErrorKind::PermissionDenied
                    ) =>
            {
                debug!(
                    "loading the XDP program again, without reads of the kernel's memory: {cause}"
                );
                Self::load(pins, None)
            }
            loaded => loaded,
        }
    }

    fn load(pins: &Pins, veth_fields: Option<VethFields>) -> Result<Self, Error> {
        let constants: [u64; 4] = bytemuck::must_cast(veth_fields.unwrap_or_default());
        let mut loader = loader();
        loader.override_global("VETH_FIELDS", &constants, true);
        for &name in PINNED {
            loader.map_pin_path(name, pins.map(name));
        }
        loader.map_pin_path("AYA_LOGS", pins.map("rw_log"));
        let mut object = (loader.load(OBJECT).map_err(from_aya)).doing("create the BPF maps")?;
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((OBJECT, constants));
        let pin_name = format!("{PROGRAM_PREFIX}{hash:016x}");
        let forwarder = pinned_forwarder(&mut object, &pin_name, pins)?;
        let info = (forwarder.info().map_err(from_aya)).doing("identify the XDP program")?;
        Ok(Self {
            object,
            forwarder,
            pin_name,
            has_tried_filter: false,
            id: info.id(),
            sees_hidden_tags: veth_fields.is_some(),
        })
    }

    /// Puts the program that obeys the firewall in the place of the steps, for good. Until then, and if this fails,
    /// Linux gets whatever the rules may concern.
    pub fn include_filter(&mut self, pins: &Pins) -> Result<(), Error> {
        let pin = |part: &str| pins.map(&format!("{}_{part}", self.pin_name));
        if std::mem::replace(&mut self.has_tried_filter, true) || pin("filter").exists() {
            return Ok(());
        }
        let array = (MapData::from_pin(pin("steps")).and_then(Map::from_map_data))
            .and_then(ProgramArray::try_from);
        let mut array = array.map_err(from_aya).doing("open the XDP program")?;
        let filter = load_xdp(&mut self.object, FILTER)?;
        jump_to(filter, &mut array)?;
        (filter.pin(pin("filter")).map_err(from_aya)).doing("pin the XDP program")
    }

    /// Whether it sees the VLAN tags that a veth's peer puts beside its frames.
    pub fn sees_hidden_tags(&self) -> bool {
        self.sees_hidden_tags
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn forwarder(&mut self) -> &mut Xdp {
        &mut self.forwarder
    }

    pub fn return_program(&mut self) -> Result<&mut SchedClassifier, Error> {
        part(self.object.program_mut("ripwire_return"))
    }

    pub fn tracepoint_program(&mut self, name: &str) -> Result<&mut RawTracePoint, Error> {
        part(self.object.program_mut(name))
    }
}

impl PeerReader for Program {
    fn peer_reader(&self) -> Option<&SchedClassifier> {
        self.object.peer_reader()
    }
}
