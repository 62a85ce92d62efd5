//! The memory that frames live in, and the ownership table, which says what ring has each one.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU16, AtomicU32, Ordering};

use forward::layout::ONE_BUFFER;
use forward::{Buffer, Frame};
use rustix::fs::{MemfdFlags, fstat, fstatfs, ftruncate, memfd_create};
use rustix::net::xdp::{XdpUmemReg, XdpUmemRegFlags};

use crate::sys::{HUGE_PAGE, Mapping};

/// The most sockets of a UMEM. One message between processes carries them and the memory.
pub const MAX_SOCKETS: usize = 252;

/// igb, igc and ixgbe round what is left behind the headroom down to whole KiB, so half this
/// would cut every frame at 1,024 bytes.
const CHUNK: usize = 4096;
/// The kernel leaves this much free before each frame.
pub(super) const HEADROOM: usize = 256;
const _: () = assert!(HEADROOM + ONE_BUFFER == CHUNK);

/// One for each value of [`Owner`]. They lie behind the chunks, and the ownership table behind them.
const CURSORS: usize = 2 + 2 * 256;

/// Which ring a chunk was last given to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Owner(u16);

impl Owner {
    const USER_SPACE: Self = Self(0);

    #[inline(always)]
    pub fn receiving(socket: u8) -> Self {
        Self(2 + 2 * u16::from(socket))
    }

    #[inline(always)]
    pub fn sending(socket: u8) -> Self {
        Self(3 + 2 * u16::from(socket))
    }
}

#[derive(Debug)]
pub struct Umem {
    file: OwnedFd,
    memory: Mapping,
}

impl Umem {
    /// Room for at least that many frames. The pages come from the NUMA node of the calling thread.
    pub fn new(frames: usize) -> io::Result<Self> {
        let length = (frames * (CHUNK + size_of::<u16>()) + CURSORS * size_of::<u32>())
            .next_multiple_of(HUGE_PAGE);
        let with = |flags| {
            let file = memfd_create("ripwire-umem", MemfdFlags::CLOEXEC | flags)?;
            ftruncate(&file, length as u64)?;
            Self::open(file)
        };
        with(MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB).or_else(|_none_reserved| {
            let umem = with(MemfdFlags::empty())?;
            // Possible only before a socket pins the pages.
            umem.memory.gather_into_huge_pages();
            Ok(umem)
        })
    }

    /// The UMEM in this file, as an earlier process left it.
    pub fn open(file: OwnedFd) -> io::Result<Self> {
        let length = fstat(&file)?.st_size as usize;
        if length < HUGE_PAGE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let memory = Mapping::on_huge_page_boundary(&file, length)?;
        Ok(Self { file, memory })
    }

    pub fn has_huge_pages(&self) -> bool {
        fstatfs(&self.file).is_ok_and(|found| found.f_type as u32 == libc::HUGETLBFS_MAGIC as u32)
    }

    pub fn capacity(&self) -> usize {
        (self.memory.length() - CURSORS * size_of::<u32>()) / (CHUNK + size_of::<u16>())
    }

    /// Every frame that no socket holds. The borrow rules out a second pool while this one or any of its frames lives.
    pub fn pool(&mut self) -> FramePool<'_> {
        let chunks = self.capacity();
        // SAFETY: `capacity` leaves room for both behind the chunks, pages are aligned enough, and any bits will do.
        let (cursors, owners) = unsafe {
            let cursors = self.memory.start().add(chunks * CHUNK).cast::<AtomicU32>();
            let owners = std::slice::from_raw_parts(cursors.add(CURSORS).cast(), chunks);
            (&*cursors.cast(), owners)
        };
        let mut pool = FramePool {
            start: self.memory.start(),
            owners,
            cursors,
            free: Vec::with_capacity(chunks),
        };
        pool.free.extend(owned_by(owners, Owner::USER_SPACE).rev());
        pool
    }
}

impl AsFd for Umem {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn owned_by(owners: &[AtomicU16], owner: Owner) -> impl DoubleEndedIterator<Item = u64> {
    (owners.iter().enumerate())
        .filter(move |(_, entry)| entry.load(Ordering::Relaxed) == owner.0)
        .map(|(chunk, _)| (chunk * CHUNK) as u64)
}

/// The free frames of a UMEM. All its sockets draw from here, so frames do not pile up where traffic flows to.
#[derive(Debug)]
pub struct FramePool<'umem> {
    start: *mut u8,
    /// The [`Owner`] of each chunk.
    owners: &'umem [AtomicU16],
    /// For each owner, how far its ring has been written, whether or not that has been published.
    cursors: &'umem [AtomicU32; CURSORS],
    /// Last in, first out, which keeps the frames in use in the cache.
    free: Vec<u64>,
}

impl<'umem> FramePool<'umem> {
    pub fn capacity(&self) -> usize {
        self.owners.len()
    }

    pub fn free_frames(&self) -> usize {
        self.free.len()
    }

    #[inline(always)]
    pub fn recycle(&mut self, frame: Buffer<'umem>) {
        if let Some((address, _)) = self.locate(&frame) {
            self.put(address);
        }
    }

    /// Frees the frames of a socket that is closed, once its driver has let go of them.
    pub fn reclaim(&mut self, socket: u8) {
        for owner in [Owner::receiving(socket), Owner::sending(socket)] {
            for address in owned_by(self.owners, owner) {
                self.release(address, owner);
            }
            self.set_cursor(owner, 0);
        }
    }

    pub(super) fn registration(&self) -> XdpUmemReg {
        XdpUmemReg {
            addr: self.start as u64,
            len: (self.capacity() * CHUNK) as u64,
            chunk_size: CHUNK as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        }
    }

    /// Tells one UMEM from another.
    #[inline(always)]
    pub(super) fn identity(&self) -> usize {
        self.start as usize
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> Option<u64> {
        self.free.pop()
    }

    #[inline(always)]
    fn put(&mut self, address: u64) {
        self.free.push(address & !(CHUNK as u64 - 1));
    }

    /// Notes a frame that has just been written to a ring, which now ends at `position`. The cursor moves first, so
    /// that a successor finds every frame that the ownership table calls lent and the kernel was never shown.
    #[inline(always)]
    pub(super) fn lend(&self, address: u64, owner: Owner, position: u32) {
        self.set_cursor(owner, position);
        if let Some(entry) = self.owners.get(address as usize / CHUNK) {
            entry.store(owner.0, Ordering::Release);
        }
    }

    pub(super) fn cursor(&self, owner: Owner) -> u32 {
        self.cursors[usize::from(owner.0)].load(Ordering::Acquire)
    }

    #[inline(always)]
    pub(super) fn set_cursor(&self, owner: Owner, position: u32) {
        self.cursors[usize::from(owner.0)].store(position, Ordering::Release);
    }

    pub(super) fn count(&self, owner: Owner) -> u32 {
        owned_by(self.owners, owner).count() as u32
    }

    /// False for a frame that `owner` did not have. ice has completed frames that were never sent.
    #[inline(always)]
    fn take_back(&self, address: u64, owner: Owner) -> bool {
        self.owners
            .get(address as usize / CHUNK)
            .filter(|entry| entry.load(Ordering::Relaxed) == owner.0)
            .map(|entry| entry.store(Owner::USER_SPACE.0, Ordering::Release))
            .is_some()
    }

    /// Frees a frame, if `owner` had it.
    #[inline(always)]
    pub(super) fn release(&mut self, address: u64, owner: Owner) -> bool {
        let was_held = self.take_back(address, owner);
        if was_held {
            self.put(address);
        }
        was_held
    }

    /// The address and length of a frame of this UMEM. Any other buffer has none.
    #[inline(always)]
    pub(super) fn locate(&self, frame: &Buffer<'umem>) -> Option<(u64, u32)> {
        let address = (frame.bytes().as_ptr() as usize).wrapping_sub(self.start as usize);
        (address < self.capacity() * CHUNK).then(|| (address as u64, frame.length() as u32))
    }

    /// A frame that the kernel has delivered, if `owner` had it.
    #[inline(always)]
    pub(super) fn adopt(&self, address: u64, length: u32, owner: Owner) -> Option<Buffer<'umem>> {
        let (chunk, start) = (address as usize & !(CHUNK - 1), address as usize % CHUNK);
        let end = (start + length as usize).min(CHUNK);
        self.take_back(address, owner).then(|| {
            // SAFETY: this chunk exists, and a ring owned it until now, so there is no other reference to it.
            let bytes = unsafe { std::slice::from_raw_parts_mut(self.start.add(chunk), end) };
            Buffer::new(bytes, start)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_comes_back_once_and_only_from_the_ring_that_has_it() {
        let mut umem = Umem::new(10).unwrap();
        let mut pool = umem.pool();
        let (address, never_lent) = (pool.take().unwrap(), pool.take().unwrap());
        pool.lend(address, Owner::sending(3), 1);

        let completions = [
            (never_lent, Owner::sending(3)),
            (u64::MAX, Owner::sending(3)),
            (address, Owner::sending(4)),
            (address, Owner::receiving(3)),
            (address + 256, Owner::sending(3)),
            (address + 256, Owner::sending(3)),
        ];
        let accepted = completions.map(|(address, owner)| pool.release(address, owner));
        assert_eq!(accepted, [false, false, false, false, true, false]);
        assert_eq!(pool.free_frames(), pool.capacity() - 1);
    }

    #[test]
    fn a_successor_finds_free_whatever_no_ring_holds() {
        let mut umem = Umem::new(10).unwrap();
        let mut pool = umem.pool();
        let (lent, _in_hand) = (pool.take().unwrap(), pool.take().unwrap());
        pool.lend(lent, Owner::receiving(255), 1);

        let mut successor = Umem::open(umem.file.try_clone().unwrap()).unwrap();
        drop(umem);
        let mut pool = successor.pool();
        assert_eq!(pool.free_frames(), pool.capacity() - 1);
        assert!(!pool.free.contains(&lent));
        pool.reclaim(255);
        assert_eq!(pool.free_frames(), pool.capacity());
    }
}
