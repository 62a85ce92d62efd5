//! What the head of a frame says, as far as it can be read.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, IpNumber, LaxNetSlice, LaxSlicedPacket};
use serde::Serialize;

const TCP_FLAGS_OFFSET: usize = 13;

#[derive(Debug, Default, Serialize)]
pub struct Packet {
    pub vlan: Option<u16>,
    /// Such as `udp`, `arp` or `ethertype-0x88cc`.
    pub protocol: String,
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    /// Or IPv6's hop limit.
    pub ttl: Option<u8>,
    /// The protocol's number, in a whole packet without extension headers.
    #[serde(skip)]
    pub plain_protocol: Option<u8>,
    #[serde(skip)]
    pub tcp_flags: Option<u8>,
}

impl Packet {
    pub fn read(frame: &[u8]) -> Self {
        let mut packet = Self {
            protocol: "unknown".into(),
            ..Self::default()
        };
        let Ok(layers) = LaxSlicedPacket::from_ethernet(frame) else {
            return packet;
        };
        packet.vlan = layers.vlan_ids().first().map(|id| id.value());
        let (source, destination, ttl, payload) = match &layers.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                let header = ip.header();
                (
                    header.source_addr().into(),
                    header.destination_addr().into(),
                    header.ttl(),
                    ip.payload(),
                )
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                let header = ip.header();
                (
                    header.source_addr().into(),
                    header.destination_addr().into(),
                    header.hop_limit(),
                    ip.payload(),
                )
            }
            _ => {
                match layers.ether_payload().map(|payload| payload.ether_type) {
                    Some(EtherType::ARP) => packet.protocol = "arp".into(),
                    Some(EtherType(other)) => packet.protocol = format!("ethertype-{other:#06x}"),
                    None => {}
                }
                return packet;
            }
        };
        (packet.source, packet.destination, packet.ttl) =
            (Some(source), Some(destination), Some(ttl));
        packet.protocol = protocol_name(payload.ip_number);
        let follows_header = match &layers.net {
            Some(LaxNetSlice::Ipv6(ip)) => ip.header().next_header() == payload.ip_number,
            Some(LaxNetSlice::Ipv4(ip)) => ip.header().protocol() == payload.ip_number,
            _ => false,
        };
        if follows_header && !payload.fragmented {
            packet.plain_protocol = Some(payload.ip_number.0);
            let flags = payload.payload.get(TCP_FLAGS_OFFSET).copied();
            packet.tcp_flags = flags.filter(|_| payload.ip_number == IpNumber::TCP);
        }
        if matches!(
            payload.ip_number,
            IpNumber::TCP | IpNumber::UDP | IpNumber::SCTP
        ) && !payload.fragmented
            && let [source, destination, ..] = payload.payload.as_chunks().0
        {
            packet.source_port = Some(u16::from_be_bytes(*source));
            packet.destination_port = Some(u16::from_be_bytes(*destination));
        }
        packet
    }
}

pub fn protocol_name(number: IpNumber) -> String {
    match (number, number.keyword_str()) {
        (IpNumber::IPV6_ICMP, _) => "icmp6".into(),
        (_, Some(keyword)) => keyword.to_lowercase().replace(' ', "-"),
        (IpNumber(number), None) => format!("protocol-{number}"),
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(id) = self.vlan {
            write!(out, "vlan {id} ")?;
        }
        out.write_str(&self.protocol)?;
        let (Some(source), Some(destination), Some(ttl)) =
            (self.source, self.destination, self.ttl)
        else {
            return Ok(());
        };
        let end = |address: IpAddr, port: Option<u16>| match port {
            Some(port) => SocketAddr::new(address, port).to_string(),
            None => address.to_string(),
        };
        let (from, to) = (
            end(source, self.source_port),
            end(destination, self.destination_port),
        );
        write!(out, " {from} > {to} ttl {ttl}")
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, VlanId};

    use super::*;

    #[test]
    fn a_frame_is_told_as_far_as_it_goes() {
        let address = |host| std::net::Ipv6Addr::new(0xfd80, 0, 0, 0, 0, 0, 0, host).octets();
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .single_vlan(VlanId::try_new(7).unwrap())
            .ipv6(address(1), address(2), 9)
            .udp(1234, 53)
            .write(&mut frame, &[0; 500])
            .unwrap();
        let told = |length: usize| Packet::read(&frame[..length]).to_string();
        assert_eq!(told(256), "vlan 7 udp [fd80::1]:1234 > [fd80::2]:53 ttl 9");
        assert_eq!(told(60), "vlan 7 udp fd80::1 > fd80::2 ttl 9");
        assert_eq!(told(30), "vlan 7 ethertype-0x86dd");
        assert_eq!(told(10), "unknown");
    }
}
