//! Whether the dataplane could start, found out without changing anything.

use std::path::Path;

use linux::netlink::{Link, Socket};
use rustix::thread::{CapabilitySet, capabilities};

use crate::error::{Doing, Error};
use crate::pins::Pins;
use crate::ports::{check_is_ours, is_pinned_here, wanted_ports};
use crate::{Settings, workers};

pub fn preflight(settings: &Settings) -> Result<(), Error> {
    check_capabilities()?;
    let pins = Pins::new(&settings.pin_dir);
    if pins.folder().exists() {
        pins.lock()?;
    }
    workers::check_cpus(&settings.cpus)?;

    let links = Socket::route()
        .and_then(|mut socket| socket.links())
        .doing("list the interfaces")?;
    wanted_ports(&settings.interfaces_among(&links), &links)
        .iter()
        // Another's program on a member of a bridge or bond only leaves that member to Linux.
        .filter_map(|port| port.link.filter(|_| port.is_named))
        .try_for_each(|link| check_is_ours(&pins, link))
}

/// Whether the XDP program on this link is that of the ripwire with this `pin_dir`.
pub fn is_attached(pin_dir: &Path, link: &Link) -> bool {
    is_pinned_here(&Pins::new(pin_dir), link)
}

fn check_capabilities() -> Result<(), Error> {
    let held = capabilities(None)
        .doing("read this process's capabilities")?
        .effective;
    // CAP_SYS_ADMIN includes the two that were split from it.
    let needed = [
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
        ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
        (
            "CAP_PERFMON",
            CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN,
        ),
    ];
    let missing: Vec<_> = needed
        .iter()
        .filter(|(_, any_of)| !held.intersects(*any_of))
        .map(|&(name, _)| name)
        .collect();
    if missing.is_empty() {
        Ok(())
    } else {
        Err(Error::MissingCapabilities(missing.join(", ")))
    }
}
