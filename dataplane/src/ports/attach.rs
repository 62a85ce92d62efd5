//! Putting the program on one port, and taking it off.

use std::io;

use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use linux::netlink::Link;

use super::offloads;
use crate::error::{Doing, Error, from_aya};
use crate::pins::{self, Pins};
use crate::program::Program;
use crate::status::Attachment;
use crate::sys::bpf;

/// Whether the port's program is held by a link in this folder. The index alone could be another namespace's.
pub fn is_pinned_here(pins: &Pins, link: &Link) -> bool {
    let info = open_link(pins, link.index).and_then(|pinned| pinned.info().map_err(from_aya));
    info.is_ok_and(|info| link.xdp_program == Some(info.program_id()))
}

fn open_link(pins: &Pins, ifindex: u32) -> io::Result<FdLink> {
    let path = pins.link(ifindex);
    // aya would panic at a path with a zero byte in it.
    path.metadata()?;
    PinnedLink::from_pin(path)
        .map(FdLink::from)
        .map_err(from_aya)
}

/// Fails for a port that has somebody else's program.
pub fn check_is_ours(pins: &Pins, link: &Link) -> Result<(), Error> {
    match link.xdp_program {
        Some(program) if !is_pinned_here(pins, link) => Err(Error::PortTaken {
            name: link.name.clone(),
            program,
        }),
        _ => Ok(()),
    }
}

/// For a port that has this program, or a predecessor's.
pub fn keep(program: &mut Program, pins: &Pins, link: &Link) -> Result<Attachment, Error> {
    if link.xdp_program != Some(program.id()) {
        replace_in_place(program.forwarder(), pins, link).doing("replace the XDP program")?;
    }
    Ok(if link.xdp_generic {
        Attachment::Generic
    } else {
        Attachment::Native
    })
}

/// Attaching resets the link on many cards. On all but a few, updating the attachment does not, and misses no frame.
fn replace_in_place(program: &mut Xdp, pins: &Pins, link: &Link) -> io::Result<()> {
    let pinned = XdpLink::try_from(open_link(pins, link.index)?).map_err(from_aya)?;
    let id = program.attach_to_link(pinned).map_err(from_aya)?;
    program.take_link(id).map(drop).map_err(from_aya)
}

/// For a port that has no program, or this one in the other mode.
pub fn attach_anew(
    program: &mut Program,
    pins: &Pins,
    link: &Link,
    mode: XdpMode,
) -> Result<(), Error> {
    drop_link(pins, link.index)?;
    let program = program.forwarder();
    let mut attach = || {
        let id = program
            .attach_to_if_index(link.index, mode)
            .map_err(from_aya)?;
        let attachment =
            FdLink::try_from(program.take_link(id).map_err(from_aya)?).map_err(from_aya)?;
        attachment.pin(pins.link(link.index)).map_err(from_aya)
    };
    attach().map(drop).doing("attach the XDP program")
}

/// Leaves the port as it was found. `link` is `None` when the device has gone. Returns whether it was attached.
pub fn release(pins: &Pins, ifindex: u32, link: Option<&Link>) -> Result<bool, Error> {
    let own = link.filter(|link| is_pinned_here(pins, link));
    let was_attached = drop_link(pins, ifindex)?;
    offloads::restore(pins, ifindex, own)?;
    Ok(was_attached)
}

fn drop_link(pins: &Pins, ifindex: u32) -> Result<bool, Error> {
    let path = pins.link(ifindex);
    match bpf::detach_link(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        detached => detached.doing("detach the XDP program")?,
    }
    pins::remove(&path).map(|()| true)
}
