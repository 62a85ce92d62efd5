//! A packet as a trace shows it. No field can hold a secret or a digest.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Metric, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    In,
    Out,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TracedPacket {
    pub direction: Direction,
    pub interface: String,
    pub source: IpAddr,
    pub source_port: u16,
    pub destination: IpAddr,
    pub destination_port: u16,
    #[serde(flatten)]
    pub contents: Dissected,
    /// Why the whole packet was ignored.
    pub ignored: Option<Reason>,
}

impl TracedPacket {
    pub fn ends(&self) -> [SocketAddr; 2] {
        [
            SocketAddr::new(self.source, self.source_port),
            SocketAddr::new(self.destination, self.destination_port),
        ]
    }
}

/// What could not be read is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dissected {
    pub length: usize,
    /// `v1`, `v2` or `ripng`.
    pub version: Option<String>,
    /// `request`, `response`, `update-request`, `update-response` or `update-ack`.
    pub command: Option<String>,
    /// From a demand circuit's header, as is `update_sequence`.
    pub flush: Option<bool>,
    pub update_sequence: Option<u16>,
    pub authentication: Option<TracedAuthentication>,
    /// It is a request for every route.
    pub whole_table: bool,
    pub entries: Vec<TracedEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TracedAuthentication {
    /// `password`, `digest` or `unknown`.
    pub kind: String,
    pub key_id: Option<u8>,
    pub sequence: Option<u32>,
}

/// A request's entry has only a prefix, and an invalid one only the reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TracedEntry {
    pub prefix: Option<IpNet>,
    pub metric: Option<Metric>,
    pub tag: Option<u16>,
    pub next_hop: Option<IpAddr>,
    pub ignored: Option<Reason>,
}
