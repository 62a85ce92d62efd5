//! The single-producer, single-consumer rings that a socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering};

use bytemuck::Pod;
use rustix::net::xdp::{XdpRingFlags, XdpRingOffset};

use crate::sys::Mapping;

/// `SIZE` is a power of two. This side either only produces or only consumes.
#[derive(Debug)]
pub struct Ring<T, const SIZE: u32> {
    memory: Mapping,
    producer: usize,
    consumer: usize,
    flags: usize,
    entries: usize,
    /// This side's index, which runs ahead of the one that the kernel sees until `publish`.
    position: u32,
    entry: PhantomData<T>,
}

impl<T: Pod, const SIZE: u32> Ring<T, SIZE> {
    /// # Safety
    /// `layout` and `page_offset` must be the kernel's for one ring of `socket`, of `SIZE` entries of type `T`.
    pub unsafe fn map(
        socket: impl AsFd,
        page_offset: u64,
        layout: XdpRingOffset,
    ) -> io::Result<Self> {
        const { assert!(SIZE.is_power_of_two()) };
        let flags = layout
            .flags
            .ok_or_else(|| io::Error::other("this kernel's AF_XDP has no wake-up flags"))?;
        let entries = layout.desc as usize;
        Ok(Self {
            memory: Mapping::shared(
                socket,
                page_offset,
                entries + SIZE as usize * size_of::<T>(),
            )?,
            producer: layout.producer as usize,
            consumer: layout.consumer as usize,
            flags: flags as usize,
            entries,
            position: 0,
            entry: PhantomData,
        })
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: the kernel put an aligned 32-bit word at each offset that `map` keeps.
        unsafe { AtomicU32::from_ptr(self.memory.start().add(offset).cast()) }
    }

    #[inline(always)]
    fn next_slot(&mut self) -> *mut T {
        let index = self.position % SIZE;
        self.position = self.position.wrapping_add(1);
        self.memory
            .start()
            .wrapping_add(self.entries)
            .cast::<T>()
            .wrapping_add(index as usize)
    }

    #[inline(always)]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Ordering::Relaxed) & XdpRingFlags::XDP_RING_NEED_WAKEUP.bits()
            != 0
    }

    /// Takes up to `most` entries that the kernel has produced.
    #[inline(always)]
    pub fn consume(&mut self, most: u32, mut each: impl FnMut(T)) -> u32 {
        let count = self
            .word(self.producer)
            .load(Ordering::Acquire)
            .wrapping_sub(self.position)
            .min(most);
        if count != 0 {
            for _ in 0..count {
                // SAFETY: the slot is inside the mapping, and the kernel leaves it alone until the store below.
                each(unsafe { self.next_slot().read() });
            }
            self.word(self.consumer)
                .store(self.position, Ordering::Release);
        }
        count
    }

    /// # Safety
    /// The ring must have room.
    #[inline(always)]
    pub unsafe fn produce(&mut self, entry: T) {
        // SAFETY: the slot is inside the mapping, and the caller knows that the kernel has left it.
        unsafe { self.next_slot().write(entry) };
    }

    /// Shows the kernel what has been produced.
    #[inline(always)]
    pub fn publish(&self) {
        self.word(self.producer)
            .store(self.position, Ordering::Release);
    }

    /// Entries produced here that the kernel has not taken.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.position
            .wrapping_sub(self.word(self.consumer).load(Ordering::Acquire))
    }
}
