//! `ripwire detach`: undoes all that the dataplane process has left in the kernel.

use std::path::Path;

use linux::netlink::Socket;

use crate::error::{Doing, Error};
use crate::pins::{Mark, Pins, is_on_bpffs};
use crate::ports::release;

/// Takes the program off every port and removes the pins. Returns the ports' names.
pub fn detach(pin_dir: &Path) -> Result<Vec<String>, Error> {
    if !pin_dir
        .try_exists()
        .doing(format_args!("open {}", pin_dir.display()))?
        || !is_on_bpffs(pin_dir)
    {
        return Ok(Vec::new());
    }
    let pins = Pins::new(pin_dir);
    let lock = pins.lock()?;
    let links = Socket::route()
        .and_then(|mut socket| socket.links())
        .doing("list the interfaces")?;
    let mut names = Vec::new();
    for ifindex in pins.ports() {
        let link = links.iter().find(|link| link.index == ifindex);
        if release(&pins, ifindex, link)? {
            names.push(link.map_or_else(|| format!("#{ifindex}"), |link| link.name.clone()));
        }
        pins.set(ifindex, Mark::Off, false)?;
    }
    pins.remove_folder(lock)?;
    Ok(names)
}
