//! Steady, numbered UDP traffic that counts what is lost.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Node, wait_until, wait_within};

/// How long the last packets get to arrive before they count as lost.
const STRAGGLERS: Duration = Duration::from_secs(1);
/// A sender that is later than this skips its turns: a burst would make an outage look longer.
const CATCH_UP: Duration = Duration::from_micros(200);

#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub per_second: u32,
    /// How many source ports take turns.
    pub flows: usize,
    /// The length of the UDP payload, at least 8.
    pub payload: usize,
    /// The stream stops by itself after this long.
    pub longest: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            per_second: 1000,
            flows: 1,
            payload: 18,
            longest: Duration::from_secs(120),
        }
    }
}

#[derive(Clone, Debug)]
pub struct StreamReport {
    pub sent: u64,
    pub lost: u64,
    pub duplicated: u64,
    /// Packets that arrived after a later one.
    pub reordered: u64,
    /// The lost packets as time at the stream's rate.
    pub lost_time: Duration,
    /// The longest run of lost packets, from the sending of the first to that of the next after it.
    pub longest_outage: Duration,
    /// From sender to receiver.
    pub median_delay: Duration,
    pub delay_99th_percentile: Duration,
}

/// It runs until it is finished or dropped.
pub struct Stream {
    shared: Arc<Shared>,
    sender: Option<JoinHandle<()>>,
    interval: Duration,
    destination: IpAddr,
}

#[derive(Default)]
struct Shared {
    stop_sending: AtomicBool,
    stop_receiving: AtomicBool,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    /// By number: when it was sent, and how long it took.
    packets: Vec<(Instant, Option<Duration>)>,
    received: u64,
    duplicated: u64,
    reordered: u64,
    latest: u64,
}

impl Stream {
    /// A packet every millisecond from one node to an address that the other owns.
    pub fn start(from: &Node, to: &Node, destination: IpAddr) -> Result<Self> {
        Self::paced(from, to, destination, Pace::default())
    }

    pub fn paced(from: &Node, to: &Node, destination: IpAddr, pace: Pace) -> Result<Self> {
        let (receiver, target) = receiver(to, destination)?;
        let senders: Vec<_> = (0..pace.flows.max(1))
            .map(|_| sender(from))
            .collect::<Result<_>>()?;
        let shared = Arc::new(Shared::default());
        let interval = Duration::from_secs(1) / pace.per_second;
        let (sending, receiving) = (shared.clone(), shared.clone());
        thread::spawn(move || receiving.receive(&receiver));
        let sender = thread::spawn(move || sending.send(&senders, target, pace, interval));
        Ok(Self {
            shared,
            sender: Some(sender),
            interval,
            destination,
        })
    }

    pub fn sent(&self) -> u64 {
        self.shared.ledger().packets.len() as u64
    }

    pub fn received(&self) -> u64 {
        self.shared.ledger().received
    }

    /// Waits until this many more packets have arrived.
    pub fn wait_for(&self, more: u64) -> Result<()> {
        let goal = self.received() + more;
        wait_until(
            &format!("{more} more packets reach {}", self.destination),
            || Ok(self.received() >= goal),
        )
    }

    pub fn finish(mut self) -> Result<StreamReport> {
        self.shared.stop_sending.store(true, Relaxed);
        if let Some(Err(_)) = self.sender.take().map(JoinHandle::join) {
            anyhow::bail!("the stream's sender panicked");
        }
        let _ = wait_within(STRAGGLERS, "all arrive", || {
            Ok((self.received() == self.sent()).then_some(()))
        });
        Ok(self.shared.ledger().report(self.interval))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.stop_sending.store(true, Relaxed);
        self.shared.stop_receiving.store(true, Relaxed);
    }
}

impl Shared {
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, sockets: &[UdpSocket], target: SocketAddr, pace: Pace, interval: Duration) {
        let mut payload = vec![0; pace.payload.max(8)];
        let start = Instant::now();
        let mut due = start;
        for (number, socket) in (0u64..).zip(sockets.iter().cycle()) {
            if self.stop_sending.load(Relaxed) || start.elapsed() > pace.longest {
                break;
            }
            payload[..8].copy_from_slice(&number.to_be_bytes());
            let now = Instant::now();
            self.ledger().packets.push((now, None));
            // A packet that cannot even leave is lost like any other.
            let _ = socket.send_to(&payload, target);
            due = due.max(now - CATCH_UP) + interval;
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
    }

    fn receive(&self, socket: &UdpSocket) {
        let mut number = [0; 8];
        while !self.stop_receiving.load(Relaxed) {
            if let Ok(8) = socket.recv(&mut number) {
                self.ledger().arrived(u64::from_be_bytes(number));
            }
        }
    }
}

impl Ledger {
    fn arrived(&mut self, number: u64) {
        match self.packets.get_mut(number as usize) {
            Some((sent, delay @ None)) => {
                *delay = Some(sent.elapsed());
                self.received += 1;
                self.reordered += u64::from(number < self.latest);
                self.latest = self.latest.max(number);
            }
            _ => self.duplicated += 1,
        }
    }

    fn report(&self, interval: Duration) -> StreamReport {
        let sent = self.packets.len() as u64;
        let runs = self.packets.split(|(_, delay)| delay.is_some());
        let outages = runs.filter_map(|run| Some(run.last()?.0 - run.first()?.0 + interval));
        let mut delays: Vec<_> = self
            .packets
            .iter()
            .filter_map(|&(_, delay)| delay)
            .collect();
        delays.sort_unstable();
        let percentile = |percent| {
            delays
                .get(delays.len() * percent / 100)
                .copied()
                .unwrap_or_default()
        };
        StreamReport {
            sent,
            lost: sent - self.received,
            duplicated: self.duplicated,
            reordered: self.reordered,
            lost_time: interval * (sent - self.received) as u32,
            longest_outage: outages.max().unwrap_or_default(),
            median_delay: percentile(50),
            delay_99th_percentile: percentile(99),
        }
    }
}

/// Whether a single packet gets from one node to an address of the other within `timeout`.
pub fn reaches(from: &Node, to: &Node, destination: IpAddr, timeout: Duration) -> Result<bool> {
    let (receiver, target) = receiver(to, destination)?;
    receiver.set_read_timeout(Some(timeout))?;
    Ok(sender(from)?.send_to(b"probe", target).is_ok() && receiver.recv(&mut [0]).is_ok())
}

pub fn wait_until_reaches(from: &Node, to: &Node, destination: IpAddr) -> Result<()> {
    let what = format!("{} reaches {} at {destination}", from.name(), to.name());
    wait_until(&what, || {
        reaches(from, to, destination, Duration::from_millis(100))
    })
}

fn receiver(node: &Node, address: IpAddr) -> Result<(UdpSocket, SocketAddr)> {
    let socket = super::listen_udp(node, 0)?;
    super::enlarge_receive_buffer(&socket)?;
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    let target = SocketAddr::new(address, socket.local_addr()?.port());
    Ok((socket, target))
}

/// An IPv6 socket sends IPv4 too. It never blocks, as it would behind an unresolved neighbour.
fn sender(node: &Node) -> Result<UdpSocket> {
    let socket = node.run(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?))?;
    socket.set_nonblocking(true)?;
    rustix::net::sockopt::set_socket_send_buffer_size_force(&socket, 16 << 20)?;
    Ok(socket)
}
