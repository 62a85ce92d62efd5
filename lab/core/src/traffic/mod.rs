//! Traffic between a lab's nodes. Every load ends by itself.

mod flood;
mod frame;
mod stream;

pub use flood::{Flood, Sent, Sink};
pub use frame::{Datagram, internet_checksum};
pub use stream::{Pace, Stream, StreamReport, reaches, wait_until_reaches};

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A socket that takes both families at all of a node's addresses.
fn listen_udp(node: &crate::Node, port: u16) -> anyhow::Result<UdpSocket> {
    let socket = node.run(|| Ok(Socket::new(Domain::IPV6, Type::DGRAM, None)?))?;
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
    Ok(socket.into())
}

/// Room for all that arrives while a reader waits for the processor.
pub fn enlarge_receive_buffer(socket: impl std::os::fd::AsFd) -> std::io::Result<()> {
    Ok(rustix::net::sockopt::set_socket_recv_buffer_size_force(
        socket,
        64 << 20,
    )?)
}

/// A raw socket in the node of a port, not yet bound to it.
pub fn packet_socket(port: &crate::Port) -> anyhow::Result<Socket> {
    port.node().run(|| {
        Ok(Socket::new(
            Domain::PACKET,
            Type::from(libc::SOCK_RAW),
            None,
        )?)
    })
}
