//! How a worker gives a frame to Linux.
//!
//! It writes the frame to a TAP device, followed by its port's index. A tc program there sends it to that port's
//! ingress, so ICMP sources, `rp_filter` and the firewall see what they would have seen without ripwire.

use std::fs::File;
use std::io::{self, IoSlice, Write};

use arrayvec::ArrayVec;
use aya::programs::TcAttachType;
use aya::programs::tc::qdisc_add_clsact;
use forward::Buffer;
use linux::netlink::route::RouteNetlinkMessage::SetLink;
use linux::netlink::route::link::{LinkAttribute, LinkFlags};
use linux::netlink::{Socket, request};

use crate::error::{Doing, Error, from_aya};
use crate::program::Program;
use crate::sys::options::open_tap;
use crate::xsk::MAX_BUFFERS;

/// Below IPv6's least, so the device gets no address and no route. Writes to a TAP ignore its MTU.
const MTU: u32 = 68;

/// The device goes when this does, even after `kill -9`.
#[derive(Debug)]
pub struct HandoffTap {
    file: File,
    name: String,
}

impl HandoffTap {
    pub fn open(program: &mut Program) -> Result<Self, Error> {
        let (file, name) = open_tap("ripwire%d").doing("make a TAP device")?;
        qdisc_add_clsact(&name)
            .map_err(from_aya)
            .doing("add a qdisc to the TAP device")?;
        program
            .return_program()?
            .attach(&name, TcAttachType::Ingress)
            .map_err(from_aya)
            .doing("attach the tc program")?;

        let mut link = request::link(
            0,
            [LinkAttribute::IfName(name.clone()), LinkAttribute::Mtu(MTU)],
        );
        link.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        link.header.change_mask = link.header.flags;
        Socket::route()
            .and_then(|mut socket| socket.request(&SetLink(link), 0))
            .doing("set the TAP device up")?;
        Ok(Self { file, name })
    }

    /// For a worker on stand-ins, whose frames must not reach Linux.
    pub fn to_nowhere() -> Result<Self, Error> {
        let file = File::options().write(true).open("/dev/null");
        Ok(Self {
            file: file.doing("open /dev/null")?,
            name: String::new(),
        })
    }

    /// Takes the buffers of one frame.
    pub fn give(&self, buffers: &[Buffer<'_>], ingress_ifindex: u32) -> io::Result<()> {
        let trailer = ingress_ifindex.to_ne_bytes();
        let parts: ArrayVec<_, { MAX_BUFFERS + 1 }> = (buffers.iter().map(Buffer::bytes))
            .chain([&trailer[..]])
            .map(IoSlice::new)
            .collect();
        (&self.file).write_vectored(&parts).map(drop)
    }

    /// False once somebody has deleted the device or set it down.
    pub fn works(&self) -> bool {
        Socket::route()
            .and_then(|mut socket| socket.link(&self.name))
            .map_or(true, |link| link.is_some_and(|link| link.is_up()))
    }
}
