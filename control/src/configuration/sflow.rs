//! What `[sflow]` says.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sflow {
    /// At least one.
    pub collectors: Vec<SocketAddr>,
    /// One packet in so many is sampled, or none if it is 0.
    pub sampling_rate: u32,
    /// Between two reports of the counters, of which there are none if it is 0.
    pub polling_interval: Duration,
    pub header_bytes: usize,
    /// Without it, the address that the datagrams first come from.
    pub agent_address: Option<IpAddr>,
}

impl Sflow {
    pub const HIGHEST_RATE: u32 = forward::sampling::HIGHEST_RATE;
    pub const LONGEST_HEADER: usize = forward::sampling::LONGEST_HEADER;
    pub const PORT: u16 = sflow::PORT;
}
