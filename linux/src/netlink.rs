//! A small blocking netlink socket, for any netlink protocol.
//!
//! A request is a typed message of the `netlink-packet-*` crates. What comes back is a [`Message`],
//! whose header and attributes are decoded one by one. So an attribute that a newer kernel has
//! extended, or a name that is not UTF-8, never spoils the rest.

mod error;
mod generic;
mod layer;
mod link;
mod message;
mod raw;
pub mod request;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

pub use netlink_packet_core as packet;
pub use netlink_packet_route as route;
use packet::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST};
use packet::{NLMSG_DONE, NLMSG_ERROR, NetlinkSerializable};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

pub use error::Error;
pub use generic::GenericFamily;
pub use layer::{
    Bond, BondMode, Bridge, BridgePort, HashPolicy, Layer, MacvlanMode, Membership, Slave, StpState,
};
pub use link::{Link, Vlan, mac_text};
use message::HEADER_LEN;
pub use message::{Attribute, Attributes, Message};
pub use raw::Raw;
pub use rustix::net::Protocol;
pub use rustix::net::netlink::{GENERIC, NETFILTER, XFRM};

/// Larger than any datagram of the kernel's, which fills a dump's up to 32 KiB.
const DATAGRAM_LEN: usize = 256 * 1024;
/// Few enough that an answer to each fits in a receive buffer of the default size.
const BATCH_LEN: usize = 128;

/// A netlink socket, tied to the network namespace of the thread that opened it.
///
/// Use one for requests and another for [`Socket::subscribe`]: a request discards notifications.
pub struct Socket {
    fd: OwnedFd,
    sequence: u32,
    interrupted: bool,
    buffer: Vec<u8>,
}

impl Socket {
    /// Opens a socket for links, addresses, routes, neighbours and traffic control.
    pub fn route() -> Result<Self, Error> {
        Self::with_protocol(None)
    }

    /// Opens a socket of another protocol, such as [`GENERIC`].
    pub fn open(protocol: Protocol) -> Result<Self, Error> {
        Self::with_protocol(Some(protocol))
    }

    fn with_protocol(protocol: Option<Protocol>) -> Result<Self, Error> {
        let (family, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let fd = net::socket_with(family, SocketType::RAW, flags, protocol)?;
        net::bind(&fd, &SocketAddrNetlink::new(0, 0))?;
        let socket = Self {
            fd,
            sequence: 0,
            interrupted: false,
            buffer: Vec::with_capacity(DATAGRAM_LEN),
        };
        socket.set_option(libc::NETLINK_EXT_ACK, 1)?;
        socket.set_option(libc::NETLINK_CAP_ACK, 1)?;
        Ok(socket)
    }

    /// The number that marks the notifications which this socket's requests cause.
    pub fn port(&self) -> Result<u32, Error> {
        Ok(SocketAddrNetlink::try_from(net::getsockname(&self.fd)?)?.pid())
    }

    /// Joins a multicast group by its number, such as `libc::RTNLGRP_LINK`.
    pub fn subscribe(&self, group: u32) -> Result<(), Error> {
        self.set_option(libc::NETLINK_ADD_MEMBERSHIP, group)
    }

    /// Makes the kernel apply the filters in a dump request, which it otherwise ignores.
    pub fn filter_dumps(&self) -> Result<(), Error> {
        self.set_option(libc::NETLINK_GET_STRICT_CHK, 1)
    }

    /// Sizes the receive buffer, past the system's limit when the process may.
    pub fn set_receive_buffer(&self, bytes: usize) -> Result<(), Error> {
        sockopt::set_socket_recv_buffer_size_force(&self.fd, bytes)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&self.fd, bytes))
            .map_err(Error::from)
    }

    #[allow(unsafe_code)]
    fn set_option(&self, option: libc::c_int, value: u32) -> Result<(), Error> {
        use std::os::fd::AsRawFd;
        let (fd, pointer) = (self.fd.as_raw_fd(), (&raw const value).cast());
        // SAFETY: the pointer is to four bytes that outlive the call, and the descriptor is ours.
        match unsafe { libc::setsockopt(fd, libc::SOL_NETLINK, option, pointer, 4) } {
            0 => Ok(()),
            _ => Err(Errno::from_io_error(&io::Error::last_os_error())
                .unwrap_or(Errno::IO)
                .into()),
        }
    }

    /// Sends a request with `flags` such as `NLM_F_CREATE`, and waits for the acknowledgement.
    pub fn request(&mut self, request: &impl NetlinkSerializable, flags: u16) -> Result<(), Error> {
        self.exchange(request, flags | NLM_F_ACK, |_| ())
    }

    /// Asks for one object, and returns what `read` makes of the reply.
    pub fn get<T>(
        &mut self,
        request: &impl NetlinkSerializable,
        mut read: impl FnMut(Message<'_>) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let mut found = None;
        self.exchange(request, NLM_F_ACK, |reply| {
            found = found.take().or_else(|| read(reply))
        })?;
        Ok(found)
    }

    /// Reads a whole table, keeping what `read` makes of each entry. Starts again when the table
    /// changes meanwhile.
    pub fn dump<T>(
        &mut self,
        request: &impl NetlinkSerializable,
        mut read: impl FnMut(Message<'_>) -> Option<T>,
    ) -> Result<Vec<T>, Error> {
        const ATTEMPTS: usize = 20;
        for _ in 0..ATTEMPTS {
            let mut entries = Vec::new();
            match self.dump_each(request, |entry| entries.extend(read(entry))) {
                Err(Error::Interrupted) => {}
                outcome => return outcome.map(|()| entries),
            }
        }
        Err(Error::Interrupted)
    }

    /// Streams a whole table. [`Error::Interrupted`] comes after the last entry.
    pub fn dump_each(
        &mut self,
        request: &impl NetlinkSerializable,
        each: impl FnMut(Message<'_>),
    ) -> Result<(), Error> {
        self.exchange(request, NLM_F_DUMP, each)
    }

    /// Begins a dump that the caller reads piece by piece, between other work.
    pub fn start_dump(&mut self, request: &impl NetlinkSerializable) -> Result<(), Error> {
        self.start(request, NLM_F_DUMP)
    }

    /// Reads one datagram of the dump. Returns whether more follow.
    pub fn continue_dump(&mut self, mut each: impl FnMut(Message<'_>)) -> Result<bool, Error> {
        self.read(RecvFlags::empty())?;
        for reply in Message::split(&self.buffer).filter(|m| m.sequence == self.sequence) {
            self.interrupted |= reply.flags & NLM_F_DUMP_INTR != 0;
            match reply.kind {
                NLMSG_DONE if self.interrupted => return Err(Error::Interrupted),
                NLMSG_DONE | NLMSG_ERROR => return reply.outcome().map(|()| false),
                _ => each(reply),
            }
        }
        Ok(true)
    }

    /// Sends many requests, each with its flags, in few system calls. Returns their outcomes in
    /// order.
    pub fn batch<M: NetlinkSerializable>(
        &mut self,
        requests: impl IntoIterator<Item = (M, u16)>,
    ) -> Result<Vec<Result<(), Error>>, Error> {
        self.batch_with_replies(requests, |_, _| ())
    }

    /// The same, and hands over each reply with the place of its request, if it names one.
    pub fn batch_with_replies<M: NetlinkSerializable>(
        &mut self,
        requests: impl IntoIterator<Item = (M, u16)>,
        mut each: impl FnMut(Option<usize>, Message<'_>),
    ) -> Result<Vec<Result<(), Error>>, Error> {
        let mut requests = requests.into_iter().peekable();
        let mut outcomes = Vec::new();
        let mut datagram = Vec::new();
        while requests.peek().is_some() {
            let (start, first) = (outcomes.len(), self.sequence.wrapping_add(1));
            datagram.clear();
            let mut last = false;
            while !last && let Some((request, flags)) = requests.next() {
                outcomes.push(Ok(()));
                last = outcomes.len() - start == BATCH_LEN
                    || datagram.len() > DATAGRAM_LEN / 4
                    || requests.peek().is_none();
                // A refusal is reported unasked, so only the last one needs an acknowledgement.
                self.append(
                    &mut datagram,
                    &request,
                    if last { flags | NLM_F_ACK } else { flags },
                );
            }
            self.send(&datagram)?;
            let (sent, mut done) = (&mut outcomes[start..], false);
            while !done {
                self.read(RecvFlags::empty())?;
                for reply in Message::split(&self.buffer) {
                    let place = reply.sequence.wrapping_sub(first) as usize;
                    if reply.kind != NLMSG_ERROR {
                        each((place < sent.len()).then(|| start + place), reply);
                    } else if let Some(slot) = sent.get_mut(place) {
                        *slot = reply.outcome();
                        done |= reply.sequence == self.sequence;
                    }
                }
            }
        }
        Ok(outcomes)
    }

    /// Hands over the notifications of one waiting datagram. Returns false, without blocking,
    /// when none waits: poll the descriptor to sleep.
    pub fn receive(&mut self, each: impl FnMut(Message<'_>)) -> Result<bool, Error> {
        match self.read(RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN) => return Ok(false),
            other => other?,
        }
        Message::split(&self.buffer).for_each(each);
        Ok(true)
    }

    fn exchange(
        &mut self,
        request: &impl NetlinkSerializable,
        flags: u16,
        mut each: impl FnMut(Message<'_>),
    ) -> Result<(), Error> {
        self.start(request, flags)?;
        while self.continue_dump(&mut each)? {}
        Ok(())
    }

    fn start(&mut self, request: &impl NetlinkSerializable, flags: u16) -> Result<(), Error> {
        let mut datagram = Vec::new();
        self.append(&mut datagram, request, flags);
        self.interrupted = false;
        self.send(&datagram)?;
        Ok(())
    }

    fn append(&mut self, datagram: &mut Vec<u8>, request: &impl NetlinkSerializable, flags: u16) {
        self.sequence = self.sequence.wrapping_add(1);
        let (start, len) = (datagram.len(), HEADER_LEN + request.buffer_len());
        datagram.extend((len as u32).to_ne_bytes());
        datagram.extend(request.message_type().to_ne_bytes());
        datagram.extend((flags | NLM_F_REQUEST).to_ne_bytes());
        datagram.extend(self.sequence.to_ne_bytes());
        datagram.resize(start + len.next_multiple_of(4), 0);
        request.serialize(&mut datagram[start + HEADER_LEN..start + len]);
    }

    fn send(&self, datagram: &[u8]) -> Result<usize, Errno> {
        rustix::io::retry_on_intr(|| net::send(&self.fd, datagram, SendFlags::empty()))
    }

    fn read(&mut self, flags: RecvFlags) -> Result<(), Errno> {
        loop {
            self.buffer.clear();
            let room = rustix::buffer::spare_capacity(&mut self.buffer);
            match net::recv(&self.fd, room, flags) {
                Err(Errno::INTR) => {}
                outcome => return outcome.map(drop),
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use route::RouteNetlinkMessage::GetLink;
    use route::link::LinkAttribute;

    use super::*;

    #[test]
    fn lists_the_loopback_interface() {
        let mut socket = Socket::route().unwrap();
        let links = socket.links().unwrap();
        let loopback = links.iter().find(|link| link.name == "lo").unwrap();
        assert!(loopback.is_loopback() && !loopback.ethernet && loopback.mtu > 0);
        assert_eq!(socket.link("lo").unwrap().as_ref(), Some(loopback));
        assert_eq!(socket.link("no-such-link").unwrap(), None);
    }

    #[test]
    fn a_batch_reports_each_refusal_in_its_place() {
        let missing = |place: usize| place % 50 != 7;
        let index = |place| if missing(place) { 0x7fff_fff0 } else { 1 };
        let requests = (0..300).map(|place| (GetLink(request::link(index(place), [])), 0));
        let outcomes = Socket::route().unwrap().batch(requests).unwrap();
        assert_eq!(outcomes.len(), 300);
        for (place, outcome) in outcomes.into_iter().enumerate() {
            let expected = missing(place).then_some(Errno::NODEV);
            assert_eq!(
                outcome.err().map(|error| error.errno()),
                expected,
                "{place}"
            );
        }
    }

    #[test]
    fn a_refusal_carries_the_kernels_words() {
        let request = GetLink(request::link(
            0,
            [LinkAttribute::IfName("a-name-that-is-far-too-long".into())],
        ));
        let error = Socket::route().unwrap().request(&request, 0).unwrap_err();
        assert!(error.to_string().contains("policy"), "{error}");
    }
}
