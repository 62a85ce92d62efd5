//! Whose XDP program is on a port, when the pins that would tell are out of sight.
//!
//! `ip netns exec` mounts a new /sys for each command, and only root may open a pin.

use anyhow::{Context, Result};
use control::api::report::Status;
use control::kernel;
use control::run_dir::Role;

use super::{Check, Finding};
use crate::daemon::privileges;
use config::Settings;

const CHECK: Check = Check("program");

/// Takes back the findings that blame the running router's own program.
pub fn without_own_program(
    findings: Vec<Finding>,
    settings: &Settings,
    running: Option<&Status>,
) -> Result<Vec<Finding>> {
    let dataplane = (running.and_then(|status| status.dataplane.clone())).or_else(|| {
        dataplane::Client::new(settings.run_dir.path())
            .status()
            .ok()
    });
    let own = dataplane.map(|status| status.program_id);
    let cannot_tell = own.is_none() && !privileges::missing(Role::Supervisor).is_empty();
    let present = kernel::read_interfaces().context("cannot list the interfaces")?;
    let judge = |found: Finding| {
        let mut links = present.iter().map(|it| &it.link);
        let link = links.find(|link| found.interface.as_ref() == Some(&link.name));
        match link
            .and_then(|link| link.xdp_program)
            .filter(|_| found.check == CHECK.0)
        {
            Some(program) if Some(program) == own => None,
            Some(_) if cannot_tell => Some(Finding {
                interface: found.interface,
                ..CHECK.warning(
                    "an XDP program is attached, and this user cannot tell whose",
                    "sudo ripwire doctor",
                )
            }),
            _ => Some(found),
        }
    };
    Ok(findings.into_iter().filter_map(judge).collect())
}
