//! The control socket, through which the commands see and steer a running router.

mod client;
pub(crate) mod gather;
mod link_drops;
mod port_handoffs;
pub mod report;
mod routes;
mod server;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::client::{Client, Error};
pub use self::gather::link_state;
pub use self::server::listen;
pub(crate) use self::server::serve;
use crate::process::{Router, Source};
use crate::speaker::report::Query;
use crate::{kernel, speaker};

/// Every version refuses a later one's requests in just these words.
const UNKNOWN_REQUEST: &str =
    "the control process does not know this request; after an upgrade, run `ripwire restart`";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Ping,
    Status,
    Routes(report::RouteFilter, Option<IpNet>),
    RouteGet(IpAddr),
    Neighbors,
    Interfaces,
    Counters,
    Query(Query),
    Reload(Source, Option<Duration>),
    Confirm,
    Drain(bool),
    Save,
}

impl Request {
    fn only_reads(&self) -> bool {
        use Request::{Counters, Interfaces, Neighbors, Ping, RouteGet, Routes, Status};
        matches!(
            self,
            Ping | Status | Routes(..) | RouteGet(_) | Neighbors | Interfaces | Counters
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

async fn answer(request: Request, router: &Router) -> Result<Box<RawValue>, Refusal> {
    fn json(report: impl Serialize) -> Result<Box<RawValue>, Refusal> {
        serde_json::value::to_raw_value(&report).map_err(Refusal::failed)
    }
    match request {
        Request::Ping => json(router.ping().await?),
        Request::Status => json(gather::status(router).await?),
        Request::Routes(filter, after) => json(routes::page(router, &filter, after).await?),
        Request::RouteGet(destination) => json(router.kernel.route_get(destination).await?),
        Request::Neighbors => json(router.speaker.neighbors().await?),
        Request::Interfaces => json(gather::interfaces(router).await?),
        Request::Counters => json(gather::counters(router).await?),
        Request::Query(query) => json(router.speaker.query(query).await?),
        Request::Reload(source, confirm_within) => {
            json(router.reload(source, confirm_within).await?)
        }
        Request::Confirm => json(router.confirm().await?),
        Request::Drain(draining) => json(router.drain(draining).await?),
        Request::Save => json(router.speaker.save().await?),
    }
}
