//! BFD's sockets: a pair for each link and family that has a session, so that a flood on one link
//! crowds out no other link's packets.

use std::io;

use linux::udp::Socket;

use crate::speaker::Endpoint;

/// Doubled by the kernel, this holds a packet from each of the most sessions that there can be.
const RECEIVE_BUFFER: usize = 512 << 10;
/// Packets for dead peers wait for their addresses to resolve, and count against this meanwhile.
const SEND_BUFFER: usize = 2 << 20;
const PORTS_TRIED: usize = 64;

pub struct Pair {
    /// The link's name when it was last planned.
    pub name: String,
    pub listener: Socket,
    sender: Socket,
}

impl Pair {
    pub fn open(endpoint: Endpoint, name: String) -> io::Result<Self> {
        let socket = |receive, send| {
            let socket = Socket::new(endpoint.ipv6, Some(endpoint.link))?;
            socket.set_buffers(receive, send)?;
            io::Result::Ok(socket)
        };
        let listener = socket(RECEIVE_BUFFER, 0)?;
        listener.bind(bfd::PORT)?;
        let sender = socket(0, SEND_BUFFER)?;
        let mut ports = source_ports(endpoint).take(PORTS_TRIED);
        if !ports.any(|port| sender.bind(port).is_ok()) {
            return Err(io::Error::other("no source port is free"));
        }
        Ok(Self {
            name,
            listener,
            sender,
        })
    }

    /// A packet that cannot leave is lost as on the wire, which is what BFD is there to find.
    pub fn send(&self, packet: &bfd::Transmit) {
        let to = (packet.peer.address, bfd::PORT).into();
        let _ = self.sender.send(&packet.payload, Some(packet.source), to);
    }
}

/// In an order that depends on the link alone, so that a session keeps its port through a restart
/// (RFC 5881 section 4).
fn source_ports(endpoint: Endpoint) -> impl Iterator<Item = u16> {
    let first = endpoint.link as usize % bfd::SOURCE_PORTS.len();
    bfd::SOURCE_PORTS.cycle().skip(first)
}
