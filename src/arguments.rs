//! The parts of the command line that commands take, and the parsers of their values.

use std::net::IpAddr;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};
use control::speaker::report::Selection;
use ipnet::IpNet;

use crate::exit::Failure;

#[derive(Subcommand)]
pub enum Show {
    /// The processes, the fast path and RIP; exits with 0 only when the router is ready
    Status,
    /// The configuration that runs, without its comments and secrets
    #[command(aliases = ["configuration", "running-config"])]
    Config,
    /// The kernel's routes and RIP's, with the offers that lost
    #[command(alias = "route")]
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
    /// What RIP's next periodic update will say, and to whom
    #[command(alias = "advertised")]
    Announced {
        /// Only this prefix and those inside it, or the summary that stands for them
        #[arg(value_parser = prefix)]
        prefix: Option<IpNet>,
        /// Only what reaches this router
        #[arg(long, alias = "neighbour", value_name = "ADDRESS")]
        neighbor: Option<IpAddr>,
        #[command(flatten)]
        place: Place,
    },
    /// The routes that RIP's filters refuse, each with the rule that does
    Filtered {
        /// Only this prefix and those inside it
        #[arg(value_parser = prefix)]
        prefix: Option<IpNet>,
        /// Only what filters of this kind refuse
        #[arg(long, value_name = "KIND", ignore_case = true)]
        filter: Option<FilterKind>,
        /// Only the offers of this router
        #[arg(long, alias = "neighbour", value_name = "ADDRESS")]
        neighbor: Option<IpAddr>,
        #[command(flatten)]
        place: Place,
    },
    /// The routers that RIP has heard
    #[command(alias = "neighbours")]
    Neighbors,
    /// The configured interfaces
    Interfaces,
    /// Packets by interface and by the reason for their fate
    Counters {
        /// Count from the start, as the metrics do, and not from the last `clear counters`
        #[arg(long)]
        totals: bool,
    },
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
pub enum Clear {
    /// Drop routes that RIP has learned, and ask the neighbours for them again
    ///
    /// Until the answers come, the routes are withdrawn and their traffic has no way.
    #[command(alias = "route")]
    Routes {
        /// Only this prefix and those inside it
        #[arg(value_parser = prefix)]
        prefix: Option<IpNet>,
        /// Only the offers of this router
        #[arg(long, alias = "neighbour", value_name = "ADDRESS")]
        neighbor: Option<IpAddr>,
        #[command(flatten)]
        place: Place,
    },
    /// Forget neighbours, with their routes, sequence numbers and failures, and meet them anew
    ///
    /// A BFD session that is up stays so.
    #[command(alias = "neighbours")]
    Neighbors {
        /// Only this one
        address: Option<IpAddr>,
        #[command(flatten)]
        place: Place,
    },
    /// Have `show counters` and `show neighbors` count from zero; the metrics count on
    Counters {
        /// Only those of this port or interface
        #[arg(short, long, value_name = "NAME")]
        interface: Option<String>,
    },
}

// Where a command about RIP applies.
#[derive(Args)]
pub struct Place {
    /// Only on this interface
    #[arg(short, long, value_name = "NAME")]
    interface: Option<String>,
    /// In this VRF; without it, in the interface's VRF, or in the default one
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
}

impl Place {
    pub fn select(
        &self,
        prefix: Option<IpNet>,
        neighbor: Option<IpAddr>,
    ) -> Result<Selection, Failure> {
        if let (Some(prefix), Some(neighbor)) = (prefix, neighbor)
            && prefix.addr().is_ipv4() != neighbor.is_ipv4()
        {
            let cause = format!("{neighbor} and {prefix} are of different address families");
            return Err(Failure::Usage(cause));
        }
        Ok(Selection {
            vrf: self.vrf.clone(),
            scope: rip::Scope {
                prefix,
                interface: self.interface.clone(),
                neighbor,
            },
        })
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum FilterKind {
    #[value(alias = "in")]
    Import,
    #[value(alias = "out")]
    Export,
    Redistribute,
}

impl From<FilterKind> for rip::FilterKind {
    fn from(kind: FilterKind) -> Self {
        match kind {
            FilterKind::Import => Self::Import,
            FilterKind::Export => Self::Export,
            FilterKind::Redistribute => Self::Redistribute,
        }
    }
}

#[derive(Subcommand)]
pub enum Route {
    /// Whether packets to a destination take the fast path, and where they go
    Get(RouteGet),
}

#[derive(Args)]
pub struct RouteGet {
    pub address: IpAddr,
    /// The packets' source
    #[arg(long, value_name = "ADDRESS")]
    pub from: Option<IpAddr>,
    /// The interface that they arrive on
    #[arg(long, value_name = "NAME")]
    pub iif: Option<String>,
    /// The VRF that they arrive in; without it, that of --iif, or the default one
    #[arg(long, value_name = "NAME")]
    pub vrf: Option<String>,
    /// The mark that the firewall gives them before they are routed, such as 0x100
    #[arg(long, value_parser = mark)]
    pub mark: Option<u32>,
}

fn mark(text: &str) -> Result<u32, std::num::ParseIntError> {
    (text.strip_prefix("0x")).map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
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
