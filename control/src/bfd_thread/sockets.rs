//! BFD's sockets. Each link has its own listeners, so that a flood on one link crowds
//! out no other link's packets, and each session its own source port (RFC 5881 section 4).

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use bfd::Peer;
use linux::udp::Socket;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use linux::Family;

/// Doubled by the kernel, this holds a packet from each of the most sessions that there can be.
const RECEIVE_BUFFER: usize = 512 << 10;
/// Packets for a dead peer wait for its address to resolve, and count against this meanwhile.
const SEND_BUFFER: usize = 64 << 10;
const PORTS_TRIED: usize = 64;

/// The usual soft limit on descriptors is no more than the number of sessions.
pub fn allow_many() {
    let limit = getrlimit(Resource::Nofile);
    let current = limit.maximum;
    // A session that finds no descriptor is reported then.
    let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
}

/// A link, and one of its addresses or the unspecified one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Local {
    pub link: u32,
    pub address: IpAddr,
}

impl Local {
    /// Every address of that one's family.
    pub fn any(link: u32, like: IpAddr) -> Self {
        let address = Family::of(like).unspecified();
        Self { link, address }
    }
}

pub struct Listener {
    /// The link's name when it was last planned.
    pub name: String,
    pub socket: Socket,
}

impl Listener {
    pub fn open(local: Local, name: String) -> io::Result<Self> {
        let socket = Socket::new(local.address.is_ipv6(), Some(local.link))?;
        socket.set_buffers(RECEIVE_BUFFER, 0)?;
        // BIRD and FRR listen on every link. They keep all but this one.
        socket.share_port()?;
        socket.bind_to((local.address, bfd::PORT).into())?;
        Ok(Self { name, socket })
    }
}

pub struct Sender {
    pub port: u16,
    socket: Socket,
}

impl Sender {
    pub fn open(peer: Peer, taken: &BTreeSet<u16>) -> io::Result<Self> {
        let socket = Socket::new(peer.address.is_ipv6(), Some(peer.interface))?;
        socket.set_buffers(0, SEND_BUFFER)?;
        let ports = source_ports(peer).filter(|port| !taken.contains(port));
        match ports
            .take(PORTS_TRIED)
            .find(|&port| socket.bind(port).is_ok())
        {
            Some(port) => Ok(Self { port, socket }),
            None => Err(io::Error::other("no source port is free")),
        }
    }

    /// A packet that cannot leave is lost as on the wire, which is what BFD is there to find.
    pub fn send(&self, packet: &bfd::Transmit) {
        let to = (packet.peer.address, bfd::PORT).into();
        let _ = self.socket.send_on_link(&packet.payload, packet.source, to);
    }
}

/// In an order that depends on the peer alone, so that a session keeps its port through a restart.
fn source_ports(peer: Peer) -> impl Iterator<Item = u16> {
    let host = match peer.address {
        IpAddr::V4(address) => address.to_bits() as usize,
        IpAddr::V6(address) => !address.to_bits() as usize,
    };
    let first = host.wrapping_add((peer.interface as usize).wrapping_mul(257));
    bfd::SOURCE_PORTS
        .cycle()
        .skip(first % bfd::SOURCE_PORTS.len())
}
