//! What the configuration says about the kernel and the fast path.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ipnet::IpNet;
use mirror::{Protocol, TableId};

/// The settings of the kernel thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub fast_path: fastpath::Settings,
    pub run_dir: PathBuf,
    /// RIP's table for the links that are in no VRF.
    pub table: TableId,
    /// Marks the routes that ripwire installs. Every route so marked counts as its own.
    pub protocol: Protocol,
    /// The kernel metric of those routes, if one is stated. At least 1, since IPv6 turns 0 into 1024.
    pub metric: Option<u32>,
    /// Among several next hops, of each of the fast path's `interfaces`.
    pub weights: Vec<u16>,
    /// The protocols whose routes are offered to RIP.
    pub redistribute: Vec<Protocol>,
    /// Which routes of those protocols are.
    pub filters: Vec<(Protocol, rip::Filter)>,
    /// The prefixes whose routes decide whether others are announced.
    pub watched: Vec<IpNet>,
    /// The prefixes that RIP may announce whatever the kernel holds: `routes` and `summaries`.
    pub originated: Vec<IpNet>,
    /// What holds in place of all this in the tables of some VRFs, by their names.
    pub vrfs: BTreeMap<String, Self>,
}

impl Settings {
    pub fn in_vrf(&self, name: Option<&str>) -> &Self {
        name.and_then(|name| self.vrfs.get(name)).unwrap_or(self)
    }
}
