//! The dataplane's share of the configuration.

use std::path::PathBuf;

use linux::names;
use linux::netlink::Link;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    /// `Afxdp` when zero-copy is safe on every port, else `Xdp`.
    #[default]
    Auto,
    Afxdp,
    Xdp,
}

impl Engine {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Afxdp => "afxdp",
            Self::Xdp => "xdp",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub run_dir: PathBuf,
    pub pin_dir: PathBuf,
    pub engine: Engine,
    /// One worker for each, at most. Empty chooses CPUs near the cards.
    pub cpus: Vec<usize>,
    pub busy_poll: bool,
    /// Before Linux 6.3 nothing tells whether a veth's peer takes redirected frames. This says that all do.
    pub trust_veth_peers: bool,
    /// Some cards always strip VLAN tags before XDP sees the frame. This says that their links carry none.
    #[serde(default)]
    pub trust_untagged_links: bool,
    #[serde(default)]
    pub accelerate_firewall: bool,
    /// Names and patterns. A VLAN here stands for the port under it.
    pub interfaces: Vec<String>,
    /// No pattern takes these.
    #[serde(default)]
    pub ignored_interfaces: Vec<String>,
}

impl Settings {
    /// The configured interfaces, with each pattern replaced by the links that it takes.
    pub fn interfaces_among(&self, links: &[Link]) -> Vec<String> {
        let present = links.iter().map(|link| &link.name);
        names::resolve_names(&self.interfaces, &self.ignored_interfaces, present)
    }
}
