//! What has happened to a route or a neighbour, and why, for the log.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::Metric;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// `None` stands for a route that is absent or unreachable.
    Route {
        prefix: IpNet,
        old: Option<Way>,
        new: Option<Way>,
        cause: RouteCause,
    },
    Neighbor {
        address: IpAddr,
        interface: String,
        news: NeighborNews,
    },
    /// So many changes of routes came too fast to be listed.
    RoutesLeftOut(u64),
    NeighborsLeftOut(u64),
}

/// A reachable route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    pub metric: Metric,
    pub tag: u16,
    /// Each gateway, with the name of its interface unless that is gone.
    pub via: Vec<(IpAddr, Option<String>)>,
}

/// Each address is that of the neighbour whose offer came, changed or went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteCause {
    Update(IpAddr),
    Withdrawn(IpAddr),
    /// Its metric reaches 16 here, or its next hop is this router.
    Unusable(IpAddr),
    Filtered(IpAddr),
    Timeout(IpAddr),
    BfdDown(IpAddr),
    CircuitDown(IpAddr),
    LinkDown(IpAddr),
    Cleared,
    Connected,
    Configuration,
    Kernel,
    Summary,
    /// A hold-down has ended, or an offer has aged.
    Reselected,
}

impl RouteCause {
    pub fn name(self) -> &'static str {
        match self {
            Self::Update(_) => "update",
            Self::Withdrawn(_) => "withdrawn",
            Self::Unusable(_) => "unusable",
            Self::Filtered(_) => "filtered",
            Self::Timeout(_) => "timeout",
            Self::BfdDown(_) => "bfd_down",
            Self::CircuitDown(_) => "circuit_down",
            Self::LinkDown(_) => "link_down",
            Self::Cleared => "cleared",
            Self::Connected => "connected",
            Self::Configuration => "configuration",
            Self::Kernel => "kernel",
            Self::Summary => "summary",
            Self::Reselected => "reselected",
        }
    }
}

impl fmt::Display for RouteCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Update(from) => write!(f, "update from {from}"),
            Self::Withdrawn(from) => write!(f, "{from} withdrew it"),
            Self::Unusable(from) => {
                write!(
                    f,
                    "the offer from {from} reaches metric 16, or leads back here"
                )
            }
            Self::Filtered(from) => write!(f, "the offer from {from} is now refused"),
            Self::Timeout(from) => write!(f, "the offer from {from} timed out"),
            Self::BfdDown(from) => write!(f, "BFD with {from} failed"),
            Self::CircuitDown(from) => write!(f, "the demand circuit to {from} is down"),
            Self::LinkDown(from) => write!(f, "RIP has stopped on the link to {from}"),
            Self::Cleared => f.write_str("the operator cleared it"),
            Self::Connected => f.write_str("a connected network came, went or changed"),
            Self::Configuration => f.write_str("the configuration changed"),
            Self::Kernel => f.write_str("the redistributed route came, went or changed"),
            Self::Summary => f.write_str("the routes inside the summary changed"),
            Self::Reselected => f.write_str("an offer has aged, or a hold-down has ended"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborNews {
    /// It has sent its first update, or the first since it was down.
    Up,
    Silent,
    BfdDown,
    CircuitDown,
    Cleared,
    /// This and those below mean that it is forgotten.
    LinkDown,
    Expired,
    Displaced,
}

impl NeighborNews {
    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "update",
            Self::Silent => "timeout",
            Self::BfdDown => "bfd_down",
            Self::CircuitDown => "circuit_down",
            Self::Cleared => "cleared",
            Self::LinkDown => "link_down",
            Self::Expired => "expired",
            Self::Displaced => "displaced",
        }
    }
}

impl fmt::Display for NeighborNews {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Up => "is up: it has sent an update",
            Self::Silent => "is down: it has been silent for the whole timeout",
            Self::BfdDown => "is down: BFD failed",
            Self::CircuitDown => "is down: it acknowledges nothing on the demand circuit",
            Self::Cleared => "is down: the operator cleared it",
            Self::LinkDown => "is gone: RIP has stopped on its link",
            Self::Expired => "is gone: it has been silent for long",
            Self::Displaced => "is gone: it offers no route, and the link has too many neighbours",
        })
    }
}
