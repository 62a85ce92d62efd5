//! What a socket is bound to, and the system calls that bind it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use bytemuck::{Pod, Zeroable};
use rustix::io::Errno;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags as Flags, SocketAddrXdpWithSharedUmem};
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

use super::{FramePool, Umem};

/// For frames that a driver has received and not yet shown in the ring.
const SLACK: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    ZeroCopy,
    Copy,
}

/// What all sockets of a UMEM have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindOptions {
    pub mode: Mode,
    /// A frame may fill several buffers. Since Linux 6.6.
    pub multi_buffer: bool,
}

/// A socket's queue, and how many frames it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Binding {
    pub ifindex: u32,
    pub queue: u32,
    /// Frames that the card keeps in its own receive ring. None in copy mode.
    pub card_frames: u32,
    /// Received frames that may wait for the worker.
    pub backlog: u32,
    /// Frames that may wait to be sent.
    pub tx_frames: u32,
}

impl Binding {
    /// With a full backlog the card still has frames for the router's own traffic.
    pub fn rx_frames(self) -> u32 {
        self.card_frames + self.backlog + SLACK
    }

    pub fn frames(self) -> usize {
        (self.rx_frames() + self.tx_frames) as usize
    }

    /// The entries of the receive and fill rings, and of the transmit and completion rings.
    pub(super) fn ring_sizes(self) -> (u32, u32) {
        (
            self.rx_frames().next_power_of_two(),
            self.tx_frames.next_power_of_two(),
        )
    }
}

/// A socket with its four rings, not yet bound. The first one of a UMEM registers it.
pub(super) fn create(
    register: Option<&FramePool<'_>>,
    (rx_size, tx_size): (u32, u32),
) -> io::Result<OwnedFd> {
    let socket = socket_with(
        AddressFamily::XDP,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        None,
    )?;
    if let Some(pool) = register {
        sockopt::set_xdp_umem_reg(&socket, pool.registration())?;
    }
    sockopt::set_xdp_rx_ring_size(&socket, rx_size)?;
    sockopt::set_xdp_umem_fill_ring_size(&socket, rx_size)?;
    sockopt::set_xdp_tx_ring_size(&socket, tx_size)?;
    sockopt::set_xdp_umem_completion_ring_size(&socket, tx_size)?;
    Ok(socket)
}

/// A socket that shares another's UMEM takes its options from that one.
pub(super) fn to_queue(
    socket: impl AsFd,
    (ifindex, queue): (u32, u32),
    sibling: Option<BorrowedFd<'_>>,
    options: BindOptions,
) -> Result<(), Errno> {
    if let Some(shared_umem_fd) = sibling {
        let addr = SocketAddrXdp::new(Flags::XDP_SHARED_UMEM, ifindex, queue);
        let address = SocketAddrXdpWithSharedUmem {
            addr,
            shared_umem_fd,
        };
        return bind(socket, &address);
    }
    let mut flags = Flags::XDP_USE_NEED_WAKEUP;
    flags.set(Flags::XDP_ZEROCOPY, options.mode == Mode::ZeroCopy);
    flags.set(Flags::XDP_COPY, options.mode == Mode::Copy);
    flags.set(Flags::XDP_USE_SG, options.multi_buffer);
    bind(socket, &SocketAddrXdp::new(flags, ifindex, queue))
}

/// Whether a socket has this queue. The kernel takes a queue back from a closed socket only some time later, and
/// says so in no other way. The trial is in copy mode, which leaves the card alone.
pub fn is_queue_busy(ifindex: u32, queue: u32) -> io::Result<bool> {
    let mut umem = Umem::new(1)?;
    let socket = create(Some(&umem.pool()), (1, 1))?;
    let options = BindOptions {
        mode: Mode::Copy,
        multi_buffer: false,
    };
    Ok(to_queue(socket, (ifindex, queue), None, options) == Err(Errno::BUSY))
}
