//! The frames that a tester sends, one after the other and then from the start again.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};

use super::layout::{Entry, TTL};
use super::{Circuit, Gateway};
use crate::{Datagram, Family, IpNet};

/// Sizes count the frame check sequence, as RFC 2544 does, though a veth carries none.
const FCS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Where the router should send it.
    pub gateway: Gateway,
}

impl Flow {
    /// From the tester's own address to the discard port.
    pub fn to(destination: IpAddr, gateway: Gateway) -> Self {
        Self {
            source: SocketAddr::new(Circuit::source(Family::of(destination)), 1024),
            destination: SocketAddr::new(destination, 9),
            gateway,
        }
    }

    /// A prefix, and flows to 1,024 of its addresses by the first gateway.
    ///
    /// One address would not do: ripwire keeps from its workers the few that a hash mistakes for the
    /// router's own.
    pub fn behind_one_route(family: Family) -> (IpNet, Vec<Self>) {
        let address = |n: u16| match family {
            Family::V4 => IpAddr::from((0x0a80_0000 | u32::from(n)).to_be_bytes()),
            Family::V6 => IpAddr::from([0xfd80, 0, 0, n, 0, 0, 0, 1]),
        };
        let length = if family == Family::V4 { 16 } else { 48 };
        let flows = (1..=1024).map(|n| Self::to(address(n), Gateway::FIRST));
        (
            IpNet::new_assert(address(0), length).trunc(),
            flows.collect(),
        )
    }

    /// Its headers as the tester sends them, without MAC addresses.
    pub fn datagram(&self) -> Datagram {
        Datagram {
            source_mac: [0; 6],
            destination_mac: [0; 6],
            source: self.source,
            destination: self.destination,
            ttl: TTL,
        }
    }
}

pub struct Script {
    /// The first frame, which the program makes all others of.
    pub(super) template: Vec<u8>,
    pub(super) entries: Vec<Entry>,
}

impl Script {
    /// One UDP frame for each flow, of `size` bytes on the wire or the 66 that IPv6 needs.
    ///
    /// IPv6 flows must share their source, and the second half of their destination.
    pub fn new(size: usize, flows: impl IntoIterator<Item = Flow>) -> Result<Self> {
        let mut flows = flows.into_iter().peekable();
        let first = *flows.peek().context("a script needs a flow")?;
        let padding = size.saturating_sub(FCS + first.datagram().header_length());
        let template = first.datagram().frame(&vec![0; padding]);
        let udp_length = 8 + padding as u64;
        let owned = Circuit::destinations(Family::of(first.destination.ip()));

        let entry = |flow: Flow| {
            let (source, destination) = (flow.source.ip(), flow.destination.ip());
            ensure!(
                owned.contains(&destination),
                "the tester does not own {destination}"
            );
            let (from, to) = (bits(source), bits(destination));
            let addresses = if source.is_ipv4() && destination.is_ipv4() {
                (from << 32 | to) as u64
            } else {
                ensure!(
                    source == first.source.ip() && to as u64 == bits(first.destination.ip()) as u64,
                    "{source} to {destination} differs too much from the script's first flow"
                );
                (to >> 64) as u64
            };
            let ports = u32::from(flow.source.port()) << 16 | u32::from(flow.destination.port());
            // A ones' complement sum is a remainder. This form never gives 0, as UDP requires.
            let rest = u64::from(ports) + 2 * udp_length + libc::IPPROTO_UDP as u64;
            let sum = (from % 0xffff + to % 0xffff + u128::from(rest)) % 0xffff;
            Ok(Entry {
                addresses: addresses.to_be(),
                ports: ports.to_be(),
                gateway: u16::from(flow.gateway.0).to_be(),
                udp_checksum: (!(sum as u16)).to_be(),
            })
        };
        Ok(Self {
            template,
            entries: flows.map(entry).collect::<Result<_>>()?,
        })
    }

    pub fn flows(&self) -> u64 {
        self.entries.len() as u64
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
