//! The memory that frames live in, and the free ones among them.

use std::io;

use forward::layout::ONE_BUFFER;
use forward::{Buffer, Frame};
use rustix::net::xdp::{XdpUmemReg, XdpUmemRegFlags};

use crate::sys::Mapping;

/// igb, igc and ixgbe round what is left behind the headroom down to whole KiB, so half this
/// would cut every frame at 1,024 bytes.
const CHUNK: usize = 4096;
/// The kernel leaves this much free before each frame.
const HEADROOM: usize = 256;
const HUGE_PAGE: usize = 2 << 20;
const _: () = assert!(HEADROOM + ONE_BUFFER <= CHUNK);

#[derive(Debug)]
pub struct Umem {
    memory: Mapping,
    huge_pages: bool,
}

impl Umem {
    /// Room for at least that many frames. The pages come from the NUMA node of the thread that binds the first socket.
    pub fn new(frames: usize) -> io::Result<Self> {
        let length = (frames * CHUNK).next_multiple_of(HUGE_PAGE);
        match Mapping::huge(length) {
            Ok(memory) => Ok(Self {
                memory,
                huge_pages: true,
            }),
            Err(_none_reserved) => Ok(Self {
                memory: Mapping::anonymous(length)?,
                huge_pages: false,
            }),
        }
    }

    pub fn has_huge_pages(&self) -> bool {
        self.huge_pages
    }

    /// Every frame, free. The borrow rules out a second pool while this one or any of its frames lives.
    pub fn pool(&mut self) -> Pool<'_> {
        let free = (0..self.memory.length())
            .step_by(CHUNK)
            .rev()
            .map(|address| address as u64)
            .collect();
        Pool {
            memory: &self.memory,
            free,
        }
    }
}

/// The free frames of a UMEM. All its sockets draw from here, so frames do not pile up where traffic flows to.
#[derive(Debug)]
pub struct Pool<'umem> {
    memory: &'umem Mapping,
    /// Last in, first out, which keeps the frames in use in the cache.
    free: Vec<u64>,
}

impl<'umem> Pool<'umem> {
    pub fn capacity(&self) -> usize {
        self.memory.length() / CHUNK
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

    pub(super) fn registration(&self) -> XdpUmemReg {
        XdpUmemReg {
            addr: self.memory.start() as u64,
            len: self.memory.length() as u64,
            chunk_size: CHUNK as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        }
    }

    #[inline(always)]
    pub(super) fn take(&mut self) -> Option<u64> {
        self.free.pop()
    }

    #[inline(always)]
    pub(super) fn put(&mut self, address: u64) {
        self.free.push(address & !(CHUNK as u64 - 1));
    }

    /// The address and length of a frame of this UMEM. Any other buffer has none.
    #[inline(always)]
    pub(super) fn locate(&self, frame: &Buffer<'umem>) -> Option<(u64, u32)> {
        let address = (frame.bytes().as_ptr() as usize).wrapping_sub(self.memory.start() as usize);
        (address < self.memory.length()).then(|| (address as u64, frame.length() as u32))
    }

    /// # Safety
    /// The kernel must just have delivered this frame, so that nobody else holds its chunk.
    #[inline(always)]
    pub(super) unsafe fn adopt(&self, address: u64, length: u32) -> Option<Buffer<'umem>> {
        let (chunk, start) = (address as usize & !(CHUNK - 1), address as usize % CHUNK);
        let end = start + length as usize;
        if chunk >= self.memory.length() || end > CHUNK {
            return None;
        }
        // SAFETY: the range is inside one chunk of the mapping, and the caller vouches that it is ours alone.
        let bytes = unsafe { std::slice::from_raw_parts_mut(self.memory.start().add(chunk), end) };
        Some(Buffer::new(bytes, start))
    }
}
