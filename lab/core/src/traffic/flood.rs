//! As many frames as one thread can send, and a sink that counts them.

use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags};
use socket2::Socket;

use super::Datagram;
use crate::{Mac, Node, Port, sys};

const BATCH: usize = 64;
const DISCARD_PORT: u16 = 9;
const SOURCE_PORT: u16 = 1024;
/// 64 bytes on the wire, less the frame check sequence.
const FRAME_LENGTH: usize = 60;

/// A generator of UDP frames for a [`Sink`]. Over veth, the sending thread also does the work of
/// every receiver that runs in the kernel.
pub struct Flood {
    socket: Socket,
    headers: Datagram,
    destinations: Vec<IpAddr>,
    rate: Option<f64>,
    /// Frames made so far, so that each run goes on through the destinations.
    made: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub frames: u64,
    pub elapsed: Duration,
}

impl Flood {
    /// Frames of 64 bytes out of `port` to the router at `gateway`, for each destination in turn.
    pub fn new(
        port: &Port,
        gateway: Mac,
        source: IpAddr,
        destinations: Vec<IpAddr>,
    ) -> Result<Self> {
        let first = *destinations
            .first()
            .context("a flood needs a destination")?;
        let same_family = |address: &IpAddr| address.is_ipv4() == source.is_ipv4();
        ensure!(
            destinations.iter().all(same_family),
            "a flood is of one family"
        );
        let socket = super::packet_socket(port)?;
        sys::enable_packet_option(&socket, libc::PACKET_QDISC_BYPASS)?;
        sys::bind_to_port(&socket, port.index(), 0)?;
        let headers = Datagram {
            source_mac: port.mac()?,
            destination_mac: gateway,
            source: SocketAddr::new(source, SOURCE_PORT),
            destination: SocketAddr::new(first, DISCARD_PORT),
            ttl: 64,
        };
        Ok(Self {
            socket,
            headers,
            destinations,
            rate: None,
            made: 0,
        })
    }

    /// Sends no faster than this on average, in bursts of 64.
    pub fn rate(self, frames_per_second: f64) -> Self {
        Self {
            rate: Some(frames_per_second),
            ..self
        }
    }

    /// Sends on the calling thread until either limit is reached.
    pub fn send(&mut self, most: u64, longest: Duration) -> Result<Sent> {
        let mut buffers = vec![Vec::new(); BATCH];
        let (start, mut frames) = (Instant::now(), 0);
        while frames < most && start.elapsed() < longest {
            let batch = &mut buffers[..(most - frames).min(BATCH as u64) as usize];
            batch.iter_mut().for_each(|frame| self.make(frame));
            frames += self.send_batch(batch)?;
            if let Some(rate) = self.rate {
                let due = Duration::from_secs_f64(frames as f64 / rate).min(longest);
                std::thread::sleep(due.saturating_sub(start.elapsed()));
            }
        }
        Ok(Sent {
            frames,
            elapsed: start.elapsed(),
        })
    }

    fn make(&mut self, frame: &mut Vec<u8>) {
        frame.resize(FRAME_LENGTH.max(self.headers.header_length()), 0);
        self.headers
            .destination
            .set_ip(self.destinations[self.made % self.destinations.len()]);
        self.headers.write_headers(frame, 0);
        self.made += 1;
    }

    fn send_batch(&self, frames: &[Vec<u8>]) -> Result<u64> {
        let slices: Vec<_> = frames.iter().map(|frame| [IoSlice::new(frame)]).collect();
        let mut controls: Vec<_> = frames
            .iter()
            .map(|_| SendAncillaryBuffer::default())
            .collect();
        let messages = slices
            .iter()
            .zip(&mut controls)
            .map(|(slice, control)| MMsgHdr::new(slice, control));
        match rustix::net::sendmmsg(
            &self.socket,
            &mut messages.collect::<Vec<_>>(),
            SendFlags::empty(),
        ) {
            Ok(sent) => Ok(sent as u64),
            // The peer's ring is full.
            Err(Errno::NOBUFS | Errno::INTR) => Ok(0),
            Err(error) => Err(error).context("cannot send frames"),
        }
    }
}

/// Counts the frames of floods that reach any address that its node owns.
///
/// Its socket is kept full, so the kernel counts each datagram as dropped and wakes nobody.
pub struct Sink {
    node: Node,
    socket: UdpSocket,
    read: u64,
}

impl Sink {
    /// A node has room for one.
    pub fn open(node: &Node) -> Result<Self> {
        let socket = super::listen_udp(node, DISCARD_PORT)?;
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 0)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            node: node.clone(),
            socket,
            read: 0,
        })
    }

    /// The total since it was opened.
    pub fn received(&mut self) -> Result<u64> {
        // Bounded, since a running flood refills the socket.
        self.read += (0..BATCH)
            .map_while(|_| self.socket.recv(&mut [0]).ok())
            .count() as u64;
        let bound_to = format!(":{DISCARD_PORT:04X} ");
        let sockets = self.node.proc_net("udp6")?;
        let row = sockets.lines().find(|row| row.contains(&bound_to));
        let dropped = row
            .and_then(|row| row.split_whitespace().last())
            .context("the sink's socket is gone")?;
        Ok(self.read + dropped.parse::<u64>()?)
    }
}
