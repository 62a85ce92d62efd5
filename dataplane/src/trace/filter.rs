//! Which frames to tell of, and how much of them.

use std::ops::RangeInclusive;

use bytemuck::Zeroable;
use forward::trace::{Filter, MAX_SNAP_LENGTH, Ports, Range, has_ports};
use forward::{Ip, Ipv4, Ipv6, Reason};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

const ETHERTYPE_ARP: u16 = 0x0806;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TraceProtocol {
    Arp,
    /// Of the payload, or of an extension header before it.
    Ip(u8),
}

/// A frame must meet every part that is given, as it arrives.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TraceFilter {
    /// Of the ingress port.
    pub ifindex: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    /// Source or destination.
    pub either: Option<IpNet>,
    pub protocol: Option<TraceProtocol>,
    pub source_ports: Option<RangeInclusive<u16>>,
    pub destination_ports: Option<RangeInclusive<u16>>,
    pub either_ports: Option<RangeInclusive<u16>>,
    /// Names of [`Reason`]s, or none for all.
    pub reasons: Vec<String>,
    /// How many bytes to copy of each frame.
    pub snap_length: usize,
    /// Whether to copy a forwarded frame as it leaves, too.
    pub keeps_after: bool,
}

impl TraceFilter {
    /// Says why no frame can match, if none can.
    pub fn check(&self) -> Result<(), String> {
        self.compile().map(drop)
    }

    pub(crate) fn compile(&self) -> Result<Filter, String> {
        let range = |prefix: IpNet| Range {
            address: prefix.network().into(),
            mask: prefix.netmask().into(),
        };
        let [source, destination, either] =
            (self.prefixes()).map(|prefix| prefix.map_or(Range::zeroed(), range));
        let ports = [
            &self.source_ports,
            &self.destination_ports,
            &self.either_ports,
        ];
        let by_ports = ports.iter().any(|it| it.is_some());
        let [source_ports, destination_ports, either_ports] = ports.map(|range| {
            let (first, last) = range.clone().unwrap_or(0..=u16::MAX).into_inner();
            Ports { first, last }
        });
        let protocol = match self.protocol {
            Some(TraceProtocol::Ip(number)) => Some(number),
            _ => None,
        };
        if by_ports && self.protocol.is_some() && !protocol.is_some_and(has_ports) {
            return Err("only TCP, UDP, UDP-Lite, SCTP and DCCP have ports to filter by".into());
        }
        Ok(Filter {
            reasons: self.reason_bits()?,
            ifindex: self.ifindex.unwrap_or(0),
            ethertype: self.ethertype()?.unwrap_or(0).into(),
            source,
            destination,
            either,
            source_ports,
            destination_ports,
            either_ports,
            protocol: protocol.unwrap_or(0),
            by_protocol: protocol.is_some().into(),
            by_ports: by_ports.into(),
            keeps_after: self.keeps_after.into(),
            snap_length: self.snap_length.clamp(1, MAX_SNAP_LENGTH) as u64,
        })
    }

    fn prefixes(&self) -> [Option<IpNet>; 3] {
        [self.source, self.destination, self.either]
    }

    fn reason_bits(&self) -> Result<u64, String> {
        if self.reasons.is_empty() {
            return Ok(u64::MAX);
        }
        self.reasons.iter().try_fold(0, |bits, name| {
            let reason = Reason::from_name(name).ok_or(format!("there is no reason {name:?}"))?;
            Ok(bits | 1 << reason as u8)
        })
    }

    fn ethertype(&self) -> Result<Option<u16>, String> {
        let mut families = self.prefixes().into_iter().flatten().map(|it| match it {
            IpNet::V4(_) => Ipv4::ETHERTYPE,
            IpNet::V6(_) => Ipv6::ETHERTYPE,
        });
        let family = families.next();
        if families.any(|other| Some(other) != family) {
            return Err("the filter mixes IPv4 and IPv6, so no packet can match it".into());
        }
        match (self.protocol, family) {
            (Some(TraceProtocol::Arp), None) => Ok(Some(ETHERTYPE_ARP)),
            (Some(TraceProtocol::Arp), _) => Err("ARP cannot be filtered by address".into()),
            _ => Ok(family),
        }
    }
}
