//! ripwire, BIRD and FRR as interchangeable routers.

use std::fmt;
use std::fs;

use anyhow::{Context, Result};
use lab::{Daemon, Node, Peer, PeerConfig, Ripwire, Role};

use crate::harness::ripwire_binary;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Ripwire,
    Peer(Daemon),
}

/// How a router departs from its defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tuning {
    None,
    /// BFD at 50 ms × 3, which FRR 8's RIP cannot use.
    Bfd,
}

pub enum Running {
    Ripwire(Ripwire),
    Peer(Peer),
}

impl Contender {
    pub const ALL: [Self; 3] = [
        Self::Ripwire,
        Self::Peer(Daemon::Bird),
        Self::Peer(Daemon::Frr),
    ];

    /// Starts a router that speaks on `ports`, and announces its other networks and its static
    /// routes. It may return before the router is ready.
    pub fn launch(self, node: &Node, ports: &[&str], tuning: Tuning) -> Result<Running> {
        match self {
            Self::Ripwire => {
                let config = ripwire_config(ports, tuning);
                let mut router = Ripwire::new(node, ripwire_binary()?, &config)?;
                router.launch()?;
                Ok(Running::Ripwire(router))
            }
            Self::Peer(daemon) => {
                let mut config = PeerConfig::on(ports);
                config.frequent_updates = false;
                if tuning == Tuning::Bfd {
                    config = config.with_bird_bfd();
                }
                Peer::start(daemon, node, &config).map(Running::Peer)
            }
        }
    }
}

fn ripwire_config(ports: &[&str], tuning: Tuning) -> String {
    let mut config = "[rip]\nredistribute = ['connected', 'static']\n".to_owned();
    for port in ports {
        config += &format!(
            "[[interface]]\nname = {port:?}\nbfd = {}\n",
            tuning == Tuning::Bfd
        );
    }
    config
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ripwire => f.write_str("ripwire"),
            Self::Peer(daemon) => daemon.fmt(f),
        }
    }
}

impl Running {
    /// The most memory that its routing processes have had resident, in MB.
    pub fn peak_memory(&self) -> Result<f64> {
        let pids = match self {
            Self::Ripwire(router) => vec![router.pid(Role::Control)?],
            Self::Peer(peer) => peer.pids(),
        };
        let peak = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let value = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
            let kib = value.context("no VmHWM")?.trim_end_matches("kB").trim();
            Ok(kib.parse::<f64>()? * 1024.0 / 1e6)
        };
        pids.into_iter().map(peak).sum()
    }
}
