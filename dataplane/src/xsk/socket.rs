//! One AF_XDP socket, bound to one queue of one port.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use arrayvec::ArrayVec;
use bytemuck::{Pod, Zeroable};
use forward::Buffer;
use rustix::io::Errno;
use rustix::net::xdp::{
    self, SocketAddrXdp, SocketAddrXdpFlags as BindFlags, SocketAddrXdpWithSharedUmem,
};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, bind, recv, send, socket_with,
    sockopt,
};

use super::Pool;
use super::ring::Ring;
use crate::sys::options::set_socket_option;

const RX_RING: u32 = 2048;
const TX_RING: u32 = 2048;
const FILL_RING: u32 = 4096;

/// The most frames that a socket holds for receiving.
pub const RX_FRAMES: usize = FILL_RING as usize;
/// The most frames that a socket holds for sending.
pub const TX_FRAMES: usize = TX_RING as usize;

/// Since Linux 6.17. Without it one system call sends 32 frames.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const BUSY_POLL_MICROSECONDS: i32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    ZeroCopy,
    Copy,
}

/// `struct xdp_desc`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct Descriptor {
    address: u64,
    length: u32,
    options: u32,
}

#[derive(Debug)]
pub struct Socket<'umem> {
    rx: Ring<Descriptor, RX_RING>,
    tx: Ring<Descriptor, TX_RING>,
    fill: Ring<u64, FILL_RING>,
    completion: Ring<u64, TX_RING>,
    descriptor: OwnedFd,
    mode: Mode,
    /// Frames given for receiving that have not come back. Never more than the fill ring holds.
    receiving: u32,
    /// Frames given for sending that have not come back. Never more than the transmit ring holds.
    sending: u32,
    umem: PhantomData<Pool<'umem>>,
}

impl<'umem> Socket<'umem> {
    /// The first socket of a pool registers its UMEM and fixes the mode. Each later one names that first.
    ///
    /// A queue whose last socket has only just closed gives `EBUSY` for a moment.
    pub fn bind(
        pool: &mut Pool<'umem>,
        first: Option<&Self>,
        ifindex: u32,
        queue: u32,
        mode: Mode,
    ) -> io::Result<Self> {
        let descriptor = socket_with(
            AddressFamily::XDP,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        if first.is_none() {
            sockopt::set_xdp_umem_reg(&descriptor, pool.registration())?;
        }
        sockopt::set_xdp_rx_ring_size(&descriptor, RX_RING)?;
        sockopt::set_xdp_tx_ring_size(&descriptor, TX_RING)?;
        sockopt::set_xdp_umem_fill_ring_size(&descriptor, FILL_RING)?;
        sockopt::set_xdp_umem_completion_ring_size(&descriptor, TX_RING)?;
        let layout = sockopt::xdp_mmap_offsets(&descriptor)?;
        // SAFETY: each ring has its own offsets, the size set above, and the entry type of `linux/if_xdp.h`.
        let mut socket = unsafe {
            Self {
                rx: Ring::map(&descriptor, xdp::XDP_PGOFF_RX_RING, layout.rx)?,
                tx: Ring::map(&descriptor, xdp::XDP_PGOFF_TX_RING, layout.tx)?,
                fill: Ring::map(&descriptor, xdp::XDP_UMEM_PGOFF_FILL_RING, layout.fr)?,
                completion: Ring::map(&descriptor, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, layout.cr)?,
                descriptor,
                mode: first.map_or(mode, |first| first.mode),
                receiving: 0,
                sending: 0,
                umem: PhantomData,
            }
        };

        let address = |flags| SocketAddrXdp::new(flags, ifindex, queue);
        match (first, mode) {
            (Some(first), _) => bind(
                &socket,
                &SocketAddrXdpWithSharedUmem {
                    addr: address(BindFlags::XDP_SHARED_UMEM),
                    shared_umem_fd: first.as_fd(),
                },
            ),
            (None, Mode::ZeroCopy) => bind(
                &socket,
                &address(BindFlags::XDP_USE_NEED_WAKEUP | BindFlags::XDP_ZEROCOPY),
            ),
            (None, Mode::Copy) => bind(
                &socket,
                &address(BindFlags::XDP_USE_NEED_WAKEUP | BindFlags::XDP_COPY),
            ),
        }?;
        let _older_kernels_lack_it =
            set_socket_option(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, 256);
        socket.refill(pool);
        Ok(socket)
    }

    /// Lets [`Socket::drive`] run the driver in this thread, in place of interrupts.
    pub fn prefer_busy_poll(&self, budget: usize) -> io::Result<()> {
        set_socket_option(self, libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
        set_socket_option(
            self,
            libc::SOL_SOCKET,
            libc::SO_BUSY_POLL,
            BUSY_POLL_MICROSECONDS,
        )?;
        set_socket_option(
            self,
            libc::SOL_SOCKET,
            libc::SO_BUSY_POLL_BUDGET,
            budget as i32,
        )
    }

    /// Gives the driver a turn at receiving.
    pub fn drive(&self) {
        let _nothing_to_read = recv(self, &mut [0u8; 0], RecvFlags::DONTWAIT);
    }

    /// Appends waiting frames for as long as there is room, and gives the kernel as many free ones.
    #[inline]
    pub fn receive<const N: usize>(
        &mut self,
        pool: &mut Pool<'umem>,
        frames: &mut ArrayVec<Buffer<'umem>, N>,
    ) {
        let count = self
            .rx
            .consume(frames.remaining_capacity() as u32, |descriptor| {
                // SAFETY: the descriptor comes straight from the receive ring.
                frames.extend(unsafe { pool.adopt(descriptor.address, descriptor.length) });
            });
        if count != 0 {
            self.receiving -= count;
            self.refill(pool);
        }
    }

    #[inline]
    fn refill(&mut self, pool: &mut Pool<'umem>) {
        // With zero-copy the card itself draws on these. There must be some left for the router's own traffic when the
        // receive ring is full. In copy mode a frame more than that ring holds only spreads the load over more cache.
        let wanted = if self.mode == Mode::ZeroCopy {
            FILL_RING
        } else {
            RX_RING
        };
        // The kernel shows lazily how far it has read, but a frame that has come back has left the ring.
        while self.receiving < wanted
            && let Some(address) = pool.take()
        {
            // SAFETY: fewer frames are out than the ring holds.
            unsafe { self.fill.produce(address) };
            self.receiving += 1;
        }
        self.fill.publish();
        if self.fill.needs_wakeup() {
            self.drive();
        }
    }

    /// Queues a frame until [`Socket::flush`]. Gives it back when the ring is full.
    #[inline(always)]
    pub fn transmit(
        &mut self,
        pool: &Pool<'umem>,
        frame: Buffer<'umem>,
    ) -> Result<(), Buffer<'umem>> {
        let Some((address, length)) = pool.locate(&frame).filter(|_| self.sending < TX_RING) else {
            return Err(frame);
        };
        // SAFETY: fewer frames are out than the ring holds.
        unsafe {
            self.tx.produce(Descriptor {
                address,
                length,
                options: 0,
            })
        };
        self.sending += 1;
        Ok(())
    }

    /// Has the kernel send what is queued, and frees what it has sent. Returns how many frames the driver refused.
    #[inline]
    pub fn flush(&mut self, pool: &mut Pool<'umem>) -> u64 {
        if self.sending == 0 {
            return 0;
        }
        self.tx.publish();
        let mut refused = 0;
        let mut backlog = self.tx.backlog();
        while backlog != 0 && self.tx.needs_wakeup() {
            // In copy mode the call stops at its budget, and after a frame that the driver drops.
            let outcome = send(&*self, &[], SendFlags::DONTWAIT);
            let before = std::mem::replace(&mut backlog, self.tx.backlog());
            if self.mode == Mode::ZeroCopy || backlog == before {
                break;
            }
            refused += u64::from(outcome == Err(Errno::BUSY));
        }
        self.sending -= self
            .completion
            .consume(TX_RING, |address| pool.put(address));
        refused
    }

    /// Whether frames wait for another [`Socket::flush`] to be sent.
    pub fn has_backlog(&self) -> bool {
        self.tx.backlog() != 0
    }

    /// Frames that are in the rings or with the driver.
    pub fn frames_held(&self) -> usize {
        (self.receiving + self.sending) as usize
    }

    /// How many frames the kernel has dropped for want of room in this socket.
    pub fn overruns(&self) -> io::Result<u64> {
        let statistics = sockopt::xdp_statistics(self)?;
        Ok(statistics.rx_dropped + statistics.rx_ring_full.unwrap_or(0))
    }
}

impl AsFd for Socket<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
