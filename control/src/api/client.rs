//! The commands' end of the control socket. It blocks.

use std::io::{self, BufRead, BufReader, Write};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use linux::log_level::Level;
use rip::{Announced, FilterKind, Page};
use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::report::{Counters, Interface, Reloaded, RouteFilter, RoutePage, Status};
use super::{Refusal, Request, UNKNOWN_REQUEST};
use crate::configuration::{Listing, Source};
use crate::kernel::report::{FlowFilter, FlowList};
use crate::kernel::report::{Lookup, RouteQuery};
use crate::run_dir::{Role, RunDir};
use crate::speaker::report::{FilteredPage, Neighbor, QueriedRoute, Query, Selection, Traced};

const PING_PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
/// Attaching to a card can reset it, and a router may send a large table slowly.
const LONG_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("ripwire's control process is not running: nothing listens on {}", .0.display())]
    NotRunning(PathBuf),
    #[error("{} is closed to this user; run this as root, or see `group` under [control]", .0.display())]
    Closed(PathBuf),
    #[error("the control process does not answer")]
    Silent,
    #[error("the control process hung up without an answer")]
    HungUp,
    #[error("cannot understand the control process ({0}); after an upgrade, run `ripwire restart`")]
    Garbled(serde_json::Error),
    #[error("cannot talk to the control process: {0}")]
    Io(io::Error),
    #[error(transparent)]
    Refused(Refusal),
}

type Lines = BufReader<Socket>;

/// A running trace of RIP's packets.
pub struct RipTrace(Lines);

impl RipTrace {
    /// Waits for the next packet that matches.
    pub fn next_packet(&mut self) -> Result<Traced, Error> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).map_err(Error::Io)?;
        match line.ends_with(b"\n") {
            true => serde_json::from_slice(&line).map_err(Error::Garbled),
            false => Err(Error::HungUp),
        }
    }
}

pub struct Client {
    socket: PathBuf,
}

impl Client {
    pub fn new(run_dir: &RunDir) -> Self {
        Self {
            socket: run_dir.socket(Role::Control),
        }
    }

    /// Succeeds while the process is at work, and tells whether a snapshot is live.
    pub fn ping(&self) -> Result<bool, Error> {
        self.call(&Request::Ping, PING_PATIENCE)
    }

    pub fn status(&self) -> Result<Status, Error> {
        self.call(&Request::Status, PATIENCE)
    }

    /// The first page, or the one that an earlier page named as `next`.
    pub fn routes(&self, filter: &RouteFilter, page: Option<IpNet>) -> Result<RoutePage, Error> {
        self.call(&Request::Routes(filter.clone(), page), PATIENCE)
    }

    /// `None` while no snapshot is live.
    pub fn route_get(&self, query: RouteQuery) -> Result<Option<Lookup>, Error> {
        // Every version knows the plain question.
        let request = match query == RouteQuery::to(query.destination) {
            true => Request::RouteGet(query.destination),
            false => Request::RouteGetFor(query),
        };
        self.call(&request, PATIENCE)
    }

    pub fn flows(&self, filter: FlowFilter) -> Result<FlowList, Error> {
        self.call(&Request::Flows(filter), PATIENCE)
    }

    /// The rule of the firewall that drops a packet, or keeps it in Linux.
    pub fn rule_for(&self, packet: crate::kernel::report::Packet) -> Result<Option<String>, Error> {
        self.call(&Request::RuleFor(packet), PATIENCE)
    }

    pub fn neighbors(&self) -> Result<Vec<Neighbor>, Error> {
        self.call(&Request::Neighbors, PATIENCE)
    }

    pub fn interfaces(&self) -> Result<Vec<Interface>, Error> {
        self.call(&Request::Interfaces, PATIENCE)
    }

    /// Since they were last cleared.
    pub fn counters(&self) -> Result<Counters, Error> {
        self.call(&Request::Counters, PATIENCE)
    }

    /// The counters, as if they had never been cleared.
    pub fn totals(&self) -> Result<Counters, Error> {
        match self.call(&Request::Totals, PATIENCE) {
            // That version cannot clear them.
            Err(Error::Refused(Refusal::Failed(cause))) if cause == UNKNOWN_REQUEST => {
                self.counters()
            }
            totals => totals,
        }
    }

    pub fn announced(
        &self,
        selection: &Selection,
        page: Option<IpNet>,
    ) -> Result<Page<Announced>, Error> {
        self.call(&Request::Announced(selection.clone(), page), PATIENCE)
    }

    pub fn filtered(
        &self,
        selection: &Selection,
        kind: Option<FilterKind>,
        page: Option<IpNet>,
    ) -> Result<FilteredPage, Error> {
        self.call(&Request::Filtered(selection.clone(), kind, page), PATIENCE)
    }

    /// Returns how many prefixes lost an offer.
    pub fn clear_routes(&self, selection: Selection) -> Result<usize, Error> {
        self.call(&Request::ClearRoutes(selection), LONG_PATIENCE)
    }

    pub fn clear_neighbors(&self, selection: Selection) -> Result<usize, Error> {
        self.call(&Request::ClearNeighbors(selection), PATIENCE)
    }

    /// Returns the names of the ports and interfaces that were cleared.
    pub fn clear_counters(&self, only: Option<String>) -> Result<Vec<String>, Error> {
        self.call(&Request::ClearCounters(only), PATIENCE)
    }

    /// Returns once tracing is on. It ends when the result is dropped.
    pub fn trace_rip(&self, selection: Selection) -> Result<RipTrace, Error> {
        let ((), lines) = self.open(&Request::TraceRip(selection), PATIENCE)?;
        lines.get_ref().set_read_timeout(None).map_err(Error::Io)?;
        Ok(RipTrace(lines))
    }

    pub fn query(&self, query: Query) -> Result<Vec<QueriedRoute>, Error> {
        self.call(&Request::Query(query), LONG_PATIENCE)
    }

    pub fn reload(
        &self,
        source: Source,
        confirm_within: Option<Duration>,
    ) -> Result<Reloaded, Error> {
        self.call(&Request::Reload(source, confirm_within), LONG_PATIENCE)
    }

    /// What [`Self::reload`] would report. Nothing changes.
    pub fn rehearse_reload(&self, source: Source) -> Result<Reloaded, Error> {
        self.call(&Request::RehearseReload(source), LONG_PATIENCE)
    }

    /// The one in force.
    pub fn configuration(&self) -> Result<Listing, Error> {
        self.call(&Request::Configuration, PATIENCE)
    }

    pub fn confirm(&self) -> Result<(), Error> {
        self.call(&Request::Confirm, PATIENCE)
    }

    pub fn drain(&self, draining: bool) -> Result<(), Error> {
        self.call(&Request::Drain(draining), PATIENCE)
    }

    /// Sets the level if one is given, and returns the one in force.
    pub fn log_level(&self, level: Option<Level>) -> Result<Level, Error> {
        self.call(&Request::LogLevel(level), PATIENCE)
    }

    /// Has the state saved for a successor. `false` from a version that cannot be asked to.
    pub fn save(&self) -> Result<bool, Error> {
        match self.call::<()>(&Request::Save, PATIENCE) {
            Err(Error::Refused(Refusal::Failed(cause))) if cause == UNKNOWN_REQUEST => Ok(false),
            saved => saved.map(|()| true),
        }
    }

    fn call<T: DeserializeOwned>(&self, request: &Request, patience: Duration) -> Result<T, Error> {
        Ok(self.open(request, patience)?.0)
    }

    /// Returns the answer, and the connection for whatever follows it.
    fn open<T: DeserializeOwned>(
        &self,
        request: &Request,
        patience: Duration,
    ) -> Result<(T, Lines), Error> {
        use io::ErrorKind as Kind;
        let (line, lines) =
            self.exchange(request, patience)
                .map_err(|cause| match cause.kind() {
                    Kind::NotFound | Kind::ConnectionRefused => {
                        Error::NotRunning(self.socket.clone())
                    }
                    Kind::PermissionDenied => Error::Closed(self.socket.clone()),
                    Kind::WouldBlock | Kind::TimedOut => Error::Silent,
                    Kind::BrokenPipe | Kind::ConnectionReset => Error::HungUp,
                    _ => Error::Io(cause),
                })?;
        if !line.ends_with(b"\n") {
            return Err(Error::HungUp);
        }
        let answer: Result<T, Refusal> = serde_json::from_slice(&line).map_err(Error::Garbled)?;
        Ok((answer.map_err(Error::Refused)?, lines))
    }

    fn exchange(&self, request: &Request, patience: Duration) -> io::Result<(Vec<u8>, Lines)> {
        let mut socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // Set first, since connecting blocks too once a stopped process's backlog is full.
        socket.set_write_timeout(Some(patience))?;
        socket.set_read_timeout(Some(patience))?;
        let found = linux::rpc::find_socket(&self.socket)?;
        socket.connect(&SockAddr::unix(linux::held::path_of(&found))?)?;
        let mut line = serde_json::to_vec(request)?;
        line.push(b'\n');
        socket.write_all(&line)?;
        line.clear();
        let mut lines = BufReader::new(socket);
        lines.read_until(b'\n', &mut line)?;
        Ok((line, lines))
    }
}
