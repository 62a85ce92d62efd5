//! What the configuration says about the fast path.

use std::path::PathBuf;

use linux::names;
use mirror::State;

/// All but `pin_dir` may change while the router runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub pin_dir: PathBuf,
    /// The configured interfaces, by name or pattern.
    pub interfaces: Vec<String>,
    /// No pattern takes these.
    pub ignored_interfaces: Vec<String>,
    /// Obey nftables on the fast path, as far as its rules are understood.
    pub accelerate_firewall: bool,
    /// Keep the fast path although it skips firewall rules.
    pub bypass_firewall: bool,
    /// The same for NAT rules.
    pub bypass_nat: bool,
    pub route_maps: RouteMaps,
}

impl Settings {
    /// The configured interfaces, with each pattern replaced by the links that it takes.
    pub(crate) fn interfaces_in(&self, state: &State) -> Vec<String> {
        let present = state.interfaces.values().map(|it| &it.link.name);
        names::resolve_names(&self.interfaces, &self.ignored_interfaces, present)
    }
}

/// When to keep a copy of the routes in maps that bpftool shows by prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteMaps {
    Always,
    Never,
    /// For each family, while its table is small.
    Auto,
}
