//! UDP as routing protocols need it: tied to one link, with a chosen source address going out,
//! and the destination and hop limit known coming in.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, cmsg_space, recvmsg, sendmsg,
    setsockopt, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Type};

/// The class selector for network control (RFC 4594, section 3.2).
const NETWORK_CONTROL: u32 = 0xc0;
/// `TC_PRIO_INTERACTIVE`: the first band of the default queue, and the highest without privilege.
const PRIORITY: u32 = 6;
const CONTROL_SPACE: usize = cmsg_space::<in6_pktinfo>() + 2 * cmsg_space::<u32>();

/// Room for any datagram.
pub const MAX_DATAGRAM: usize = 65536;

/// A non-blocking socket. Unicast and all of IPv6 leave it with a hop limit of 255, so that
/// receivers can tell that no router was crossed (RFC 5082); IPv4 multicast leaves with 1.
#[derive(Debug)]
pub struct Socket {
    socket: socket2::Socket,
    ipv6: bool,
    link: Option<NonZeroU32>,
}

/// Where a received datagram came from, and how.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Received {
    pub length: usize,
    pub source: SocketAddr,
    pub destination: IpAddr,
    /// The index of the link that it arrived on.
    pub link: u32,
    pub hop_limit: u8,
    /// Datagrams that the socket has dropped so far for lack of room.
    pub overruns: u32,
}

#[repr(align(8))]
struct ControlBuffer([u8; CONTROL_SPACE]);

impl Socket {
    /// Opens an unbound socket for one link, which it follows through renames, or for all.
    pub fn new(ipv6: bool, link: Option<u32>) -> io::Result<Self> {
        let domain = if ipv6 { Domain::IPV6 } else { Domain::IPV4 };
        let socket = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
        let link = link.and_then(NonZeroU32::new);
        if ipv6 {
            socket.set_only_v6(true)?;
            socket.bind_device_by_index_v6(link)?;
            socket.set_tclass_v6(NETWORK_CONTROL)?;
            socket.set_unicast_hops_v6(255)?;
            socket.set_multicast_hops_v6(255)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_multicast_all_v6(false)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        } else {
            socket.bind_device_by_index_v4(link)?;
            socket.set_tos_v4(NETWORK_CONTROL)?;
            socket.set_ttl_v4(255)?;
            socket.set_broadcast(true)?;
            socket.set_multicast_loop_v4(false)?;
            socket.set_multicast_all_v4(false)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        }
        socket.set_priority(PRIORITY)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        Ok(Self { socket, ipv6, link })
    }

    /// Marks what is sent with another class than network control, and another priority.
    pub fn set_class(&self, dscp: u8, priority: u32) -> io::Result<()> {
        let class = u32::from(dscp) << 2;
        match self.ipv6 {
            true => self.socket.set_tclass_v6(class)?,
            false => self.socket.set_tos_v4(class)?,
        }
        // In IPv4, Linux has just derived another priority from the class.
        self.socket.set_priority(priority)
    }

    /// For IPv4.
    pub fn set_multicast_ttl(&self, ttl: u8) -> io::Result<()> {
        self.socket.set_multicast_ttl_v4(ttl.into())
    }

    /// Lets other sockets that say so too have the same port.
    pub fn share_port(&self) -> io::Result<()> {
        self.socket.set_reuse_address(true)
    }

    /// Binds to `port` on every address; to a free port if it is 0.
    pub fn bind(&self, port: u16) -> io::Result<()> {
        self.bind_to(SocketAddr::new(self.unspecified(), port))
    }

    pub fn bind_to(&self, address: SocketAddr) -> io::Result<()> {
        self.socket.bind(&address.into())
    }

    /// Receives what is sent to `group` on the socket's link.
    pub fn join(&self, group: IpAddr) -> io::Result<()> {
        match group {
            IpAddr::V4(group) => self
                .socket
                .join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(self.link_index())),
            IpAddr::V6(group) => self.socket.join_multicast_v6(&group, self.link_index()),
        }
    }

    /// Sizes both buffers: past the system's limit with `CAP_NET_ADMIN`, up to it without.
    pub fn set_buffers(&self, receive: usize, send: usize) -> io::Result<()> {
        if setsockopt(&self.socket, sockopt::RcvBufForce, &receive).is_err() {
            self.socket.set_recv_buffer_size(receive)?;
        }
        if setsockopt(&self.socket, sockopt::SndBufForce, &send).is_err() {
            self.socket.set_send_buffer_size(send)?;
        }
        Ok(())
    }

    /// Sends one datagram. Without a `source`, the kernel chooses it.
    pub fn send(&self, payload: &[u8], source: Option<IpAddr>, to: SocketAddr) -> io::Result<()> {
        self.send_with(payload, source, to, MsgFlags::empty())
    }

    /// The same to a neighbour, past any IPv4 route through a gateway that covers its address.
    pub fn send_on_link(&self, payload: &[u8], source: IpAddr, to: SocketAddr) -> io::Result<()> {
        let direct = MsgFlags::from_bits_retain(nix::libc::MSG_DONTROUTE);
        self.send_with(payload, Some(source), to, direct)
    }

    fn send_with(
        &self,
        payload: &[u8],
        source: Option<IpAddr>,
        to: SocketAddr,
        flags: MsgFlags,
    ) -> io::Result<()> {
        let send = |info| {
            sendmsg(
                self.as_raw_fd(),
                &[IoSlice::new(payload)],
                &[info],
                flags,
                Some(&SockaddrStorage::from(to)),
            )
        };
        match source.unwrap_or(self.unspecified()) {
            IpAddr::V4(source) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: self.link_index().cast_signed(),
                ipi_spec_dst: in_addr {
                    s_addr: source.to_bits().to_be(),
                },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(source) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr {
                    s6_addr: source.octets(),
                },
                ipi6_ifindex: self.link_index(),
            })),
        }?;
        Ok(())
    }

    /// Takes the next datagram, or fails with [`io::ErrorKind::WouldBlock`].
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut control = ControlBuffer([0; CONTROL_SPACE]);
        let mut parts = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.as_raw_fd(),
            &mut parts,
            Some(&mut control.0),
            MsgFlags::empty(),
        )?;
        let mut received = Received {
            length: message.bytes,
            source: message
                .address
                .and_then(socket_address)
                .ok_or(io::ErrorKind::InvalidData)?,
            destination: self.unspecified(),
            link: 0,
            hop_limit: 0,
            overruns: 0,
        };
        for note in message.cmsgs()? {
            match note {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    received.destination =
                        Ipv4Addr::from(u32::from_be(info.ipi_addr.s_addr)).into();
                    received.link = info.ipi_ifindex.cast_unsigned();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    received.destination = info.ipi6_addr.s6_addr.into();
                    received.link = info.ipi6_ifindex;
                }
                ControlMessageOwned::Ipv4Ttl(limit) | ControlMessageOwned::Ipv6HopLimit(limit) => {
                    received.hop_limit = u8::try_from(limit).unwrap_or(0);
                }
                ControlMessageOwned::RxqOvfl(overruns) => received.overruns = overruns,
                _ => {}
            }
        }
        // For a port of a VRF, Linux may name the VRF's device.
        received.link = self.link.map_or(received.link, NonZeroU32::get);
        Ok(received)
    }

    fn link_index(&self) -> u32 {
        self.link.map_or(0, NonZeroU32::get)
    }

    fn unspecified(&self) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        }
    }
}

fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

#[cfg(test)]
mod tests {
    use rustix::event::{PollFd, PollFlags, poll};

    use super::*;

    fn listener() -> (Socket, u16) {
        let socket = Socket::new(false, None).unwrap();
        socket.bind(0).unwrap();
        let address = socket.socket.local_addr().unwrap().as_socket().unwrap();
        (socket, address.port())
    }

    #[test]
    fn a_datagram_arrives_with_its_addresses_and_hop_limit() {
        let (receiver, port) = listener();
        let (sender, sender_port) = listener();
        let (from, to) = (IpAddr::from([127, 0, 0, 2]), IpAddr::from([127, 0, 0, 3]));

        sender
            .send(b"hello", Some(from), (to, port).into())
            .unwrap();

        poll(&mut [PollFd::new(&receiver, PollFlags::IN)], None).unwrap();
        let mut buffer = [0; 16];
        let received = receiver.receive(&mut buffer).unwrap();
        assert_eq!(&buffer[..received.length], b"hello");
        assert_eq!(received.source, (from, sender_port).into());
        assert_eq!((received.destination, received.hop_limit), (to, 255));
    }
}
