//! Views of netlink messages and their attributes.

use std::net::IpAddr;

use netlink_packet_core::{Emitable, NlaBuffer, NlasIterator, Parseable, ParseableParametrized};
use netlink_packet_core::{NLA_TYPE_MASK, NLM_F_ACK_TLVS, NLMSG_ERROR};
use rustix::io::Errno;

use super::Error;
use crate::field;

pub(super) const HEADER_LEN: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// One message from the kernel.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub(super) sequence: u32,
    /// In a notification, the socket whose request caused it, if any.
    pub port: u32,
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The messages of a datagram, up to the first malformed one.
    pub fn split(mut datagram: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let len = u32::from_ne_bytes(field(datagram, 0)?) as usize;
            let message = Self {
                kind: u16::from_ne_bytes(field(datagram, 4)?),
                flags: u16::from_ne_bytes(field(datagram, 6)?),
                sequence: u32::from_ne_bytes(field(datagram, 8)?),
                port: u32::from_ne_bytes(field(datagram, 12)?),
                payload: datagram.get(HEADER_LEN..len)?,
            };
            datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some(message)
        })
    }

    /// The 32-bit field at `offset` of the fixed header.
    pub fn u32_at(&self, offset: usize) -> Option<u32> {
        field(self.payload, offset).map(u32::from_ne_bytes)
    }

    /// The attributes that follow a fixed header of `header_len` bytes.
    pub fn attributes(&self, header_len: usize) -> Attributes<'a> {
        Attributes(self.payload.get(header_len..).unwrap_or_default())
    }

    /// The attributes that follow this header.
    pub fn after(&self, header: &impl Emitable) -> Attributes<'a> {
        self.attributes(header.buffer_len())
    }

    /// What an acknowledgement, or the end of a dump, says.
    pub(super) fn outcome(&self) -> Result<(), Error> {
        let code = self.u32_at(0).unwrap_or(0).cast_signed();
        if !(-4095..0).contains(&code) {
            return Ok(());
        }
        let quoted = if self.kind == NLMSG_ERROR {
            HEADER_LEN
        } else {
            0
        };
        let text = (self.attributes(4 + quoted).get(NLMSGERR_ATTR_MSG))
            .filter(|_| self.flags & NLM_F_ACK_TLVS != 0)
            .map(Attribute::text);
        Err(Error::Refused {
            errno: Errno::from_raw_os_error(-code),
            text,
        })
    }
}

/// A run of attributes. It ends at the first malformed one.
#[derive(Clone, Debug, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The first attribute of this kind.
    pub fn get(&self, kind: u16) -> Option<Attribute<'a>> {
        self.clone().find(|attribute| attribute.kind == kind)
    }

    /// Each attribute as a typed value, or `None` for one that does not decode.
    pub fn decode<A: Parseable<NlaBuffer<&'a [u8]>>>(self) -> impl Iterator<Item = Option<A>> {
        NlasIterator::new(self.0).map(|bytes| A::parse(&bytes.ok()?).ok())
    }

    /// The same where decoding depends on the header, as that of an address does on its family.
    pub fn decode_with<A, P: Copy>(self, context: P) -> impl Iterator<Item = Option<A>>
    where
        A: ParseableParametrized<NlaBuffer<&'a [u8]>, P>,
    {
        NlasIterator::new(self.0).map(move |bytes| A::parse_with_param(&bytes.ok()?, context).ok())
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Attribute<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let len = usize::from(u16::from_ne_bytes(field(self.0, 0)?));
        let kind = u16::from_ne_bytes(field(self.0, 2)?) & NLA_TYPE_MASK;
        let value = self.0.get(4..len)?;
        self.0 = self.0.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(Attribute { kind, value })
    }
}

/// One attribute. Its readers give `None` when the value is too short.
#[derive(Clone, Copy, Debug)]
pub struct Attribute<'a> {
    pub kind: u16,
    pub value: &'a [u8],
}

impl<'a> Attribute<'a> {
    pub fn u8(self) -> Option<u8> {
        self.value.first().copied()
    }

    pub fn u16(self) -> Option<u16> {
        field(self.value, 0).map(u16::from_ne_bytes)
    }

    pub fn u32(self) -> Option<u32> {
        field(self.value, 0).map(u32::from_ne_bytes)
    }

    pub fn u64(self) -> Option<u64> {
        field(self.value, 0).map(u64::from_ne_bytes)
    }

    /// An address of either family, told apart by its length.
    pub fn address(self) -> Option<IpAddr> {
        (<[u8; 4]>::try_from(self.value).map(IpAddr::from))
            .or_else(|_| <[u8; 16]>::try_from(self.value).map(IpAddr::from))
            .ok()
    }

    pub fn text(self) -> String {
        let text = self
            .value
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or_default();
        String::from_utf8_lossy(text).into_owned()
    }

    pub fn nested(self) -> Attributes<'a> {
        Attributes(self.value)
    }
}
