//! The Ethernet and IP headers of an untagged frame, whose bounds are checked once.

use core::marker::PhantomData;

use crate::ethernet::{
    DESTINATION_OFFSET, ETHERTYPE_OFFSET, HEADER_LENGTH, SOURCE_OFFSET, is_addressed_to,
};
use crate::layout::{LinkState, Station};
use crate::{Buffer, Frame, Ip};

/// A frame whose head lies in one piece.
pub trait Plain: Frame {
    /// `None` if the frame is too short.
    fn head<V: Ip>(&mut self) -> Option<Head<'_, V>>;
}

impl Plain for Buffer<'_> {
    #[inline(always)]
    fn head<V: Ip>(&mut self) -> Option<Head<'_, V>> {
        Head::of(self.bytes_mut()?)
    }
}

/// Its length is a constant, so the compiler drops the check of each read and write.
pub struct Head<'a, V>(Buffer<'a>, PhantomData<V>);

impl<'a, V: Ip> Head<'a, V> {
    pub const IP_OFFSET: usize = HEADER_LENGTH;
    pub const LENGTH: usize = HEADER_LENGTH + V::HEADER_LENGTH;

    /// `None` if the frame is too short.
    #[inline(always)]
    pub fn of(frame: &'a mut [u8]) -> Option<Self> {
        let bytes = frame.get_mut(..Self::LENGTH)?;
        Some(Self(Buffer::new(bytes, 0), PhantomData))
    }

    #[inline(always)]
    pub fn is_of_its_family(&self) -> bool {
        self.0.read(ETHERTYPE_OFFSET) == Some(V::ETHERTYPE.to_be())
    }

    /// Whether the frame is for this station, and filled by a packet that may be forwarded.
    #[inline(always)]
    pub fn is_admissible(&self, station: Station, frame_length: usize) -> bool {
        is_addressed_to(&self.0, station) == Some(true)
            && V::is_sound(
                &self.0,
                HEADER_LENGTH,
                frame_length.wrapping_sub(HEADER_LENGTH),
            ) == Some(true)
    }

    /// Both families end their headers with the two addresses.
    #[inline(always)]
    pub fn source(&self) -> Option<V::Address> {
        V::address(&self.0, Self::LENGTH - 2 * size_of::<V::Address>())
    }

    #[inline(always)]
    pub fn destination(&self) -> Option<V::Address> {
        V::address(&self.0, Self::LENGTH - size_of::<V::Address>())
    }

    /// For an interface with no tag.
    #[inline(always)]
    pub fn rewrite(&mut self, from: Station, to: LinkState) {
        // Each word is a MAC address and two more bytes, which the next write covers.
        (self.0).write::<u64>(DESTINATION_OFFSET, bytemuck::must_cast(to));
        (self.0).write::<u64>(SOURCE_OFFSET, bytemuck::must_cast(from));
        self.0.write(ETHERTYPE_OFFSET, V::ETHERTYPE.to_be());
        V::lower_ttl(&mut self.0, HEADER_LENGTH);
    }
}
