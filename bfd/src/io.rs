//! What goes into the sessions and what comes out.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Cause, Change, State};

/// The destination of every packet (RFC 5881 section 4).
pub const PORT: u16 = 3784;
/// A session sends from one of these throughout.
pub const SOURCE_PORTS: RangeInclusive<u16> = 49152..=65535;
/// The TTL or hop limit that proves a packet to have crossed no router (RFC 5881 section 5).
pub const HOP_LIMIT: u8 = 255;
/// The silence that peers agree to before a restart.
pub const RESTART_GRACE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Peer {
    pub interface: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The address that the peer knows this router by.
    pub source: IpAddr,
    /// Between this router's packets, unless the peer wants a longer one.
    pub transmit_interval: Duration,
    /// Between the peer's packets, unless it wants a longer one.
    pub receive_interval: Duration,
    /// How many packets the peer may miss.
    pub multiplier: NonZeroU8,
    /// Send only while the peer is heard (RFC 5880 section 6.1).
    pub passive: bool,
}

/// A UDP datagram to send to [`PORT`] with [`HOP_LIMIT`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub peer: Peer,
    pub source: IpAddr,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Packets pass both ways.
    Up(Peer),
    /// A session that was up has failed. Do not use the peer until `Up` or `Released`.
    Failed(Peer, Cause),
    /// BFD says nothing about the peer any more: one end has shut the session down on purpose,
    /// or the peer has spoken no BFD for some seconds since a failure.
    Released(Peer),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    pub state: State,
    pub transmit_interval: Duration,
    /// How long the peer may stay silent. None while it is not heard.
    pub detection_time: Option<Duration>,
    /// How often the session was up and failed.
    pub failures: u64,
    pub last_change: Change,
    pub last_failure: Option<Change>,
}
