//! The bytes of a trie under construction, and the allocator of its nodes.

use std::collections::{BTreeMap, HashMap};

use bytemuck::Pod;

use super::shape::Budget;
use super::{MAX_BYTES, TooLarge};
use crate::layout::{KIND_SHIFT, LINE, NODE, ROOT_AT, ROOT_SHIFT_AT, offset_of};

/// What the offsets and sizes of nodes are multiples of.
const GRAIN: usize = 8;

pub struct Image {
    pub budget: Budget,
    pub has_skips: bool,
    bytes: Vec<u8>,
    /// The offsets of freed nodes, by size. Churn mostly asks for the sizes that it gave back.
    holes: BTreeMap<u32, Vec<u32>>,
    bytes_in_holes: usize,
    /// The bytes in holes that even a fresh compilation left, at the ends of cache lines.
    padding: usize,
    /// For an array, how many more changes below it leave its shape good enough.
    patience: HashMap<u32, usize>,
}

impl Image {
    /// A trie with no routes.
    pub fn new(magic: u32, budget: Budget, has_skips: bool) -> Self {
        let root_bits = budget.root_bits;
        let mut image = Self {
            budget,
            has_skips,
            bytes: vec![0; ROOT_AT as usize + (4 << root_bits)],
            holes: BTreeMap::new(),
            bytes_in_holes: 0,
            padding: 0,
            patience: HashMap::new(),
        };
        image.write(0, &[magic]);
        image.write(ROOT_SHIFT_AT, &[32 - root_bits]);
        image
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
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

    pub fn write<T: Pod>(&mut self, offset: u32, values: &[T]) {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        self.bytes[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Stores a node, and returns its entry.
    pub fn add_node<T: Pod>(
        &mut self,
        kind: u32,
        detail: u32,
        node: &[T],
    ) -> Result<u32, TooLarge> {
        let offset = self.allocate(size_of_val(node).next_multiple_of(GRAIN) as u32)?;
        self.write(offset, node);
        Ok(NODE | kind << KIND_SHIFT | offset << 1 | detail)
    }

    pub fn remove_node(&mut self, entry: u32, size: usize) {
        self.patience.remove(&entry);
        self.free(offset_of(entry), size.next_multiple_of(GRAIN) as u32);
    }

    /// Keeps a new array until a quarter of its routes have changed. So on average, choosing its
    /// shape again costs each change the work of four routes.
    pub fn expect_changes(&mut self, array: u32, routes: usize) {
        self.patience.insert(array, routes / 4);
    }

    /// Counts a change below an array, and says whether the array may stay.
    pub fn bears_change(&mut self, array: u32) -> bool {
        let left = self.patience.get_mut(&array).filter(|left| **left > 0);
        left.map(|left| *left -= 1).is_some()
    }

    /// Room for a node, in as few cache lines as it can take.
    fn allocate(&mut self, size: u32) -> Result<u32, TooLarge> {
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

    fn free(&mut self, offset: u32, size: u32) {
        self.holes.entry(size).or_default().push(offset);
        self.bytes_in_holes += size as usize;
    }
}
