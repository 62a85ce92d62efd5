//! What becomes of the frames of a batch.

use forward::Reason;
use forward::layout::{PORT_SLOTS, port_slots};

pub const BATCH: usize = 64;

/// The number of the port that a frame leaves by, rewritten; or why it goes to Linux, untouched.
pub type Outcome = Result<u8, Reason>;

/// The ports that a worker can send on, each with a number of the worker's choosing.
#[derive(Clone, Debug)]
pub struct EgressPorts([(u32, u8); PORT_SLOTS as usize]);

impl Default for EgressPorts {
    fn default() -> Self {
        Self([(0, 0); PORT_SLOTS as usize])
    }
}

impl EgressPorts {
    /// `slot` is the port's in `rw_ports`, so the same probing finds it here.
    pub fn add(&mut self, slot: u32, ifindex: u32, egress: u8) {
        self.0[(slot % PORT_SLOTS) as usize] = (ifindex, egress);
    }

    #[inline(always)]
    pub(super) fn find(&self, ifindex: u32) -> Option<u8> {
        port_slots(ifindex)
            .map(|slot| self.0[slot as usize])
            .find(|&(found, _)| found == ifindex)
            .map(|(_, egress)| egress)
    }
}
