//! Removing all that a router has put into the kernel and the run directory.

use anyhow::{Context, Result};
use serde::Serialize;
use tracing::warn;

use super::{folders, loan};
use config::Settings;

#[derive(Default, Serialize)]
pub struct Removed {
    /// Those that the XDP program was taken off.
    pub ports: Vec<String>,
    pub routes: usize,
}

/// For when no process is running. A control process that exits in good order leaves no routes,
/// but a killed one does.
pub fn remove_all(settings: &Settings) -> Result<Removed> {
    let pin_dir = &settings.dataplane.pin_dir;
    for folder in [pin_dir, settings.run_dir.path()] {
        if let Err(cause) = loan::give_back(folder) {
            let folder = folder.display();
            warn!("cannot give {folder} its group and mode back: {cause}");
        }
    }
    // The pins go first: Linux then forwards, by a table that is still whole.
    let ports = (folders::remove_planted(pin_dir).map_err(anyhow::Error::from))
        .and_then(|()| Ok(dataplane::detach(pin_dir)?))
        .context("cannot detach the fast path");
    let routes = control::kernel::remove_routes(&settings.kernel, &settings.run_dir)
        .context("cannot remove the routes");
    let removed = Removed {
        ports: ports?,
        routes: routes?,
    };
    settings.run_dir.remove();
    Ok(removed)
}
