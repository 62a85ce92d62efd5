//! A RIPv2 neighbour that sends what a test tells it to. It shares no code with the router.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use lab::{IpNet, Node, Result};

pub const WHOLE_TABLE_REQUEST: [u8; 24] = [
    1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16,
];

pub struct Scripted {
    socket: UdpSocket,
    router: SocketAddr,
}

impl Scripted {
    /// Speaks from `own` to the RIP port of `router`.
    pub fn new(node: &Node, own: impl Into<SocketAddr> + Send, router: IpAddr) -> Result<Self> {
        let socket = node.run(|| Ok(UdpSocket::bind(own.into())?))?;
        Ok(Self {
            socket,
            router: (router, 520).into(),
        })
    }

    pub fn send(&self, payload: &[u8]) -> Result<()> {
        self.socket.send_to(payload, self.router)?;
        Ok(())
    }

    pub fn announce(&self, prefixes: &[IpNet], metric: u32) -> Result<()> {
        prefixes
            .chunks(25)
            .try_for_each(|part| self.send(&response(part, metric)))
    }

    /// Counts what has been sent to it, up to the first silence of that length.
    pub fn count_received(&self, silence: Duration) -> Result<usize> {
        self.socket.set_read_timeout(Some(silence))?;
        Ok(std::iter::from_fn(|| self.socket.recv(&mut [0; 512]).ok()).count())
    }
}

pub fn response(prefixes: &[IpNet], metric: u32) -> Vec<u8> {
    let mut packet = vec![2, 2, 0, 0];
    for prefix in prefixes {
        let IpNet::V4(prefix) = prefix else {
            panic!("RIPv2 carries IPv4")
        };
        packet.extend([0, 2, 0, 0]);
        packet.extend(
            [prefix.addr(), prefix.netmask(), Ipv4Addr::UNSPECIFIED]
                .map(|it| it.octets())
                .as_flattened(),
        );
        packet.extend(metric.to_be_bytes());
    }
    packet
}
