//! Messages that no `netlink-packet-*` crate has a type for, such as those about nexthop objects.

use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NetlinkSerializable};

#[derive(Clone, Debug)]
pub struct Raw {
    kind: u16,
    payload: Vec<u8>,
}

impl Raw {
    /// A message of this kind, beginning with the protocol's fixed header.
    pub fn new(kind: u16, header: &[u8]) -> Self {
        let mut payload = header.to_vec();
        payload.resize(header.len().next_multiple_of(4), 0);
        Self { kind, payload }
    }

    /// The header and the attributes so far.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    #[must_use]
    pub fn attribute(mut self, kind: u16, value: &[u8]) -> Self {
        self.payload.extend((4 + value.len() as u16).to_ne_bytes());
        self.payload.extend(kind.to_ne_bytes());
        self.payload.extend(value);
        self.payload
            .resize(self.payload.len().next_multiple_of(4), 0);
        self
    }

    #[must_use]
    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.attribute(kind, &value.to_ne_bytes())
    }

    #[must_use]
    pub fn text(self, kind: u16, value: &str) -> Self {
        self.attribute(kind, &[value.as_bytes(), &[0]].concat())
    }

    #[must_use]
    pub fn address(self, kind: u16, value: IpAddr) -> Self {
        match value {
            IpAddr::V4(address) => self.attribute(kind, &address.octets()),
            IpAddr::V6(address) => self.attribute(kind, &address.octets()),
        }
    }

    /// Adds an attribute that holds those which `fill` adds.
    #[must_use]
    pub fn nested(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        self.attribute(kind | NLA_F_NESTED, &fill(Self::new(0, &[])).payload)
    }
}

impl NetlinkSerializable for Raw {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload);
    }
}
