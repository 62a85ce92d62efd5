//! Sends single packets through a router that has only Linux, and sees what becomes of each.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use anyhow::Context;
use firewall::{Connection, Direction, Interface, TCP, Tuple, UDP};
use lab::{Family, Firewall, IpNet, Mac, Result, Tap, Veth, internet_checksum};
use linux::netlink::{Attributes, NETFILTER, Raw, Socket};
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::support::Line;

pub const HOSTS: u8 = 12;
pub const PORTS: Range<u16> = 1020..1028;
pub const ACK: u8 = 0x10;
const HOP_LIMIT: u8 = 40;
const CONNTRACK_GET: u16 = 0x101;
const CONNTRACK_DELETE: u16 = 0x102;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    West,
    East,
}

impl Side {
    pub fn other(self) -> Self {
        match self {
            Self::West => Self::East,
            Self::East => Self::West,
        }
    }

    /// Where the router sends to an address, unless that is its own.
    pub fn of(host: IpAddr) -> Option<Self> {
        let family = Family::BOTH[usize::from(host.is_ipv6())];
        let mut sides = [Self::West, Self::East].into_iter();
        sides.find(|&side| network(family, side).contains(&host))
    }
}

/// An address of alice's or of bob's.
pub fn address(family: Family, side: Side, host: u8) -> IpAddr {
    let network = side as u8 + 1;
    match family {
        Family::V4 => Ipv4Addr::new(10, network, 1, host).into(),
        Family::V6 => Ipv6Addr::new(0xfd80, network.into(), 0, 0, 0, 0, 1, host.into()).into(),
    }
}

fn network(family: Family, side: Side) -> IpNet {
    let length = if family == Family::V4 { 16 } else { 32 };
    IpNet::new_assert(address(family, side, 0), length).trunc()
}

#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub from: Side,
    pub protocol: u8,
    /// Its ports are zero unless it is TCP or UDP.
    pub tuple: Tuple,
    pub tcp_flags: u8,
    /// It has an IPv4 option or an IPv6 extension header.
    pub extended: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub at: Side,
    pub tuple: Tuple,
    pub mark: u32,
}

struct End {
    tap: Tap,
    mac: Mac,
    router_mac: Mac,
    interface: Interface,
}

pub struct Wire {
    pub net: Line,
    ends: [End; 2],
    conntrack: Socket,
}

impl Wire {
    pub fn new() -> Result<Self> {
        let net = Line::of(Veth {
            untuned: true,
            ..Veth::default()
        })?;
        net.router
            .sysctl("netfilter/nf_conntrack_tcp_be_liberal", "1")?;
        net.router.exec("ip link set east group 7")?;
        let end = |side: Side, host: &lab::Node, port: &lab::Port, name: &str, group| {
            let own = host.port("eth0")?;
            let mac = linux::netlink::mac_text(own.mac()?);
            for family in Family::BOTH {
                let gateway = family.address(side as u8 + 1, 2);
                host.own(network(family, side))?;
                net.router.add_route(network(family, side), gateway)?;
                (net.router).exec(&format!(
                    "ip neigh replace {gateway} lladdr {mac} dev {name}"
                ))?;
            }
            // An answer of the host's would change conntrack's entry.
            let deaf = "chain c { type filter hook prerouting priority 0; policy drop; }";
            Firewall::nft(host, &format!("table inet deaf {{ {deaf}; }}"))?;
            // The frame's source tells the packet's mark.
            let marks = Vec::from_iter((0..8).map(|it| format!("{it} : 02:00:00:00:00:0{it}")));
            let script = format!(
                "table netdev {name} {{ chain c {{ type filter hook egress device {name} priority 0
                ether saddr set meta mark map {{ {} }}; }}; }}",
                marks.join(", ")
            );
            Firewall::nft(&net.router, &script)?;
            anyhow::Ok(End {
                tap: Tap::open(&own)?,
                mac: own.mac()?,
                router_mac: port.mac()?,
                interface: Interface {
                    group: Some(group),
                    ..Interface::ethernet(port.index(), name)
                },
            })
        };
        Ok(Self {
            ends: [
                end(Side::West, &net.alice, &net.west, "west", 0)?,
                end(Side::East, &net.bob, &net.east, "east", 7)?,
            ],
            conntrack: net.router.run(|| Ok(Socket::open(NETFILTER)?))?,
            net,
        })
    }

    pub fn interface(&self, side: Side) -> Interface {
        self.ends[side as usize].interface
    }

    /// What arrives of each probe.
    pub fn send(&self, probes: &[Probe]) -> Result<Vec<Option<Arrival>>> {
        // An untuned veth has no queue of its own, so all frames of one CPU keep their order.
        let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
        one.set(sched_getcpu());
        sched_setaffinity(None, &one)?;
        for (id, probe) in probes.iter().enumerate() {
            let end = &self.ends[probe.from as usize];
            let frame = [&end.router_mac[..], &end.mac, &probe.packet(id as u32)].concat();
            end.tap.send(&frame)?;
        }
        let mut arrivals = vec![None; probes.len()];
        for (at, end) in [Side::West, Side::East].into_iter().zip(&self.ends) {
            // No rule sees ARP, and the answer comes after all that was sent before.
            let network = at as u8 + 1;
            let request = [
                &[0xff; 6][..],
                &end.mac,
                &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1],
                &end.mac,
                &[10, 0, network, 2, 0, 0, 0, 0, 0, 0, 10, 0, network, 1],
            ];
            end.tap.send(&request.concat())?;
            end.tap.wait_for(|frame| {
                if let Some((id, arrival)) = arrival(frame, at, probes) {
                    arrivals[id] = Some(arrival);
                }
                frame[12..14] == [8, 6] && frame[21] == 2
            })?;
        }
        sched_setaffinity(None, &all)?;
        Ok(arrivals)
    }

    /// To list or delete entries takes a walk through the table of all namespaces, which is slow.
    fn has_connections(&self) -> Result<bool> {
        let count = "/proc/sys/net/netfilter/nf_conntrack_count";
        (self.net.router).run(|| Ok(std::fs::read_to_string(count)? != "0\n"))
    }

    pub fn forget_connections(&mut self) -> Result<()> {
        if !self.has_connections()? {
            return Ok(());
        }
        Ok((self.conntrack).request(&Raw::new(CONNTRACK_DELETE, &[0; 4]), 0)?)
    }

    /// The entries of UDP and of established TCP, by the protocol and tuple of arriving packets.
    pub fn connections(&mut self) -> Result<HashMap<(u8, Tuple), Connection>> {
        if !self.has_connections()? {
            return Ok(HashMap::new());
        }
        let entries = (self.conntrack).dump(&Raw::new(CONNTRACK_GET, &[0; 4]), |message| {
            connection(&message.attributes(4))
        });
        let both_ways = |entry: Connection| {
            [Direction::Original, Direction::Reply].map(|direction| {
                let entry = Connection { direction, ..entry };
                ((entry.protocol, entry.arriving()), entry)
            })
        };
        let entries = entries.context("cannot list conntrack's entries")?;
        Ok(entries.into_iter().flat_map(both_ways).collect())
    }
}

fn connection(entry: &Attributes<'_>) -> Option<Connection> {
    let tuple = |kind| {
        let tuple = entry.get(kind)?.nested();
        let (mut hosts, transport) = (tuple.get(1)?.nested(), tuple.get(2)?.nested());
        let mut end = |kind| {
            let port = u16::from_be(transport.get(kind)?.u16()?);
            Some(SocketAddr::new(hosts.next()?.address()?, port))
        };
        let (source, destination) = (end(2)?, end(3)?);
        let tuple = Tuple {
            source,
            destination,
        };
        Some((transport.get(1)?.u8()?, tuple))
    };
    let number = |kind| Some(u32::from_be(entry.get(kind)?.u32()?));
    let tcp_state = || entry.get(4)?.nested().get(1)?.nested().get(1)?.u8();
    let (protocol, original) = tuple(1)?;
    (protocol == UDP || tcp_state() == Some(3)).then_some(Connection {
        protocol,
        original,
        reply: tuple(2)?.1,
        direction: Direction::Original,
        status: number(3)?,
        mark: number(8).unwrap_or(0),
    })
}

impl Probe {
    /// From the EtherType on. It ends with `id`.
    fn packet(&self, id: u32) -> Vec<u8> {
        let ends = [self.tuple.source, self.tuple.destination];
        let ports = ends.map(|end| end.port().to_be_bytes()).concat();
        let hosts = (ends.map(|end| match end.ip() {
            IpAddr::V4(host) => host.octets().to_vec(),
            IpAddr::V6(host) => host.octets().to_vec(),
        }))
        .concat();
        let (header, checksum_at) = match self.protocol {
            TCP => {
                let rest = [
                    0,
                    0,
                    0,
                    1,
                    0,
                    0,
                    0,
                    1,
                    0x50,
                    self.tcp_flags,
                    9,
                    0,
                    0,
                    0,
                    0,
                    0,
                ];
                ([&ports[..], &rest].concat(), 16)
            }
            UDP => ([&ports[..], &[0, 12, 0, 0]].concat(), 6),
            1 => (vec![8, 0, 0, 0, 0, 1, 0, 1], 2),
            _ => (vec![128, 0, 0, 0, 0, 1, 0, 1], 2),
        };
        let mut segment = [&header[..], &id.to_be_bytes()].concat();
        let length = segment.len() as u8;
        let checksum = match self.protocol {
            1 => internet_checksum(&segment),
            _ => {
                internet_checksum(&[&hosts[..], &[0, self.protocol, 0, length], &segment].concat())
            }
        };
        segment[checksum_at..][..2].copy_from_slice(&checksum.to_be_bytes());

        let extra = if self.extended { 8 } else { 0 };
        if self.tuple.source.is_ipv6() {
            let next = if self.extended { 60 } else { self.protocol };
            let fixed = [
                0x86,
                0xdd,
                0x60,
                0,
                0,
                0,
                0,
                length + extra,
                next,
                HOP_LIMIT,
            ];
            let padding = [self.protocol, 0, 1, 4, 0, 0, 0, 0];
            return [&fixed[..], &hosts, &padding[..extra.into()], &segment].concat();
        }
        let lengths = [0x45 + extra / 4, 0, 0, 20 + extra + length];
        let rest = [0, 0, 0x40, 0, HOP_LIMIT, self.protocol, 0, 0];
        let mut header = [&lengths[..], &rest, &hosts, &[1; 8][..extra.into()]].concat();
        let checksum = internet_checksum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        [&[8, 0][..], &header, &segment].concat()
    }
}

/// The router's own packets, such as a rejection that quotes a probe, have another hop limit.
fn arrival(frame: &[u8], at: Side, probes: &[Probe]) -> Option<(usize, Arrival)> {
    let packet = &frame[14..];
    let (hop_limit, hosts, size) = match frame[12..14] {
        [8, 0] => (packet[8], 12, 4),
        [0x86, 0xdd] => (packet[7], 8, 16),
        _ => return None,
    };
    (hop_limit == HOP_LIMIT - 1).then_some(())?;
    let id = u32::from_be_bytes(*packet.last_chunk()?) as usize;
    let ports = hosts + 2 * size + if probes[id].extended { 8 } else { 0 };
    let end = |which: usize| {
        let value = &packet[hosts + which * size..][..size];
        let port = match probes[id].protocol {
            TCP | UDP => u16::from_be_bytes(*packet[ports + 2 * which..].first_chunk()?),
            _ => 0,
        };
        let host = linux::netlink::Attribute { kind: 0, value }.address()?;
        Some(SocketAddr::new(host, port))
    };
    let tuple = Tuple {
        source: end(0)?,
        destination: end(1)?,
    };
    let mark = frame[11].into();
    Some((id, Arrival { at, tuple, mark }))
}
