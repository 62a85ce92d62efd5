//! The parts of the command line that commands take, and the parsers of their values.

use std::net::IpAddr;
use std::time::Duration;

use clap::{Subcommand, ValueEnum};
use ipnet::IpNet;

#[derive(Subcommand)]
pub enum Show {
    /// The processes, the fast path and RIP; exits with 0 only when the router is ready
    Status,
    /// The kernel's routes and RIP's, with the offers that lost
    Routes {
        /// Only this prefix and those inside it; for an address, its longest match
        #[arg(value_name = "PREFIX", value_parser = destination)]
        destination: Option<Destination>,
        /// Only routes from there: rip, connected, static, summary, or a protocol such as bgp
        #[arg(long)]
        source: Option<String>,
        /// Only routes that lead out of, or are offered on, this interface
        #[arg(short, long, value_name = "NAME")]
        interface: Option<String>,
        /// This VRF's routes; without it, those of the interface's VRF, or of the default one
        #[arg(long, value_name = "NAME")]
        vrf: Option<String>,
    },
    /// The routers that RIP has heard
    #[command(alias = "neighbours")]
    Neighbors,
    /// The configured interfaces
    Interfaces,
    /// Packets by interface and by the reason for their fate
    Counters,
    /// The connections on the fast path, and what keeps other busy ones in Linux
    Flows {
        /// Only flows from or to this address, before or after NAT
        address: Option<IpAddr>,
        /// Show no more than this many
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(0..=10_000))]
        limit: u16,
    },
}

#[derive(Subcommand)]
pub enum Route {
    /// Whether packets to a destination take the fast path, and where they go
    Get { address: IpAddr },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy)]
pub struct Destination {
    pub prefix: IpNet,
    /// Where it was written without a length.
    pub address: Option<IpAddr>,
}

fn destination(text: &str) -> Result<Destination, &'static str> {
    Ok(Destination {
        prefix: prefix(text)?,
        address: text.parse().ok(),
    })
}

/// A prefix, or an address that stands for its own.
pub fn prefix(text: &str) -> Result<IpNet, &'static str> {
    (text.parse().map(|prefix: IpNet| prefix.trunc()))
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "expected an address, or a prefix such as 192.0.2.0/24")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
    (humantime::parse_duration(&text.to_lowercase()).ok())
        .filter(|time| allowed.contains(time))
        .ok_or("expected a time with its unit, from 1ms to 24h, such as 60s")
}

pub fn count(text: &str) -> Result<u64, &'static str> {
    (text.parse().ok().filter(|&count| count > 0)).ok_or("expected a whole number above 0")
}
