//! What one step of the firewall's way leaves for the next. A global function takes only a few numbers.

use forward::classifier::Key;
use forward::flow::Tracking;
use forward::layout::PortSettings;
use forward::{Ip, Transit};

use crate::maps::rw_scratch;

/// Only `transit` differs between the families.
#[repr(C)]
pub struct Scratch<V: Ip> {
    pub port_settings: PortSettings,
    pub port_slot: u32,
    /// Zero until the packet has been routed.
    pub egress_ifindex: u32,
    pub tracking: Tracking,
    pub key: Key,
    pub transit: Transit<V>,
}

impl<V: Ip> Scratch<V> {
    /// This CPU's own, and XDP programs do not interrupt each other.
    #[inline(always)]
    pub fn get() -> Option<*mut Self> {
        const { assert!(size_of::<Self>() <= size_of::<[u64; 32]>() && align_of::<Self>() <= 8) };
        rw_scratch.get_ptr_mut(0).map(<*mut _>::cast)
    }
}
