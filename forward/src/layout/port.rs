//! `rw_ports`: the devices that the program is attached to. Written by the dataplane process.

use bytemuck::{Pod, Zeroable};

use super::Text;
use super::shared::words;
use crate::Reason;

pub const PORT_SLOTS: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Port {
    pub settings: PortSettings,
    pub name: Text<16>,
}

words!(Port {
    SETTINGS: PortSettings = settings,
});

/// The flags are 0 or 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct PortSettings {
    /// Zero in a free slot.
    pub ifindex: u32,
    /// An [`XdpMode`].
    pub mode: u8,
    pub takes_redirects: u8,
    /// Frames can come from this machine's own stacks, with their checksums unfinished.
    pub offloaded_checksums: u8,
    /// Queues below this number have a worker.
    pub worker_queues: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum XdpMode {
    /// The port is Linux's in both directions. It keeps its slot for the sake of its counters.
    Detached,
    Generic,
    Native,
}

impl PortSettings {
    /// Whether the program can redirect from this port to `egress`. From generic mode it reaches any device.
    #[inline(always)]
    pub fn can_redirect_to(self, egress: Self) -> Result<(), Reason> {
        if egress.takes_redirects != 0 {
            Ok(())
        } else if egress.mode == XdpMode::Detached as u8 {
            Err(Reason::EgressNotServed)
        } else if self.mode == XdpMode::Generic as u8 {
            Ok(())
        } else {
            Err(Reason::EgressTakesNoRedirect)
        }
    }
}

/// The slots where a port may stand. Interface indices are handed out in a row, so they need no hash.
#[inline(always)]
pub fn port_slots(ifindex: u32) -> impl Iterator<Item = u32> {
    super::probe(ifindex, PORT_SLOTS)
}
