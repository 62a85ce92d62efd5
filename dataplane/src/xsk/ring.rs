//! The single-producer, single-consumer rings that a socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering};

use bytemuck::Pod;
use rustix::net::xdp::{XdpRingFlags, XdpRingOffset};

use crate::sys::Mapping;

/// A ring that this side writes.
pub type Producer<T> = Ring<T, true>;
/// A ring that this side reads.
pub type Consumer<T> = Ring<T, false>;

#[derive(Debug)]
pub struct Ring<T, const PRODUCES: bool> {
    memory: Mapping,
    producer: usize,
    consumer: usize,
    flags: usize,
    entries: usize,
    mask: u32,
    /// This side's index, which runs ahead of the one that the kernel sees until `publish`.
    position: u32,
    entry: PhantomData<T>,
}

impl<T: Pod, const PRODUCES: bool> Ring<T, PRODUCES> {
    /// Goes on from the index that was last published.
    ///
    /// # Safety
    /// `layout` and `page_offset` must describe one ring of `socket`, of `size` entries of type `T`.
    pub unsafe fn map(
        socket: impl AsFd,
        page_offset: u64,
        layout: XdpRingOffset,
        size: u32,
    ) -> io::Result<Self> {
        let flags = layout
            .flags
            .ok_or_else(|| io::Error::other("this kernel's AF_XDP has no wake-up flags"))?;
        let entries = layout.desc as usize;
        let length = entries + size as usize * size_of::<T>();
        let mut ring = Self {
            memory: Mapping::shared(socket, page_offset, length)?,
            producer: layout.producer as usize,
            consumer: layout.consumer as usize,
            flags: flags as usize,
            entries,
            mask: size - 1,
            position: 0,
            entry: PhantomData,
        };
        ring.position = ring.own_index().load(Ordering::Acquire);
        Ok(ring)
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: the kernel put an aligned 32-bit word at each offset that `map` keeps.
        unsafe { AtomicU32::from_ptr(self.memory.start().add(offset).cast()) }
    }

    #[inline(always)]
    fn own_index(&self) -> &AtomicU32 {
        self.word(if PRODUCES {
            self.producer
        } else {
            self.consumer
        })
    }

    #[inline(always)]
    fn slot(&self, position: u32) -> *mut T {
        self.memory
            .start()
            .wrapping_add(self.entries)
            .cast::<T>()
            .wrapping_add((position & self.mask) as usize)
    }

    /// Shows the kernel what has been produced or consumed.
    #[inline(always)]
    pub fn publish(&self) {
        self.own_index().store(self.position, Ordering::Release);
    }
}

impl<T: Pod> Consumer<T> {
    /// Entries that the kernel has produced, and that have not been taken here.
    #[inline(always)]
    pub fn waiting(&self) -> u32 {
        self.word(self.producer)
            .load(Ordering::Acquire)
            .wrapping_sub(self.position)
    }

    /// Takes up to `most` entries, and leaves the first one for which `each` returns false.
    #[inline(always)]
    pub fn consume(&mut self, most: u32, mut each: impl FnMut(T) -> bool) -> u32 {
        let (start, count) = (self.position, self.waiting().min(most));
        let mut taken = 0;
        // SAFETY: the slot is inside the mapping, and the kernel leaves it alone until `publish`.
        while taken < count && each(unsafe { self.slot(start.wrapping_add(taken)).read() }) {
            taken += 1;
        }
        if taken != 0 {
            self.position = start.wrapping_add(taken);
            self.publish();
        }
        taken
    }
}

impl<T: Pod> Producer<T> {
    /// Returns the position behind the entry.
    ///
    /// # Safety
    /// The ring must have room.
    #[inline(always)]
    pub unsafe fn produce(&mut self, entry: T) -> u32 {
        // SAFETY: the slot is inside the mapping, and the caller knows that the kernel has left it.
        unsafe { self.slot(self.position).write(entry) };
        self.position = self.position.wrapping_add(1);
        self.position
    }

    /// What an earlier process had written, up to `position`, and never published.
    pub fn unpublished(&self, position: u32) -> impl Iterator<Item = T> {
        let count = position.wrapping_sub(self.position);
        let count = if count > self.mask + 1 { 0 } else { count };
        self.entries(self.position, count)
    }

    /// The entries of [`Ring::backlog`].
    pub fn untaken(&self) -> impl Iterator<Item = T> {
        let count = self.backlog();
        self.entries(self.position.wrapping_sub(count), count)
    }

    fn entries(&self, start: u32, count: u32) -> impl Iterator<Item = T> {
        // SAFETY: the slot is inside the mapping, and the kernel never writes to this ring's slots.
        (0..count).map(move |index| unsafe { self.slot(start.wrapping_add(index)).read() })
    }

    pub fn position(&self) -> u32 {
        self.position
    }

    /// Entries produced here that the kernel has not taken.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.position
            .wrapping_sub(self.word(self.consumer).load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Ordering::Relaxed) & XdpRingFlags::XDP_RING_NEED_WAKEUP.bits()
            != 0
    }
}
