//! One Ethernet frame, wherever its bytes live.

use bytemuck::Pod;

use crate::{Checksum, Choice, Question};

/// Checked access to a frame. Offsets count from the destination MAC address.
pub trait Frame: Sized {
    /// The bytes in the frame's first buffer.
    fn length(&self) -> usize;
    /// The bytes in all its buffers. Dearer than [`Frame::length`] in the XDP program.
    fn whole_length(&self) -> usize;
    /// Reads and writes reach only the first buffer.
    fn read<T: Pod>(&self, offset: usize) -> Option<T>;
    fn write<T: Pod>(&mut self, offset: usize, value: T);
    /// Drops that many bytes from the front, or adds some when negative. Changes nothing on failure.
    fn move_start(&mut self, bytes: i32) -> bool;
    /// Drops whatever lies behind the first `length` bytes.
    fn truncate(&mut self, length: usize);

    /// Which of its route's paths Linux would take for this frame.
    fn choice_of_linux(&self, question: Question) -> Choice;

    /// The word of a [`crate::BondDigest`], which the XDP program makes in a function of its own.
    fn bond_digest(&self, is_ipv4: bool, offset: usize) -> u64;

    /// [`crate::offload::search_step`], which the XDP program puts in a function of its own.
    fn search_for_checksums(&self, from: usize, end: usize) -> Checksum;
}
