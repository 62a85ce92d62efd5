//! The dataplane process's socket, for ripwire's other processes and commands. Only its owner may use it.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use linux::log_level::Level;
use linux::rpc::Connection;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::{Deserialize, Serialize};

use crate::error::{Doing, Error};
use crate::{Settings, Status, TraceFilter, TraceMessage};

/// Attaching to a real card can take seconds.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Command(Command),
    /// Not under the name of release 0.1.0, whose dataplane would overlook a part of the filter.
    #[serde(rename = "Capture")]
    Trace(TraceFilter),
    LogLevel(Option<Level>),
}

/// What the main thread answers.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Status,
    Configure(Settings),
    FastPath { port: String, on: bool },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Status(Status),
    Refused(String),
    LogLevel(Level),
}

pub(crate) fn socket_path(run_dir: &Path) -> PathBuf {
    run_dir.join("dataplane.sock")
}

/// Nobody can connect between `bind` and `listen`, which is when the mode is set.
pub(crate) fn listen(path: &Path) -> io::Result<UnixListener> {
    let _may_not_exist = fs::remove_file(path);
    let socket = rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    rustix::net::listen(&socket, 64)?;
    Ok(socket.into())
}

/// Blocking calls to the dataplane process.
#[derive(Clone, Debug)]
pub struct Client {
    socket: PathBuf,
    timeout: Duration,
}

impl Client {
    pub fn new(run_dir: &Path) -> Self {
        Self {
            socket: socket_path(run_dir),
            timeout: TIMEOUT,
        }
    }

    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The main thread answers, unless it is changing the ports or workers, so this also shows that it has not hung.
    pub fn status(&self) -> Result<Status, Error> {
        match self.call(&Request::Command(Command::Status))?.0 {
            Reply::Status(status) => Ok(status),
            _ => Err(io::ErrorKind::InvalidData).doing("read the dataplane's status"),
        }
    }

    /// Returns once the ports and workers match. The two folders cannot change.
    pub fn configure(&self, settings: Settings) -> Result<(), Error> {
        self.call(&Request::Command(Command::Configure(settings)))
            .map(drop)
    }

    pub fn fast_path(&self, port: &str, on: bool) -> Result<(), Error> {
        self.call(&Request::Command(Command::FastPath {
            port: port.to_owned(),
            on,
        }))
        .map(drop)
    }

    /// Sets the level if one is given, and returns the one in force.
    pub fn log_level(&self, level: Option<Level>) -> Result<Level, Error> {
        match self.call(&Request::LogLevel(level))?.0 {
            Reply::LogLevel(level) => Ok(level),
            _ => Err(io::ErrorKind::InvalidData).doing("read the dataplane's log level"),
        }
    }

    /// Returns once tracing is on. It ends when the result is dropped.
    pub fn trace(&self, filter: TraceFilter) -> Result<Trace, Error> {
        let (_, connection) = self.call(&Request::Trace(filter))?;
        connection.wait_without_limit().doing("start a trace")?;
        Ok(Trace(connection))
    }

    fn call(&self, request: &Request) -> Result<(Reply, Connection), Error> {
        let mut connection = match Connection::connect(&self.socket, self.timeout) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
                ) =>
            {
                return Err(Error::NotRunning);
            }
            connected => connected.doing(format_args!("connect to {}", self.socket.display()))?,
        };
        let answer = connection.send(request).and_then(|()| connection.receive());
        // Every release knows the commands, and hangs up on a request that it does not know.
        if !matches!(request, Request::Command(_))
            && (answer.as_ref()).is_err_and(|it| it.kind() == io::ErrorKind::UnexpectedEof)
        {
            return Err(Error::NotUnderstood);
        }
        match answer.doing("get an answer from the dataplane process")? {
            Reply::Refused(cause) => Err(Error::Refused(cause)),
            reply => Ok((reply, connection)),
        }
    }
}

/// A running trace.
#[derive(Debug)]
pub struct Trace(Connection);

impl Trace {
    /// Waits for as long as it takes.
    pub fn next_message(&mut self) -> Result<TraceMessage, Error> {
        TraceMessage::receive(&mut self.0).doing("read the trace")
    }

    pub fn stopper(&self) -> Result<TraceStopper, Error> {
        (self.0.as_fd().try_clone_to_owned().map(TraceStopper)).doing("start a trace")
    }
}

/// Ends a trace from another thread.
#[derive(Debug)]
pub struct TraceStopper(OwnedFd);

impl TraceStopper {
    /// What has been captured still comes, and then [`TraceMessage::End`].
    pub fn stop(&self) {
        let _it_has_ended_already = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Write);
    }
}
