//! Putting the program on one port, and taking it off.

use std::io;

use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use linux::ethtool::{Device, Feature};
use linux::netlink::Link;
use tracing::warn;

use crate::error::{Doing, Error, from_aya};
use crate::pins::{self, Mark, Pins};
use crate::program::Program;
use crate::status::Attachment;
use crate::sys::bpf;

/// Whether the port's program is held by a link in this folder. The index alone could be another namespace's.
pub fn is_pinned_here(pins: &Pins, link: &Link) -> bool {
    let pinned = bpf::Link::open(&pins.link(link.index)).and_then(|pinned| pinned.program_id());
    link.xdp_program.is_some() && pinned.ok() == link.xdp_program
}

/// Does nothing when the program is in place already.
pub fn attach(
    program: &mut Program,
    pins: &Pins,
    link: &Link,
    can_be_native: bool,
) -> Result<Attachment, Error> {
    let present = if link.xdp_generic {
        Attachment::Generic
    } else {
        Attachment::Native
    };
    match link.xdp_program {
        Some(id) if id == program.id() => keep_vlan_tags(pins, link).map(|()| present),
        Some(_) if is_pinned_here(pins, link) => {
            replace_in_place(program.forwarder()?, pins, link).doing("replace the XDP program")?;
            keep_vlan_tags(pins, link).map(|()| present)
        }
        Some(program) => Err(Error::PortTaken {
            name: link.name.clone(),
            program,
        }),
        None => {
            drop_link(pins, link.index)?;
            keep_vlan_tags(pins, link)?;
            attach_anew(program.forwarder()?, pins, link, can_be_native)
                .inspect_err(|_| restore_rx_vlan(pins, link))
        }
    }
}

/// Attaching resets the link on many cards. Updating the attachment does not, and misses no frame.
fn replace_in_place(program: &mut Xdp, pins: &Pins, link: &Link) -> io::Result<()> {
    let pinned = PinnedLink::from_pin(pins.link(link.index)).map_err(from_aya)?;
    let pinned = XdpLink::try_from(FdLink::from(pinned)).map_err(from_aya)?;
    let id = program.attach_to_link(pinned).map_err(from_aya)?;
    program.take_link(id).map(drop).map_err(from_aya)
}

fn attach_anew(
    program: &mut Xdp,
    pins: &Pins,
    link: &Link,
    can_be_native: bool,
) -> Result<Attachment, Error> {
    let mut attach_as = |mode| {
        let id = program
            .attach_to_if_index(link.index, mode)
            .map_err(from_aya)?;
        let attachment =
            FdLink::try_from(program.take_link(id).map_err(from_aya)?).map_err(from_aya)?;
        attachment
            .pin(pins.link(link.index))
            .map(drop)
            .map_err(from_aya)
    };
    if can_be_native {
        match attach_as(XdpMode::Driver) {
            Ok(()) => return Ok(Attachment::Native),
            Err(error) => warn!(port = %link.name, "the driver refuses native XDP: {error}"),
        }
    }
    attach_as(XdpMode::Skb)
        .doing("attach the XDP program")
        .map(|()| Attachment::Generic)
}

/// A card that strips VLAN tags would show the program a tagged frame as untagged.
fn keep_vlan_tags(pins: &Pins, link: &Link) -> Result<(), Error> {
    let device = Device::open(&link.name).doing("open the card")?;
    if device
        .feature(Feature::RxVlan)
        .doing("read the card's offloads")?
    {
        device
            .set_feature(Feature::RxVlan, false)
            .doing("switch rxvlan off")?;
        pins.set(link.index, Mark::RestoreRxVlan, true)?;
    }
    Ok(())
}

fn restore_rx_vlan(pins: &Pins, link: &Link) {
    if pins.has(link.index, Mark::RestoreRxVlan)
        && let Err(error) =
            Device::open(&link.name).and_then(|device| device.set_feature(Feature::RxVlan, true))
    {
        warn!(port = %link.name, "cannot switch rxvlan back on: {error}");
    }
}

/// Leaves the port as it was found. `link` is `None` when the device has gone. Returns whether it was attached.
pub fn release(pins: &Pins, ifindex: u32, link: Option<&Link>) -> Result<bool, Error> {
    let own = link.filter(|link| is_pinned_here(pins, link));
    let was_attached = drop_link(pins, ifindex)?;
    own.inspect(|link| restore_rx_vlan(pins, link));
    pins.set(ifindex, Mark::RestoreRxVlan, false)?;
    Ok(was_attached)
}

fn drop_link(pins: &Pins, ifindex: u32) -> Result<bool, Error> {
    let path = pins.link(ifindex);
    match bpf::Link::open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        opened => opened
            .and_then(|link| link.detach())
            .doing("detach the XDP program")?,
    }
    pins::remove(&path).map(|()| true)
}
