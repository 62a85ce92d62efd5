//! The bytes of a trie under construction, and the allocator of its nodes.

use std::collections::BTreeMap;

use bytemuck::Pod;

use super::{MAX_BYTES, TooLarge};
use crate::layout::{LINE, ROOT_AT, ROOT_SHIFT_AT};

pub struct Image {
    bytes: Vec<u8>,
    /// The offsets of freed nodes, by size. Churn mostly asks for the sizes that it gave back.
    holes: BTreeMap<u32, Vec<u32>>,
    bytes_in_holes: usize,
    /// The bytes in holes that even a fresh compilation left, at the ends of cache lines.
    padding: usize,
}

impl Image {
    /// A trie with no routes.
    pub fn new(magic: u32, root_bits: u32) -> Self {
        let mut image = Self {
            bytes: vec![0; ROOT_AT as usize + (4 << root_bits)],
            holes: BTreeMap::new(),
            bytes_in_holes: 0,
            padding: 0,
        };
        image.write(0, magic);
        image.write(ROOT_SHIFT_AT, 32 - root_bits);
        image
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn root_bits(&self) -> u32 {
        32 - self.read::<u32>(ROOT_SHIFT_AT)
    }

    /// Takes the present holes for unavoidable.
    pub fn mark_fresh(&mut self) {
        self.padding = self.bytes_in_holes;
    }

    /// Whether garbage takes more than an eighth of the bytes.
    pub fn is_wasteful(&self) -> bool {
        self.bytes_in_holes > self.padding + self.bytes.len() / 8
    }

    pub fn read<T: Pod>(&self, offset: u32) -> T {
        bytemuck::pod_read_unaligned(&self.bytes[offset as usize..][..size_of::<T>()])
    }

    pub fn write<T: Pod>(&mut self, offset: u32, value: T) {
        self.bytes[offset as usize..][..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
    }

    /// Room for a node, in as few cache lines as it can take.
    pub fn allocate(&mut self, size: u32) -> Result<u32, TooLarge> {
        let (offset, room) = match self.take_hole(size) {
            Some(hole) => hole,
            None => self.grow(size.next_multiple_of(LINE))?,
        };
        if room > size {
            self.free(offset + size, room - size);
        }
        Ok(offset)
    }

    /// A hole of just this size or, for a small node, the tightest within one line.
    fn take_hole(&mut self, size: u32) -> Option<(u32, u32)> {
        let mut fitting = self.holes.range_mut(size..=size.max(LINE));
        let (offset, room) = fitting.find_map(|(room, offsets)| Some((offsets.pop()?, *room)))?;
        self.bytes_in_holes -= room as usize;
        Some((offset, room))
    }

    fn grow(&mut self, room: u32) -> Result<(u32, u32), TooLarge> {
        let offset = self.bytes.len();
        let end = offset + room as usize;
        if end > MAX_BYTES {
            return Err(TooLarge);
        }
        self.bytes.resize(end, 0);
        Ok((offset as u32, room))
    }

    pub fn free(&mut self, offset: u32, size: u32) {
        self.holes.entry(size).or_default().push(offset);
        self.bytes_in_holes += size as usize;
    }
}
