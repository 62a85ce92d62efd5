//! The socket to one collector.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tracing::warn;

use crate::api::report::SflowCollector;

/// Holds the datagrams of a full ring, which are sent in one burst.
const SEND_BUFFER: usize = 2 << 20;
/// A refusal comes for only some datagrams, so one success does not show that it is over.
const ERROR_MEMORY: Duration = Duration::from_secs(60);

pub struct Collector {
    pub address: SocketAddr,
    /// Connected, so that it hears of refusals. `None` while there is no route.
    socket: Option<Socket>,
    datagrams: u64,
    send_errors: u64,
    last_error: Option<(Instant, io::Error)>,
}

impl Collector {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            socket: None,
            datagrams: 0,
            send_errors: 0,
            last_error: None,
        }
    }

    /// Tries for a socket, unless it has one.
    pub fn connect(&mut self) {
        if self.socket.is_none() {
            self.socket = open(self.address).map_err(|cause| self.note(cause)).ok();
        }
    }

    /// The address that its datagrams come from.
    pub fn source(&self) -> Option<IpAddr> {
        Some(self.socket.as_ref()?.local_addr().ok()?.as_socket()?.ip())
    }

    /// Whether Linux took the datagram.
    pub fn send(&mut self, datagram: &[u8]) -> bool {
        // The first failure may only be the news of an earlier datagram's.
        let is_sent = self.try_to_send(datagram) || self.try_to_send(datagram);
        self.datagrams += u64::from(is_sent);
        self.send_errors += u64::from(!is_sent);
        is_sent
    }

    fn try_to_send(&mut self, datagram: &[u8]) -> bool {
        use io::ErrorKind::{ConnectionRefused, WouldBlock};
        match self.socket.as_ref().map(|socket| socket.send(datagram)) {
            Some(Ok(_)) => return true,
            Some(Err(cause)) => {
                // The socket keeps its source address, which the router may have lost.
                if !matches!(cause.kind(), ConnectionRefused | WouldBlock) {
                    self.socket = None;
                }
                self.note(cause);
            }
            None => {}
        }
        false
    }

    fn note(&mut self, cause: io::Error) {
        if self.recent_error().is_none() {
            warn!("sFlow does not reach {}: {cause}", self.address);
        }
        self.last_error = Some((Instant::now(), cause));
    }

    fn recent_error(&self) -> Option<&io::Error> {
        let (time, cause) = self.last_error.as_ref()?;
        (time.elapsed() < ERROR_MEMORY).then_some(cause)
    }

    pub fn report(&self) -> SflowCollector {
        SflowCollector {
            address: self.address,
            datagrams: self.datagrams,
            send_errors: self.send_errors,
            error: self.recent_error().map(ToString::to_string),
        }
    }
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    let _the_default_will_do =
        rustix::net::sockopt::set_socket_send_buffer_size_force(&socket, SEND_BUFFER);
    socket.connect(&address.into())?;
    Ok(socket)
}
