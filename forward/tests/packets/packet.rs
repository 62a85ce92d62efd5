//! Frames built from scratch, with checksums computed the long way.

use std::net::IpAddr;

use ripwire_forward::layout::InterfaceKey;

use fixture::{neighbor_mac, own_mac};

#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub protocol: u8,
    /// IPv4's identification, flags and offset.
    pub fragment: [u8; 4],
    pub payload: Vec<u8>,
}

pub fn udp(source: &str, destination: &str) -> Packet {
    let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
    Packet {
        source,
        destination,
        ttl: 64,
        protocol: 17,
        fragment: [0; 4],
        payload: vec![1, 2, 3, 4, 0, 8, 0, 0],
    }
}

/// RFC 1071.
pub fn sum(bytes: &[u8]) -> u16 {
    let total: u32 = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]))
        .sum();
    ((total + 0xFFFE) % 0xFFFF + 1) as u16
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

impl Packet {
    pub fn arriving(&self, on: InterfaceKey) -> Vec<u8> {
        self.frame(on, own_mac(on), neighbor_mac(99))
    }

    /// As a router should send it on.
    pub fn leaving(&self, by: InterfaceKey, neighbor: u8) -> (InterfaceKey, Vec<u8>) {
        let aged = Self {
            ttl: self.ttl - 1,
            ..self.clone()
        };
        (by, aged.frame(by, neighbor_mac(neighbor), own_mac(by)))
    }

    fn frame(&self, interface: InterfaceKey, to: [u8; 6], from: [u8; 6]) -> Vec<u8> {
        let tag: &[u8] = if interface.vlan == 0 {
            &[]
        } else {
            &[0x81, 0, 0, interface.vlan as u8]
        };
        let ethertype = if self.source.is_ipv4() {
            [8, 0]
        } else {
            [0x86, 0xDD]
        };
        [&to, &from, tag, &ethertype, &self.header(), &self.payload].concat()
    }

    fn header(&self) -> Vec<u8> {
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let length = self.payload.len() as u16;
        if self.source.is_ipv6() {
            return [
                &[0x60, 0, 0, 0][..],
                &length.to_be_bytes(),
                &[self.protocol, self.ttl],
                &addresses,
            ]
            .concat();
        }
        let mut header = [
            &[0x45, 0][..],
            &(length + 20).to_be_bytes(),
            &self.fragment,
            &[self.ttl, self.protocol, 0, 0],
            &addresses,
        ]
        .concat();
        let checksum = !sum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        header
    }
}
