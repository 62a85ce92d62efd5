//! Other RIP routers, BIRD and FRR, behind one interface.
//!
//! A peer announces its node's connected networks and the routes that are added to its kernel,
//! and installs what it learns there.

mod bird;
mod frr;

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::{Node, Pid, Process, wait_for};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    Bird,
    Frr,
}

impl Daemon {
    pub const ALL: [Self; 2] = [Self::Bird, Self::Frr];

    /// The path of its main program, which is there if it is installed.
    pub fn program(self) -> &'static Path {
        Path::new(match self {
            Self::Bird => bird::PROGRAM,
            Self::Frr => frr::PROGRAM,
        })
    }
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bird => "BIRD",
            Self::Frr => "FRR",
        })
    }
}

/// What a peer does. The texts are in the daemon's own configuration language.
#[derive(Clone, Debug, Default)]
pub struct PeerConfig {
    /// The interfaces that speak RIPv2 and RIPng. With none, the peer runs no RIP.
    pub interfaces: Vec<String>,
    /// Sends updates as often as the daemon can: every second for BIRD, every 5 s for FRR's RIPv2.
    pub frequent_updates: bool,
    /// BIRD only listens: `export none`.
    pub announces_nothing: bool,
    /// For each interface, in RIPv2 and in RIPng.
    pub rip_interface: String,
    pub ripng_interface: String,
    /// For the RIPv2 protocol as a whole.
    pub rip: String,
    /// For the top of the file, such as FRR's key chains.
    pub preamble: String,
    /// BIRD's `protocol bfd` block, or the file of FRR's bfdd.
    pub bfd: Option<String>,
}

impl PeerConfig {
    /// Frequent updates on these interfaces, and all else as the daemon comes.
    pub fn on(interfaces: &[&str]) -> Self {
        Self {
            interfaces: interfaces.iter().map(|&name| name.to_owned()).collect(),
            frequent_updates: true,
            ..Self::default()
        }
    }

    /// Has BIRD watch its RIP neighbours by BFD, at 50 ms × 3.
    pub fn with_bird_bfd(mut self) -> Self {
        self.rip_interface += "bfd;";
        self.ripng_interface += "bfd;";
        self.bfd =
            Some(r#"protocol bfd { interface "*" { interval 50 ms; multiplier 3; }; }"#.into());
        self
    }
}

/// A reachable route that a peer has learned by RIP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerRoute {
    /// With the peer's own cost added.
    pub metric: u8,
    pub tag: u16,
    pub next_hop: IpAddr,
}

/// A running BIRD or FRR. Dropping it kills it, as a crash would.
pub struct Peer {
    daemon: Daemon,
    node: Node,
    dir: PathBuf,
    processes: Vec<Process>,
}

impl Peer {
    /// Starts the daemon and waits until it takes commands.
    pub fn start(daemon: Daemon, node: &Node, config: &PeerConfig) -> Result<Self> {
        let dir = node.lab().new_dir("peer")?;
        let processes = match daemon {
            Daemon::Bird => bird::start(node, &dir, config),
            Daemon::Frr => frr::start(node, &dir, config),
        };
        Ok(Self {
            processes: processes
                .with_context(|| format!("cannot start {daemon} in {}", node.name()))?,
            node: node.clone(),
            daemon,
            dir,
        })
    }

    /// Runs commands, one a line, in `birdc` or `vtysh`.
    pub fn command(&self, lines: &str) -> Result<String> {
        match self.daemon {
            Daemon::Bird => bird::command(&self.dir, lines),
            Daemon::Frr => frr::command(&self.dir, lines),
        }
    }

    /// The best route to each prefix, in both families.
    pub fn routes(&self) -> Result<BTreeMap<IpNet, PeerRoute>> {
        match self.daemon {
            Daemon::Bird => bird::routes(&self.dir),
            Daemon::Frr => frr::routes(&self.dir),
        }
    }

    pub fn route(&self, prefix: impl fmt::Display) -> Result<Option<PeerRoute>> {
        Ok(self.routes()?.remove(&prefix.to_string().parse()?))
    }

    pub fn wait_for_route(&self, prefix: impl fmt::Display) -> Result<PeerRoute> {
        let what = format!("{} in {} learns {prefix}", self.daemon, self.node.name());
        wait_for(&what, || self.route(&prefix))
    }

    pub fn wait_for_withdrawal(&self, prefix: impl fmt::Display) -> Result<()> {
        let what = format!("{} in {} drops {prefix}", self.daemon, self.node.name());
        wait_for(&what, || Ok(self.route(&prefix)?.is_none().then_some(())))
    }

    /// Ends the daemon in good order.
    pub fn stop(mut self) -> Result<()> {
        for process in self.processes.iter_mut().rev() {
            process.stop()?;
        }
        Ok(())
    }

    pub fn log(&self) -> String {
        self.processes.iter().map(Process::log).collect()
    }

    pub fn pids(&self) -> Vec<Pid> {
        self.processes.iter().map(Process::pid).collect()
    }

    pub fn node(&self) -> &Node {
        &self.node
    }
}

/// Waits until `ready` succeeds, and fails at once, with the log, if the process ends instead.
fn wait_until_ready(process: &mut Process, ready: impl Fn() -> Result<String>) -> Result<()> {
    let ended = wait_for("it takes commands", || match process.exit_status()? {
        Some(status) => Ok(Some(Some(status))),
        None => ready().map(|_| Some(None)),
    })?;
    match ended {
        Some(status) => anyhow::bail!("it ended with {status}\n{}", process.log()),
        None => Ok(()),
    }
}
