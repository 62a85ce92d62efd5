//! The bytes of a trie under construction, and the allocator of its nodes.

use std::collections::BTreeMap;

use bytemuck::Pod;

use super::TooLarge;
use crate::layout::{ROOT_AT, ROOT_SHIFT_AT};

/// What an IPv6 entry can address.
pub const MAX_BYTES: usize = 1 << 30;

pub struct Image {
    bytes: Vec<u8>,
    /// The offsets of freed nodes, by size. Churn mostly asks for the sizes that it gave back.
    holes: BTreeMap<u32, Vec<u32>>,
    bytes_in_holes: usize,
}

impl Image {
    /// A trie with no routes.
    pub fn new(magic: u32, root_bits: u32) -> Self {
        let mut image = Self {
            bytes: vec![0; ROOT_AT as usize + (4 << root_bits)],
            holes: BTreeMap::new(),
            bytes_in_holes: 0,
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

    /// Whether holes take more than an eighth of the bytes.
    pub fn is_wasteful(&self) -> bool {
        self.bytes_in_holes > self.bytes.len() / 8
    }

    pub fn read<T: Pod>(&self, offset: u32) -> T {
        bytemuck::pod_read_unaligned(&self.bytes[offset as usize..][..size_of::<T>()])
    }

    pub fn write<T: Pod>(&mut self, offset: u32, value: T) {
        self.bytes[offset as usize..][..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
    }

    /// Room for a node. As each family's sizes are multiples of its alignment, so are the offsets.
    pub fn allocate(&mut self, size: u32) -> Result<u32, TooLarge> {
        if let Some(offset) = self.holes.get_mut(&size).and_then(Vec::pop) {
            self.bytes_in_holes -= size as usize;
            return Ok(offset);
        }
        let offset = self.bytes.len();
        let end = offset + size as usize;
        if end > MAX_BYTES {
            return Err(TooLarge);
        }
        self.bytes.resize(end, 0);
        Ok(offset as u32)
    }

    pub fn free(&mut self, offset: u32, size: u32) {
        self.holes.entry(size).or_default().push(offset);
        self.bytes_in_holes += size as usize;
    }
}
