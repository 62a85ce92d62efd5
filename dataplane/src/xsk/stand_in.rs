//! A stand-in for a zero-copy driver, for measuring a worker without a card.
//!
//! The socket's four rings lie in plain memory, and this is their other end. Like a driver under load, it never asks
//! to be woken.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use forward::layout::ONE_BUFFER;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::net::xdp::{self, XdpMmapOffsets, XdpRingOffset};

use super::ring::{Consumer, Producer, Ring};
use super::socket::Descriptor;
use super::umem::HEADROOM;
use super::{BindOptions, Binding, FramePool, Mode, Socket, Umem};
use crate::sys::Mapping;

/// As in the kernel, each word has a cache line to itself, with a spare one between.
const RING: XdpRingOffset = XdpRingOffset {
    producer: 0,
    consumer: 128,
    flags: Some(256),
    desc: 384,
};
const LAYOUT: XdpMmapOffsets = XdpMmapOffsets {
    rx: RING,
    tx: RING,
    fr: RING,
    cr: RING,
};

pub struct Driver {
    rx: Producer<Descriptor>,
    tx: Consumer<Descriptor>,
    fill: Consumer<u64>,
    completion: Producer<u64>,
    /// A mapping of its own, since a card's accesses fill none of the worker's TLB.
    umem: Mapping,
}

impl Driver {
    /// A driver, and a socket of this `number` that is bound to it.
    pub fn bind(umem: &mut Umem, number: u8, binding: Binding) -> io::Result<(Self, Socket)> {
        let (rings, (rx, tx)) = (rings()?, binding.ring_sizes());
        let length = umem.pool().registration().len as usize;
        // SAFETY: the offsets, sizes and types are those that the socket maps below, and the file covers them.
        let driver = unsafe {
            Self {
                rx: Ring::map(&rings, xdp::XDP_PGOFF_RX_RING, RING, rx)?,
                tx: Ring::map(&rings, xdp::XDP_PGOFF_TX_RING, RING, tx)?,
                fill: Ring::map(&rings, xdp::XDP_UMEM_PGOFF_FILL_RING, RING, rx)?,
                completion: Ring::map(&rings, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, RING, tx)?,
                umem: Mapping::on_huge_page_boundary(umem.as_fd(), length)?,
            }
        };
        let socket = socket(rings, &mut umem.pool(), number, binding)?;
        Ok((driver, socket))
    }

    /// Receives up to `most` frames, and returns how many. `write` fills a buffer and returns the frame's length.
    #[inline]
    pub fn receive(&mut self, most: u32, mut write: impl FnMut(&mut [u8]) -> usize) -> u32 {
        let received = self.fill.consume(most, |chunk| {
            let address = chunk + HEADROOM as u64;
            // SAFETY: the socket fills its ring only with whole chunks of this UMEM, and has given this one up.
            let buffer = unsafe {
                std::slice::from_raw_parts_mut(self.umem.start().add(address as usize), ONE_BUFFER)
            };
            let descriptor = Descriptor {
                address,
                length: write(buffer) as u32,
                options: 0,
            };
            // SAFETY: the socket lends no more frames than this ring holds.
            unsafe { self.rx.produce(descriptor) };
            true
        });
        self.rx.publish();
        received
    }

    /// Shows `read` each frame that waits to be sent, completes it, and returns how many they were.
    #[inline]
    pub fn send(&mut self, mut read: impl FnMut(&[u8])) -> u32 {
        let sent = self.tx.consume(u32::MAX, |frame| {
            // SAFETY: the socket sends only frames of this UMEM, and has given this one up.
            read(unsafe {
                let start = self.umem.start().add(frame.address as usize);
                std::slice::from_raw_parts(start, frame.length as usize)
            });
            // SAFETY: the socket lends no more frames than this ring holds.
            unsafe { self.completion.produce(frame.address) };
            true
        });
        self.completion.publish();
        sent
    }
}

/// A sparse file, with room for a ring at each offset at which a socket has one.
fn rings() -> io::Result<OwnedFd> {
    let file = memfd_create("ripwire-rings", MemfdFlags::CLOEXEC)?;
    ftruncate(&file, 2 * xdp::XDP_UMEM_PGOFF_COMPLETION_RING)?;
    Ok(file)
}

fn socket(
    rings: OwnedFd,
    pool: &mut FramePool<'_>,
    number: u8,
    binding: Binding,
) -> io::Result<Socket> {
    let options = BindOptions {
        mode: Mode::ZeroCopy,
        multi_buffer: false,
    };
    // SAFETY: the words of `LAYOUT` are aligned and apart, and the file covers every ring.
    let mut socket = unsafe { Socket::with_layout(rings, LAYOUT, pool, number, binding, options) }?;
    socket.discard(pool);
    Ok(socket)
}
