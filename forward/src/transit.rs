//! The second step: may this IP packet be forwarded as it is?

use crate::ip::Fields;
use crate::layout::XdpMode;
use crate::offload::may_be_unfinished;
use crate::{Arrival, Frame, Ip, Reason};

/// A packet that may be forwarded, if there is a way.
pub struct Transit<V: Ip> {
    pub arrival: Arrival,
    pub fields: Fields<V::Address>,
}

#[inline(always)]
pub fn inspect<V: Ip>(frame: &impl Frame, arrival: Arrival) -> Result<Transit<V>, Reason> {
    let offset = usize::from(arrival.offset);
    let fields = V::check(frame, offset)?;
    if frame.length() < offset + fields.length as usize {
        core::hint::cold_path();
        // Generic XDP would redirect several buffers to a driver without asking whether it takes them.
        if arrival.mode == XdpMode::Generic as u8
            || frame.whole_length() < offset + fields.length as usize
        {
            return Err(Reason::Truncated);
        }
    }
    let transit = Transit { arrival, fields };
    if arrival.offloaded_checksums
        && may_be_unfinished::<V>(frame, &transit.fields, transit.payload_offset())
    {
        return Err(Reason::ChecksumOffload);
    }
    Ok(transit)
}

impl<V: Ip> Transit<V> {
    /// Where the IP packet ends in the frame as it arrived.
    #[inline(always)]
    pub fn end(&self) -> usize {
        usize::from(self.arrival.offset) + self.fields.length as usize
    }

    #[inline(always)]
    pub(crate) fn payload_offset(&self) -> usize {
        usize::from(self.arrival.offset) + V::HEADER_LENGTH
    }
}

impl<V: Ip> Clone for Transit<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V: Ip> Copy for Transit<V> {}
