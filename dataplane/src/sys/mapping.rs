//! Mapped memory, and the safe ways to see a BPF array through it. aya copies one element with each
//! system call, which is too slow for the workers and for a snapshot.

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicU64, Ordering};

use aya::maps::MapData;
use bytemuck::Pod;
use forward::layout::Shared;
use rustix::mm::{self, MapFlags, ProtFlags};

use super::bpf::freeze;
use crate::error::errno_from_aya;

pub const HUGE_PAGE: usize = 2 << 20;
const MADV_COLLAPSE: i32 = 25;
const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// Page-aligned memory, unmapped when dropped. It gives out only a raw pointer.
#[derive(Debug)]
pub struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: a mapping belongs to no thread, and this type never touches what is in it.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn shared(file: impl AsFd, offset: u64, length: usize) -> io::Result<Self> {
        Self::of_file(file, offset, length, READ_WRITE)
    }

    fn of_file(
        file: impl AsFd,
        offset: u64,
        length: usize,
        protection: ProtFlags,
    ) -> io::Result<Self> {
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe {
            mm::mmap(
                null_mut(),
                length,
                protection,
                MapFlags::SHARED | MapFlags::POPULATE,
                file,
                offset,
            )
        }?;
        Self::new(start.cast(), length)
    }

    /// The first `length` bytes of a file in memory, placed so that huge pages can back them.
    pub fn on_huge_page_boundary(file: impl AsFd, length: usize) -> io::Result<Self> {
        let (nothing, private) = (ProtFlags::empty(), MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let room = unsafe { mm::mmap_anonymous(null_mut(), length + HUGE_PAGE, nothing, private) }?;
        let before = room.align_offset(HUGE_PAGE);
        let mapping = Self::new(room.wrapping_add(before).cast(), length)?;
        let flags = MapFlags::SHARED | MapFlags::FIXED | MapFlags::POPULATE;
        // SAFETY: all three ranges lie in the room that was just reserved, to which no reference exists.
        unsafe {
            let _there_may_be_none = mm::munmap(room, before);
            mm::munmap(room.add(before + length), HUGE_PAGE - before)?;
            mm::mmap(mapping.start().cast(), length, READ_WRITE, flags, file, 0)?;
        }
        Ok(mapping)
    }

    /// Asks for transparent huge pages, which most systems give to shared memory only on this request.
    pub fn gather_into_huge_pages(&self) {
        // SAFETY: this advice changes no contents.
        let _only_a_hint =
            unsafe { libc::madvise(self.start().cast(), self.length, MADV_COLLAPSE) };
    }

    fn new(start: *mut u8, length: usize) -> io::Result<Self> {
        NonNull::new(start)
            .map(|start| Self { start, length })
            .ok_or_else(|| io::ErrorKind::OutOfMemory.into())
    }

    #[inline(always)]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline(always)]
    pub fn length(&self) -> usize {
        self.length
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every view of the memory borrows this value.
        let _cannot_fail = unsafe { mm::munmap(self.start().cast(), self.length) };
    }
}

/// The size of an array's values, and their number.
pub(super) fn shape(map: &MapData) -> io::Result<(usize, usize)> {
    let info = map.info().map_err(errno_from_aya)?;
    Ok((info.value_size() as usize, info.max_entries() as usize))
}

/// Asks the C library, since rustix's own way crashes under valgrind, which counts a worker's instructions.
pub(super) fn page_size() -> usize {
    // SAFETY: takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub fn wrong_shape() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the map does not have the expected shape",
    )
}

/// Of an array whose values may have any size. aya reads only those of a size that is known at compile time.
pub fn first_word(map: &MapData) -> io::Result<u64> {
    let mapping = Mapping::shared(map.fd(), 0, size_of::<u64>())?;
    // SAFETY: the mapping holds a word, pages are aligned enough, and an atomic allows for other writers.
    Ok(unsafe { AtomicU64::from_ptr(mapping.start().cast()) }.load(Ordering::Acquire))
}

/// The parts in which to map an array that is only copied to or from. The kernel makes all of a
/// mapping resident at once. Each part begins a page, whatever the size of pages.
fn windows(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    const WINDOW: usize = 64 * 1024;
    const MOST_WINDOWS: usize = 16;
    let size = (bytes.len() / MOST_WINDOWS + 1).next_multiple_of(WINDOW);
    let starts = (bytes.start - bytes.start % WINDOW..bytes.end).step_by(size);
    starts.map(move |start| start..bytes.end.min(start + size))
}

/// Writes to an array. No process may be reading there.
fn overwrite(map: &MapData, offset: usize, bytes: &[u8]) -> io::Result<()> {
    for window in windows(offset..offset + bytes.len()).filter(|_| !bytes.is_empty()) {
        // The kernel refuses a mapping that ends beyond the array.
        let mapping = Mapping::shared(map.fd(), window.start as u64, window.len())?;
        let part = &bytes[window.start.saturating_sub(offset)..window.end - offset];
        // SAFETY: the part ends where the mapping does and is no longer, and no reference into the mapping exists.
        unsafe {
            let start = mapping.start().add(window.len() - part.len());
            start.copy_from_nonoverlapping(part.as_ptr(), part.len());
        }
    }
    Ok(())
}

/// A writable array whose entries others use at the same time.
#[derive(Debug)]
pub struct Table<T, const SLOTS: usize>(Mapping, OwnedFd, PhantomData<T>);

impl<T: Pod, const SLOTS: usize> Table<T, SLOTS> {
    pub fn map(map: &MapData) -> io::Result<Self> {
        if shape(map)? != (size_of::<T>(), SLOTS) {
            return Err(wrong_shape());
        }
        Self::of(map.fd())
    }

    /// Of an array whose shape has been checked.
    pub(super) fn of(array: impl AsFd) -> io::Result<Self> {
        const { assert!(size_of::<T>().is_multiple_of(8)) };
        let array = array.as_fd().try_clone_to_owned()?;
        let mapping = Mapping::shared(&array, 0, size_of::<[T; SLOTS]>())?;
        Ok(Self(mapping, array, PhantomData))
    }

    /// Another view of the same entries.
    pub fn try_clone(&self) -> io::Result<Self> {
        Self::of(&self.1)
    }
}

impl<T, const SLOTS: usize> Deref for Table<T, SLOTS> {
    type Target = [Shared<T>; SLOTS];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the mapping has that size, pages are aligned enough, and `Shared` allows for other writers.
        unsafe { &*self.0.start().cast() }
    }
}

/// A [`Table`] of any length.
#[derive(Debug)]
pub struct Entries<T>(Mapping, PhantomData<T>);

impl<T: Pod> Entries<T> {
    pub fn map(map: &MapData) -> io::Result<Self> {
        let (value_size, entries) = shape(map)?;
        if value_size != size_of::<T>() {
            return Err(wrong_shape());
        }
        Self::within(map.fd(), 0..entries)
    }

    /// Some entries of an array, of which the first must begin a page.
    pub(super) fn within(array: impl AsFd, slots: Range<usize>) -> io::Result<Self> {
        const { assert!(size_of::<T>().is_multiple_of(8)) };
        let (offset, length) = (slots.start * size_of::<T>(), slots.len() * size_of::<T>());
        Mapping::shared(array, offset as u64, length).map(|it| Self(it, PhantomData))
    }
}

impl<T> Deref for Entries<T> {
    type Target = [Shared<T>];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        let length = self.0.length() / size_of::<T>();
        // SAFETY: as for `Table`.
        unsafe { std::slice::from_raw_parts(self.0.start().cast(), length) }
    }
}

/// The bytes of a frozen array.
#[derive(Debug)]
pub struct ReadOnly(Mapping);

impl ReadOnly {
    /// Copies each part to its offset in a new array, and freezes it.
    pub fn fill(map: &MapData, parts: &[(usize, &[u8])]) -> io::Result<()> {
        for &(offset, bytes) in parts {
            overwrite(map, offset, bytes)?;
        }
        freeze(map)
    }

    /// Copies the first bytes of a frozen array into another array, where no process may be reading.
    pub fn copy(from: &MapData, length: usize, to: &MapData, offset: usize) -> io::Result<()> {
        windows(0..length)
            .try_for_each(|window| overwrite(to, offset + window.start, &Self::part(from, window)?))
    }

    /// The bytes must begin a page. Refuses an array that can still change, or that ends in an earlier page.
    pub fn part(map: &MapData, bytes: Range<usize>) -> io::Result<Self> {
        if Mapping::shared(map.fd(), 0, page_size()).is_ok() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the map is not frozen",
            ));
        }
        Mapping::of_file(map.fd(), bytes.start as u64, bytes.len(), ProtFlags::READ).map(Self)
    }
}

impl Deref for ReadOnly {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the array is frozen, and the XDP program only reads it.
        unsafe { std::slice::from_raw_parts(self.0.start(), self.0.length()) }
    }
}
