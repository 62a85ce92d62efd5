//! What bridges know: where each station is, and the VLANs of each port.

use std::collections::HashMap;

use linux::netlink::{Attribute, BridgePort, Error, Message, Raw, Socket, StpState};

pub const RTM_NEWVLAN: u16 = 112;
pub const RTM_DELVLAN: u16 = 113;
const RTM_GETVLAN: u16 = 114;
pub const RTNLGRP_BRVLAN: u32 = 33;

const FAMILY: u8 = libc::AF_BRIDGE as u8;
/// Of `struct ndmsg`, `struct br_vlan_msg` and `struct ifinfomsg`. Each has the family first and an index at 4.
const NEIGHBOR_HEADER_LEN: usize = 12;
const VLAN_HEADER_LEN: usize = 8;
const LINK_HEADER_LEN: usize = 16;
const NDA_VLAN: u16 = 5;
const NDA_MASTER: u16 = 9;
const NDA_FLAGS_EXT: u16 = 15;

/// Names an entry of a bridge's forwarding database (FDB).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StationKey {
    pub bridge: u32,
    /// Zero in a bridge that does not filter VLANs.
    pub vlan: u16,
    pub mac: [u8; 6],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub port: u32,
    pub kind: StationKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StationKind {
    /// The bridge passes its frames up.
    Local,
    /// The bridge forgets it unless it keeps sending.
    Learned,
    /// It is static, or kept by another program or by a switch chip.
    Fixed,
    /// It waits to be let in by a locked port.
    Locked,
}

/// The index that a message of the bridges' family is about.
fn subject(message: Message<'_>) -> Option<u32> {
    (message.payload.first() == Some(&FAMILY)).then(|| message.u32_at(4))?
}

fn header<const LEN: usize>() -> [u8; LEN] {
    let mut header = [0; LEN];
    header[0] = FAMILY;
    header
}

impl Station {
    /// Gives `None` for all but a bridge's entries.
    pub fn parse(message: Message<'_>) -> Option<(StationKey, Self)> {
        const NTF_EXT_LEARNED: u8 = 1 << 4;
        const NTF_OFFLOADED: u8 = 1 << 5;
        let port = subject(message)?;
        let [low, high, flags, _] = message.u32_at(8)?.to_ne_bytes();
        let state = u16::from_ne_bytes([low, high]);
        let attributes = message.attributes(NEIGHBOR_HEADER_LEN);
        let key = StationKey {
            bridge: attributes.get(NDA_MASTER)?.u32()?,
            vlan: (attributes.get(NDA_VLAN).and_then(Attribute::u16)).unwrap_or(0),
            mac: attributes.get(libc::NDA_LLADDR)?.value.try_into().ok()?,
        };
        let more_flags = attributes.get(NDA_FLAGS_EXT).and_then(Attribute::u32);
        let kind = if more_flags.is_some_and(|it| it != 0) {
            StationKind::Locked
        } else if state & libc::NUD_PERMANENT != 0 {
            StationKind::Local
        } else if state & libc::NUD_NOARP != 0 || flags & (NTF_EXT_LEARNED | NTF_OFFLOADED) != 0 {
            StationKind::Fixed
        } else {
            StationKind::Learned
        };
        Some((key, Self { port, kind }))
    }

    /// The request that has the bridge act as if a frame had come from this station.
    pub fn refresh(self, key: StationKey) -> Raw {
        let mut header = header::<NEIGHBOR_HEADER_LEN>();
        header[4..8].copy_from_slice(&self.port.to_ne_bytes());
        header[8..10].copy_from_slice(&libc::NUD_REACHABLE.to_ne_bytes());
        header[10] = libc::NTF_USE | libc::NTF_MASTER;
        let request = Raw::new(libc::RTM_NEWNEIGH, &header).attribute(libc::NDA_LLADDR, &key.mac);
        match key.vlan {
            0 => request,
            vlan => request.attribute(NDA_VLAN, &vlan.to_ne_bytes()),
        }
    }
}

pub fn stations() -> Result<HashMap<StationKey, Station>, Error> {
    let request = Raw::new(libc::RTM_GETNEIGH, &header::<NEIGHBOR_HEADER_LEN>());
    let stations = Socket::route()?.dump(&request, Station::parse)?;
    Ok(stations.into_iter().collect())
}

/// Reads a bridge's news of one of its ports, which is the only word of a change of its state.
pub fn parse_port(message: Message<'_>) -> Option<(u32, BridgePort)> {
    let index = subject(message)?;
    let info = (message.attributes(LINK_HEADER_LEN)).get(libc::IFLA_PROTINFO)?;
    Some((index, BridgePort::parse(&info.nested())?))
}

/// Some VLANs that a port, or the bridge itself, is a member of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanRange {
    pub first: u16,
    pub last: u16,
    /// Untagged frames that enter here belong to it.
    pub is_pvid: bool,
    /// Its frames leave here without a tag.
    pub is_untagged: bool,
    pub state: StpState,
}

impl VlanRange {
    pub fn parse(message: Message<'_>) -> Option<(u32, Vec<Self>)> {
        const ENTRY: u16 = 1;
        let entries = (message.attributes(VLAN_HEADER_LEN)).filter(|it| it.kind == ENTRY);
        Some((subject(message)?, entries.filter_map(Self::of).collect()))
    }

    fn of(entry: Attribute<'_>) -> Option<Self> {
        const INFO: u16 = 1;
        const RANGE: u16 = 2;
        const STATE: u16 = 3;
        const PVID: u16 = 1 << 1;
        const UNTAGGED: u16 = 1 << 2;
        let entry = entry.nested();
        let [a, b, c, d] = entry.get(INFO)?.u32()?.to_ne_bytes();
        let [flags, first] = [[a, b], [c, d]].map(u16::from_ne_bytes);
        Some(Self {
            first,
            last: entry.get(RANGE).and_then(Attribute::u16).unwrap_or(first),
            is_pvid: flags & PVID != 0,
            is_untagged: flags & UNTAGGED != 0,
            state: StpState(entry.get(STATE)?.u8()?),
        })
    }
}

/// By the index of the port or the bridge.
pub fn vlans() -> Result<HashMap<u32, Vec<VlanRange>>, Error> {
    let request = Raw::new(RTM_GETVLAN, &header::<VLAN_HEADER_LEN>());
    let mut vlans = HashMap::<_, Vec<_>>::new();
    for (index, ranges) in Socket::route()?.dump(&request, VlanRange::parse)? {
        vlans.entry(index).or_default().extend(ranges);
    }
    Ok(vlans)
}
