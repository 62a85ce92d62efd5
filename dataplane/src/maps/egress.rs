//! `rw_egress`: the ports that take every redirect. The kernel reaches a device faster through such a map than by
//! its index, and the program's shortcut need not ask `rw_ports`.

use std::io::ErrorKind;

use aya::maps::DevMapHash;
use forward::layout::{Port, PortSettings, Redirects};

use super::{Maps, typed};
use crate::error::{Doing, Error, errno_from_aya};

fn takes_all(settings: PortSettings) -> bool {
    settings.takes_redirects == Redirects::All as u8
}

impl Maps {
    /// The one way to change which redirects a port takes. At no moment is a port in `rw_egress` that its entry rules out.
    pub(crate) fn change_port(
        &self,
        slot: u32,
        change: impl FnOnce(Port) -> Port,
    ) -> Result<(), Error> {
        let entry = &self.ports()[slot as usize];
        let old = entry.load();
        let new = change(old);
        let mut egress = typed::<DevMapHash<_>>(&self.egress).doing("open rw_egress")?;
        if takes_all(old.settings) && !takes_all(new.settings) {
            match egress.remove(old.settings.ifindex).map_err(errno_from_aya) {
                // The kernel takes out a device that goes.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed.doing("stop redirecting to a port")?,
            }
        }
        entry.store(new);
        if takes_all(new.settings) {
            let ifindex = new.settings.ifindex;
            let _the_program_then_asks_rw_ports = egress.insert(ifindex, ifindex, None, 0);
        }
        Ok(())
    }
}
