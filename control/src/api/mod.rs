//! The control socket, through which the commands see and steer a running router.

mod client;
pub mod report;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use linux::log_level::Level;
use serde::{Deserialize, Serialize};

pub use self::client::{Client, Error, RipTrace};
use crate::configuration::Source;
use crate::speaker::report::{Query, Selection};
use crate::{kernel, speaker};

/// Every version refuses a later one's requests in just these words.
pub(crate) const UNKNOWN_REQUEST: &str =
    "the control process does not know this request; after an upgrade, run `ripwire restart`";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Ping,
    Status,
    Routes(report::RouteFilter, Option<IpNet>),
    RouteGet(IpAddr),
    RouteGetFor(kernel::report::RouteQuery),
    Flows(kernel::report::FlowFilter),
    RuleFor(kernel::report::Packet),
    Neighbors,
    Interfaces,
    Counters,
    Query(Query),
    Reload(Source, Option<Duration>),
    Confirm,
    Drain(bool),
    Save,
    LogLevel(Option<Level>),
    /// The counters, as if they had never been cleared.
    Totals,
    Configuration,
    RehearseReload(Source),
    Announced(Selection, Option<IpNet>),
    Filtered(Selection, Option<rip::FilterKind>, Option<IpNet>),
    ClearRoutes(Selection),
    ClearNeighbors(Selection),
    ClearCounters(Option<String>),
    /// Its answer is followed by a line for each packet.
    TraceRip(Selection),
}

impl Request {
    pub fn only_reads(&self) -> bool {
        use Request::{Counters, Interfaces, Neighbors, Ping, RouteGet, Routes, RuleFor, Status};
        matches!(
            self,
            Ping | Status
                | Routes(..)
                | RouteGet(_)
                | Self::RouteGetFor(_)
                | Self::Flows(_)
                | RuleFor(_)
                | Neighbors
                | Interfaces
                | Counters
                | Self::Totals
                | Self::Configuration
                | Self::Announced(..)
                | Self::Filtered(..)
        )
    }
}

/// Why the control process did not do as it was asked.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    #[error("the control socket's group may only read; run this as root")]
    NotPermitted,
    #[error("{0}")]
    InvalidConfiguration(String),
    #[error("there is no interface {name:?}; `ripwire show interfaces` lists the configured ones")]
    NoSuchInterface { name: String },
    #[error("{0}")]
    Failed(String),
}

impl Refusal {
    pub(crate) fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }
}

impl From<kernel::Error> for Refusal {
    fn from(cause: kernel::Error) -> Self {
        Self::failed(cause)
    }
}

impl From<speaker::Error> for Refusal {
    fn from(cause: speaker::Error) -> Self {
        Self::failed(cause)
    }
}
