//! Frames in a worker's memory.

use bytemuck::Pod;

use crate::offload::search_step;
use crate::{BondDigest, Checksum, Choice, Frame, Question};

/// A frame inside a larger buffer, as in a UMEM.
#[derive(Debug, Default)]
pub struct Buffer<'a> {
    bytes: &'a mut [u8],
    start: usize,
}

impl<'a> Buffer<'a> {
    /// The frame that fills `bytes` from `start` on. What lies before it is room to grow.
    #[inline(always)]
    pub fn new(bytes: &'a mut [u8], start: usize) -> Self {
        let start = start.min(bytes.len());
        Self { bytes, start }
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(self.start..).unwrap_or_default()
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> Option<&mut [u8]> {
        self.bytes.get_mut(self.start..)
    }
}

impl Frame for Buffer<'_> {
    #[inline(always)]
    fn length(&self) -> usize {
        self.bytes().len()
    }

    #[inline(always)]
    fn whole_length(&self) -> usize {
        self.length()
    }

    #[inline(always)]
    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        let place = self
            .bytes
            .get(self.start..)?
            .get(offset..offset + size_of::<T>())?;
        Some(bytemuck::pod_read_unaligned(place))
    }

    #[inline(always)]
    fn write<T: Pod>(&mut self, offset: usize, value: T) {
        let frame = self.bytes.get_mut(self.start..);
        if let Some(place) = frame.and_then(|frame| frame.get_mut(offset..offset + size_of::<T>()))
        {
            place.copy_from_slice(bytemuck::bytes_of(&value));
        }
    }

    #[inline(always)]
    fn move_start(&mut self, bytes: i32) -> bool {
        let moved = self
            .start
            .checked_add_signed(bytes as isize)
            .filter(|&start| start <= self.bytes.len());
        self.start = moved.unwrap_or(self.start);
        moved.is_some()
    }

    #[inline(always)]
    fn truncate(&mut self, length: usize) {
        let end = self.start + length.min(self.length());
        self.bytes = core::mem::take(&mut self.bytes)
            .get_mut(..end)
            .unwrap_or_default();
    }

    /// As the program has written it. A frame that came before its route had several paths ends in other bytes.
    #[inline(always)]
    fn choice_of_linux(&self, _: Question) -> Choice {
        let place = self.length().saturating_sub(size_of::<Choice>());
        self.read(place).unwrap_or(Choice::UNKNOWN)
    }

    fn bond_digest(&self, is_ipv4: bool, offset: usize) -> u64 {
        BondDigest::of(self, is_ipv4, offset).0
    }

    #[inline(always)]
    fn search_for_checksums(&self, from: usize, end: usize) -> Checksum {
        search_step(self, from, end)
    }
}

/// A frame that goes on in further buffers, of which forwarding needs only the length.
#[derive(Debug)]
pub struct MultiBuffer<'a> {
    pub head: Buffer<'a>,
    pub tail_length: usize,
}

impl Frame for MultiBuffer<'_> {
    fn length(&self) -> usize {
        self.head.length()
    }

    fn whole_length(&self) -> usize {
        self.head.length() + self.tail_length
    }

    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        self.head.read(offset)
    }

    fn write<T: Pod>(&mut self, offset: usize, value: T) {
        self.head.write(offset, value);
    }

    fn move_start(&mut self, bytes: i32) -> bool {
        self.head.move_start(bytes)
    }

    fn truncate(&mut self, length: usize) {
        self.head.truncate(length);
        self.tail_length = self.tail_length.min(length - self.head.length());
    }

    /// The program writes no choice behind such a frame, and keeps it if its route has several paths.
    fn choice_of_linux(&self, _: Question) -> Choice {
        Choice::UNKNOWN
    }

    fn bond_digest(&self, is_ipv4: bool, offset: usize) -> u64 {
        BondDigest::of(self, is_ipv4, offset).0
    }

    #[inline(always)]
    fn search_for_checksums(&self, from: usize, end: usize) -> Checksum {
        search_step(self, from, end)
    }
}
