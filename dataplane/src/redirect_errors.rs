//! Attaches the two programs that count redirects which fail after the XDP program has returned.

use std::io;

use aya::programs::links::FdLink;
use forward::layout::State;

use crate::Maps;
use crate::btf::FIELDS;
use crate::error::{Doing, Error, from_aya};
use crate::pins;
use crate::program::Program;
use crate::sys::options::netns_cookie;

/// Each program with its tracepoint, and the pin that keeps it there for as long as the maps stay.
const TRACEPOINTS: [(&str, &str, &str); 2] = [
    ("ripwire_refused", "xdp_devmap_xmit", "rw_watch_refused"),
    ("ripwire_unsent", "xdp_redirect_err", "rw_watch_unsent"),
];

pub fn watch(program: &mut Program, maps: &Maps) -> Result<(), Error> {
    let state = maps.state();
    let offsets = (FIELDS.devices.ok_or(io::ErrorKind::NotFound)).doing("read the kernel's BTF")?;
    state.set(State::KERNEL_OFFSETS, offsets);
    let cookie = netns_cookie().doing("identify the network namespace")?;
    state.set(State::NETNS_COOKIE, cookie);
    for (name, tracepoint, pin) in TRACEPOINTS {
        let action = format!("attach to the tracepoint {tracepoint}");
        let counter = program.tracepoint_program(name)?;
        let link = (counter.load())
            .and_then(|()| counter.attach(tracepoint))
            .and_then(|id| counter.take_link(id));
        let link = FdLink::from(link.map_err(from_aya).doing(&action)?);
        let path = maps.pins().map(pin);
        pins::remove(&path)?;
        link.pin(&path).map_err(from_aya).doing(&action)?;
    }
    Ok(())
}
