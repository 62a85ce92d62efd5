//! The kernel's side of the control process.
//!
//! One thread keeps a `mirror` of the kernel's tables and passes each change on: to RIP
//! (`redistribute`), to the `installer` of RIP's routes, and to the fast path. RIP's routes reach
//! the fast path like anyone's, by way of the kernel.

mod aliases;
mod handle;
mod installer;
mod listing;
mod preference;
mod redistribute;
pub mod report;
mod service;
mod settings;
mod tables;
mod weights;

use std::{io, thread};

use tokio::sync::{mpsc, watch};

use crate::run_dir::RunDir;
pub use fastpath::{RouteMaps, Settings as FastPathSettings};
pub use handle::{Changes, Gateway, Handle, Redistributed, Target};
use linux::Waker;
pub use mirror::{Address, Interface, Protocol, TableId};
use service::Service;
pub use settings::Settings;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the kernel's tables: {0}")]
    Netlink(#[from] linux::netlink::Error),
    #[error("cannot follow the kernel: {0}")]
    System(#[from] io::Error),
    #[error("the kernel thread has ended")]
    Stopped,
}

/// Reads the links and addresses, and starts the thread that does all else.
pub fn spawn(settings: Settings) -> Result<Handle, Error> {
    let waker = Waker::new()?;
    let (commands, inbox) = mpsc::unbounded_channel();
    let (sharer, interfaces) = watch::channel(Vec::new());
    let handle = Handle {
        commands,
        waker: waker.clone(),
        interfaces,
        table: TableId::MAIN,
    };
    let (started, start) = std::sync::mpsc::channel();
    thread::Builder::new()
        .name("kernel".to_owned())
        .spawn(move || match Service::new(settings, waker, inbox, sharer) {
            Ok(service) => {
                let _ = started.send(Ok(()));
                service.run();
            }
            Err(error) => _ = started.send(Err(error)),
        })?;
    start.recv().map_err(|_| Error::Stopped)??;
    Ok(handle)
}

/// Every link with its addresses, read once. Needs no privilege.
pub fn read_interfaces() -> Result<Vec<Interface>, Error> {
    Ok(mirror::Mirror::open()?
        .state()
        .interfaces
        .values()
        .cloned()
        .collect())
}

/// What a router with these settings would leave to Linux. Changes nothing. Without
/// `CAP_NET_ADMIN` the answer says which parts of the kernel could not be read.
pub fn survey(settings: &Settings) -> Result<report::Survey, Error> {
    Ok(fastpath::survey(
        &settings.fast_path,
        mirror::Mirror::open()?.state(),
    )?)
}

/// Removes a router's routes from the tables that it has used. Returns how many there were.
pub fn remove_routes(settings: &Settings, run_dir: &RunDir) -> Result<usize, Error> {
    let mut used = run_dir.tables();
    used.extend([settings.table, tables::recorded_table(settings)]);
    Ok(installer::remove_routes(settings.protocol, &used)?)
}
