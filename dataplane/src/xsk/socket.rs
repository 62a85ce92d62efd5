//! One AF_XDP socket, bound to one queue of one port.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use arrayvec::ArrayVec;
use bytemuck::{Pod, Zeroable};
use forward::Buffer;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::xdp::{self, XdpDescOptions, XdpMmapOffsets};
use rustix::net::{RecvFlags, SendFlags, recv, send, sockopt};

use super::ring::{Consumer, Producer, Ring};
use super::umem::Owner;
use super::{BindOptions, Binding, FramePool, Mode, bind};
use crate::sys::options::set_socket_option;

/// The most buffers of one frame.
pub const MAX_BUFFERS: usize = 16;

/// Since Linux 6.17. Without it one system call sends 32 frames.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const BUSY_POLL_MICROSECONDS: i32 = 20;
/// Calls of [`Socket::check_sending`] in a row that may find the driver stalled.
const STALL_CHECKS: u8 = 5;
const CONTINUES: u32 = XdpDescOptions::XDP_PKT_CONTD.bits();

/// `struct xdp_desc`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Descriptor {
    pub address: u64,
    pub length: u32,
    pub options: u32,
}

#[derive(Debug)]
pub struct Socket {
    rx: Consumer<Descriptor>,
    tx: Producer<Descriptor>,
    fill: Producer<u64>,
    completion: Consumer<u64>,
    descriptor: OwnedFd,
    binding: Binding,
    options: BindOptions,
    /// Its name in the UMEM's ownership table.
    number: u8,
    umem: usize,
    busy_poll: bool,
    /// Frames given for receiving that have not come back. Never more than the fill ring holds.
    receiving: u32,
    /// Frames given for sending that have not come back. Never more than the transmit ring holds.
    sending: u32,
    /// How far `sending` may go. Zero while the driver takes nothing, as when its link is down.
    send_limit: u32,
    /// How far the driver had read at the last check, and for how many checks it has stood there with work to do.
    tx_stall: (u32, u8),
}

impl Socket {
    /// The first socket of a pool registers its UMEM. Each later one names a `sibling`, and has a `number` of its own.
    ///
    /// A queue whose last socket has only just closed gives `EBUSY` for a moment.
    pub fn bind(
        pool: &mut FramePool<'_>,
        sibling: Option<&Self>,
        number: u8,
        binding: Binding,
        options: BindOptions,
    ) -> io::Result<Self> {
        let descriptor = bind::create(sibling.is_none().then_some(pool), binding.ring_sizes())?;
        let mut socket = Self::map(descriptor, pool, number, binding, options)?;
        // A driver fills its ring while it binds, and some do not look again by themselves.
        socket.fill_rx(pool);
        let queue = (binding.ifindex, binding.queue);
        if let Err(error) = bind::to_queue(&socket, queue, sibling.map(AsFd::as_fd), options) {
            pool.reclaim(number);
            return Err(error.into());
        }
        let budget = binding.tx_frames.min(256) as i32;
        let _older_kernels_lack_it =
            set_socket_option(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, budget);
        Ok(socket)
    }

    /// Goes on with a socket that an earlier process bound with these arguments. Linux 6.1 refuses.
    ///
    /// Also returns how many received frames it threw away, since later ones have overtaken them.
    pub fn resume(
        descriptor: OwnedFd,
        pool: &mut FramePool<'_>,
        number: u8,
        binding: Binding,
        options: BindOptions,
    ) -> io::Result<(Self, u64)> {
        let mut socket = Self::map(descriptor, pool, number, binding, options)?;
        let (receiving, sending) = (Owner::receiving(number), Owner::sending(number));
        for address in socket.fill.unpublished(pool.cursor(receiving)) {
            pool.release(address, receiving);
        }
        for descriptor in socket.tx.unpublished(pool.cursor(sending)) {
            pool.release(descriptor.address, sending);
        }
        pool.set_cursor(receiving, socket.fill.position());
        pool.set_cursor(sending, socket.tx.position());
        (socket.receiving, socket.sending) = (pool.count(receiving), pool.count(sending));
        // These may name frames that the other process had taken already, which must not be lent again before.
        socket.collect(pool);
        let overtaken = socket.drop_waiting(pool);
        Ok((socket, overtaken))
    }

    fn map(
        descriptor: OwnedFd,
        pool: &FramePool<'_>,
        number: u8,
        binding: Binding,
        options: BindOptions,
    ) -> io::Result<Self> {
        let layout = sockopt::xdp_mmap_offsets(&descriptor)?;
        // SAFETY: the layout is the kernel's, which refuses to map more than a ring's pages.
        unsafe { Self::with_layout(descriptor, layout, pool, number, binding, options) }
    }

    /// # Safety
    /// `descriptor` must have four rings of this `layout`, at the offsets at which a socket has them.
    pub(super) unsafe fn with_layout(
        descriptor: OwnedFd,
        layout: XdpMmapOffsets,
        pool: &FramePool<'_>,
        number: u8,
        binding: Binding,
        options: BindOptions,
    ) -> io::Result<Self> {
        let (socket, (rx, tx)) = (descriptor.as_fd(), binding.ring_sizes());
        // SAFETY: each ring has its own offsets, the size that it was made with, and the entry type of
        // `linux/if_xdp.h`.
        Ok(unsafe {
            Self {
                rx: Ring::map(socket, xdp::XDP_PGOFF_RX_RING, layout.rx, rx)?,
                tx: Ring::map(socket, xdp::XDP_PGOFF_TX_RING, layout.tx, tx)?,
                fill: Ring::map(socket, xdp::XDP_UMEM_PGOFF_FILL_RING, layout.fr, rx)?,
                completion: Ring::map(socket, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, layout.cr, tx)?,
                descriptor,
                binding,
                options,
                number,
                umem: pool.identity(),
                busy_poll: false,
                receiving: 0,
                sending: 0,
                send_limit: binding.tx_frames,
                tx_stall: (0, 0),
            }
        })
    }

    pub fn binding(&self) -> Binding {
        self.binding
    }

    pub fn number(&self) -> u8 {
        self.number
    }

    /// With a `budget`, [`Socket::kick_rx`] runs the driver in this thread, in place of interrupts.
    pub fn set_busy_poll(&mut self, budget: Option<usize>) -> io::Result<()> {
        self.busy_poll = budget.is_some();
        let on = i32::from(self.busy_poll);
        [
            (libc::SO_PREFER_BUSY_POLL, on),
            (libc::SO_BUSY_POLL, on * BUSY_POLL_MICROSECONDS),
            (libc::SO_BUSY_POLL_BUDGET, budget.unwrap_or(0) as i32),
        ]
        .into_iter()
        .try_for_each(|(name, value)| set_socket_option(&*self, libc::SOL_SOCKET, name, value))
    }

    /// Gives the driver a turn at receiving. False once the card has been taken away from under the socket.
    pub fn kick_rx(&self) -> bool {
        recv(self, &mut [0u8; 0], RecvFlags::DONTWAIT) != Err(Errno::NXIO)
    }

    /// Appends waiting frames for as long as there is room, up to the first that fills several buffers.
    #[inline]
    pub fn receive<'umem, const N: usize>(
        &mut self,
        pool: &mut FramePool<'umem>,
        frames: &mut ArrayVec<Buffer<'umem>, N>,
    ) {
        assert_eq!(self.umem, pool.identity());
        let (owner, before) = (Owner::receiving(self.number), frames.len());
        let taken = self.rx.consume((N - before) as u32, |descriptor| {
            let is_whole = descriptor.options & CONTINUES == 0;
            if is_whole {
                frames.extend(pool.adopt(descriptor.address, descriptor.length, owner));
            }
            is_whole
        });
        if taken != 0 {
            self.receiving -= (frames.len() - before) as u32;
            self.refill(pool);
        }
    }

    /// The buffers of the next frame, if it fills several. The XDP program keeps longer ones away.
    pub fn receive_multi_buffer<'umem>(
        &mut self,
        pool: &mut FramePool<'umem>,
    ) -> Option<ArrayVec<Buffer<'umem>, MAX_BUFFERS>> {
        assert_eq!(self.umem, pool.identity());
        let owner = Owner::receiving(self.number);
        let (mut buffers, mut has_begun, mut has_ended) = (ArrayVec::new(), false, false);
        let taken = self.rx.consume(u32::MAX, |descriptor| {
            let continues = descriptor.options & CONTINUES != 0;
            has_begun |= continues;
            if !has_begun || has_ended {
                return false;
            }
            has_ended = !continues;
            if let Some(buffer) = pool.adopt(descriptor.address, descriptor.length, owner) {
                self.receiving -= 1;
                if let Err(excess) = buffers.try_push(buffer) {
                    pool.recycle(excess.element());
                }
            }
            true
        });
        (taken != 0).then(|| {
            self.refill(pool);
            buffers
        })
    }

    /// How many more buffers may wait for [`Socket::receive`].
    #[inline(always)]
    pub fn room(&self) -> u32 {
        self.binding.backlog.saturating_sub(self.rx.waiting())
    }

    /// Throws the waiting frames away, and returns how many they were.
    pub fn discard(&mut self, pool: &mut FramePool<'_>) -> u64 {
        let frames = self.drop_waiting(pool);
        self.refill(pool);
        frames
    }

    fn drop_waiting(&mut self, pool: &mut FramePool<'_>) -> u64 {
        let (owner, mut frames) = (Owner::receiving(self.number), 0);
        self.rx.consume(u32::MAX, |descriptor| {
            self.receiving -= u32::from(pool.release(descriptor.address, owner));
            frames += u64::from(descriptor.options & CONTINUES == 0);
            true
        });
        frames
    }

    #[inline]
    fn refill(&mut self, pool: &mut FramePool<'_>) {
        self.fill_rx(pool);
        if self.fill.needs_wakeup() {
            self.kick_rx();
        }
    }

    #[inline(always)]
    fn fill_rx(&mut self, pool: &mut FramePool<'_>) {
        let (owner, wanted) = (Owner::receiving(self.number), self.binding.rx_frames());
        // The kernel shows lazily how far it has read, but a frame that has come back has left the ring.
        while self.receiving < wanted
            && let Some(address) = pool.take()
        {
            // SAFETY: fewer frames are out than the ring holds.
            pool.lend(address, owner, unsafe { self.fill.produce(address) });
            self.receiving += 1;
        }
        self.fill.publish();
    }

    /// Queues a frame until [`Socket::flush`]. Gives it back when the ring is full.
    #[inline(always)]
    pub fn transmit<'umem>(
        &mut self,
        pool: &FramePool<'umem>,
        frame: Buffer<'umem>,
    ) -> Result<(), Buffer<'umem>> {
        self.enqueue(pool, frame, 0)
    }

    /// Queues all the buffers of a frame and takes them, or none.
    pub fn transmit_multi_buffer<'umem>(
        &mut self,
        pool: &FramePool<'umem>,
        buffers: &mut ArrayVec<Buffer<'umem>, MAX_BUFFERS>,
    ) -> bool {
        let count = buffers.len();
        let fits = self.sending + count as u32 <= self.send_limit;
        if fits {
            for (index, buffer) in buffers.drain(..).enumerate() {
                let options = if index + 1 < count { CONTINUES } else { 0 };
                let _there_is_room = self.enqueue(pool, buffer, options);
            }
        }
        fits
    }

    #[inline(always)]
    fn enqueue<'umem>(
        &mut self,
        pool: &FramePool<'umem>,
        buffer: Buffer<'umem>,
        options: u32,
    ) -> Result<(), Buffer<'umem>> {
        let has_room = self.sending < self.send_limit;
        let Some((address, length)) = pool.locate(&buffer).filter(|_| has_room) else {
            return Err(buffer);
        };
        let descriptor = Descriptor {
            address,
            length,
            options,
        };
        // SAFETY: fewer frames are out than the ring holds.
        let position = unsafe { self.tx.produce(descriptor) };
        pool.lend(address, Owner::sending(self.number), position);
        self.sending += 1;
        Ok(())
    }

    /// Has the kernel send what is queued, and frees what it has sent. Returns how many frames the driver refused.
    #[inline]
    pub fn flush(&mut self, pool: &mut FramePool<'_>) -> u64 {
        if self.sending == 0 {
            return 0;
        }
        self.tx.publish();
        let refused = match self.options.mode {
            Mode::Copy => self.copy_out(),
            Mode::ZeroCopy => {
                self.wake_driver();
                0
            }
        };
        if self.send_limit == 0 && self.tx.backlog() == 0 {
            self.send_limit = self.binding.tx_frames;
        }
        self.collect(pool);
        refused
    }

    /// Each call stops at its budget, and after a frame that the driver drops.
    #[inline]
    fn copy_out(&mut self) -> u64 {
        // Linux 6.1 shows only now and then how far it has read.
        let progress = |it: &Self| (it.tx.backlog(), it.completion.waiting());
        let mut refused = 0;
        for _ in 0..self.tx.backlog() {
            let before = progress(self);
            match send(&*self, &[], SendFlags::DONTWAIT) {
                Err(Errno::BUSY | Errno::OVERFLOW) => refused += 1,
                Err(Errno::AGAIN) if progress(self) != before => {}
                Err(Errno::NETDOWN | Errno::NXIO) => return refused + self.give_up(),
                _ => break,
            }
        }
        refused
    }

    #[inline]
    fn wake_driver(&self) {
        if self.tx.backlog() == 0 || !self.tx.needs_wakeup() {
            return;
        }
        if self.busy_poll {
            // `send` would only run the receive queue, which in virtio-net does not send.
            let socket = PollFd::new(self, PollFlags::OUT);
            let _only_wakes = poll(&mut [socket], Some(&Timespec::default()));
        } else {
            let _tried_again_soon = send(self, &[], SendFlags::DONTWAIT);
        }
    }

    #[inline]
    fn collect(&mut self, pool: &mut FramePool<'_>) {
        assert_eq!(self.umem, pool.identity());
        let owner = Owner::sending(self.number);
        self.completion.consume(u32::MAX, |address| {
            self.sending -= u32::from(pool.release(address, owner));
            true
        });
    }

    /// To be called at intervals, since a card without carrier just stops reading. Returns as [`Socket::flush`] does.
    pub fn check_sending(&mut self) -> u64 {
        let backlog = self.tx.backlog();
        let read = self.tx.position().wrapping_sub(backlog);
        let is_stalled = backlog != 0 && read == self.tx_stall.0;
        let checks = u8::from(is_stalled) * self.tx_stall.1.saturating_add(1);
        self.tx_stall = (read, checks);
        if checks >= STALL_CHECKS {
            self.give_up()
        } else {
            0
        }
    }

    /// Takes no more frames until the ring is empty. Those in it cannot be taken back, and count as refused, once.
    #[cold]
    fn give_up(&mut self) -> u64 {
        match std::mem::take(&mut self.send_limit) {
            0 => 0,
            _ => self
                .tx
                .untaken()
                .filter(|it| it.options & CONTINUES == 0)
                .count() as u64,
        }
    }

    /// Whether frames wait that another [`Socket::flush`] may send at once.
    pub fn has_backlog(&self) -> bool {
        self.send_limit != 0 && self.tx.backlog() != 0
    }

    /// Frames that are in the rings or with the driver.
    pub fn frames_held(&self) -> usize {
        (self.receiving + self.sending) as usize
    }

    /// How many frames the kernel has ever dropped on their way into this socket, and on their way out.
    pub fn drops(&self) -> io::Result<[u64; 2]> {
        let counted = sockopt::xdp_statistics(self)?;
        Ok([
            counted.rx_dropped + counted.rx_ring_full.unwrap_or(0),
            counted.tx_invalid_descs,
        ])
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
