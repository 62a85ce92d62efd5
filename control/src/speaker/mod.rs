//! RIP on the wire: sockets, timers and saved state round the `rip` crate's state machine.
//!
//! Each VRF has a task that owns its [`rip::Router`]. Each turn it feeds in one input (datagrams, a change in the
//! kernel, a timer or a command), carries out what the router then asks for, and yields. Every
//! step is bounded, so a large table delays neither the status API nor a triggered update.

mod bfd_client;
mod dead_ends;
mod describe;
mod handle;
mod imports;
mod inspect;
mod narrator;
mod obstacles;
mod query;
pub mod report;
mod saver;
mod sequence_file;
mod sockets;
mod task;
mod translate;
mod vrfs;

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::SystemTime;

use linux::clock::uptime;
use linux::names::{self, Listed};
use linux::netlink::Link;
use mirror::TableId;

pub use handle::Handle;
pub use query::query_alone;

use crate::kernel;
use crate::vrf::{self, NoSuchVrf, Vrf};

/// Everything that the speaker takes from the configuration file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// Cannot change while the speaker runs.
    pub run_dir: PathBuf,
    /// An interface's name may be a pattern.
    pub rip: rip::Config,
    /// What holds in place of `rip` in some VRFs, by their names. Their `interfaces` are empty.
    pub vrfs: BTreeMap<String, rip::Config>,
    /// No pattern takes these.
    pub ignored_interfaces: Vec<String>,
}

impl Settings {
    /// The configured interfaces, with each pattern replaced by the links that it takes.
    pub fn listed(&self, links: &[kernel::Interface]) -> Vec<Listed> {
        let entries = self.rip.interfaces.iter().map(|it| &it.name);
        let present = links.iter().map(|it| &it.link.name);
        names::resolve(entries, &self.ignored_interfaces, present)
    }

    /// The settings of a listed interface, under its own name.
    pub fn config_of(&self, listed: Listed) -> rip::InterfaceConfig {
        rip::InterfaceConfig {
            name: listed.name,
            ..self.rip.interfaces[listed.entry].clone()
        }
    }

    /// Tells whether one of these links is configured.
    fn lister(&self, links: &[kernel::Interface]) -> impl Fn(&Link) -> bool + use<> {
        let listed = self.listed(links);
        move |link| listed.iter().any(|it| it.name == link.name)
    }

    /// What another VRF inherits from the default one, where addresses mean something else.
    pub fn for_other_vrfs(&self) -> rip::Config {
        rip::Config {
            routes: Vec::new(),
            allow_queries_from: Vec::new(),
            interfaces: Vec::new(),
            ..self.rip.clone()
        }
    }

    /// A VRF's settings, apart from its interfaces.
    pub fn rip_in(&self, vrf: Option<&str>) -> rip::Config {
        match vrf.map(|name| self.vrfs.get(name)) {
            None => self.rip.clone(),
            Some(None) => self.for_other_vrfs(),
            Some(Some(own)) => own.clone(),
        }
    }

    /// What holds in one table's VRF. An interface that is missing counts as the default VRF's.
    fn in_vrf(&self, table: TableId, links: &[kernel::Interface]) -> Self {
        let mut rip = self.rip_in(Vrf::with_table(table, links).map(|it| it.name).as_deref());
        let listed = self.listed(links).into_iter();
        rip.interfaces = listed.map(|it| self.config_of(it)).collect();
        rip.interfaces.retain(|config| {
            let found = links.iter().find(|it| it.link.name == config.name);
            found.map_or(TableId::MAIN, |it| vrf::table_of(&it.link)) == table
        });
        Self {
            run_dir: self.run_dir.clone(),
            rip,
            vrfs: BTreeMap::new(),
            ignored_interfaces: Vec::new(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the RIP speaker has stopped")]
    Stopped,
    #[error(
        "no answer from {0}: it may be down, want another key, or answer only its own neighbours"
    )]
    NoAnswer(IpAddr),
    #[error("the answer from {0} was refused: {1}")]
    BadAnswer(IpAddr, rip::Reason),
    #[error("the answer from {0} does not end")]
    EndlessAnswer(IpAddr),
    #[error("cannot ask {0}: {1}")]
    CannotAsk(IpAddr, io::Error),
    #[error("cannot ask {0} about {1}, which is of the other address family")]
    OtherFamily(IpAddr, ipnet::IpNet),
    #[error("there is no interface named {0:?}")]
    NoSuchInterface(String),
    #[error("{0} could be on several links: name the interface")]
    WhichInterface(IpAddr),
    #[error("RIP has no interface in that VRF")]
    NotInVrf,
    #[error("{0} traces of RIP are running already")]
    TooManyTraces(usize),
    #[error("{0}")]
    Unsaved(String),
    #[error(transparent)]
    NoSuchVrf(#[from] NoSuchVrf),
    #[error(transparent)]
    Kernel(#[from] kernel::Error),
}

/// Starts the speaker on the current runtime, from the state that a predecessor saved, if any.
/// If it cannot start, the cause is logged and the handle finds it stopped.
pub fn spawn(settings: Settings, kernel: kernel::Handle) -> Handle {
    let (handle, orders, directory) = Handle::new(kernel.interfaces());
    match vrfs::Vrfs::new(settings, kernel, directory) {
        Ok(vrfs) => drop(tokio::spawn(vrfs.run(orders))),
        Err(error) => tracing::error!("cannot start the BFD thread: {error}"),
    }
    handle
}

fn now() -> rip::Now {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    rip::Now {
        uptime: uptime(),
        unix_time: since_1970.as_secs(),
    }
}
