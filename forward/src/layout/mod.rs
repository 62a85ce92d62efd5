//! The BPF maps that the XDP program, the workers and the control process share.
//!
//! Each entry has one writer. Whatever must change together fits one aligned 8-byte word, so no reader sees half of it.

mod adjacency;
mod interface;
mod listing;
mod port;
mod queue;
mod shared;
mod snapshot;
mod state;

pub use adjacency::{
    Adjacency, AdjacencyId, HOST_SLOTS, LinkState, NEXT_HOP_SLOTS, Owner, host_slots,
};
pub use interface::{INTERFACE_SLOTS, Interface, InterfaceKey, Policy, ReversePath, Station};
pub use listing::{LISTED_ROUTES, ListedRoute};
pub use port::{PORT_SLOTS, Port, PortSettings, XdpMode, port_slots};
pub use queue::{MAX_WORKER_FRAME, QUEUE_SLOTS, QUEUES_PER_PORT, Queue, Watch, queue_slot};
pub use shared::{Shared, Word};
pub use snapshot::{Header, Hop, HopKind, MAX_MULTIPATH, Page, SNAPSHOT_MAP_FLAGS, Snapshot};
pub use state::{LEASE_NS, State};

/// Changes with any entry's layout or meaning. A binary that finds another version replaces the maps.
pub const VERSION: u64 = 1;

/// How many places a key may take in the open-addressed tables.
const PROBES: u32 = 8;

/// The places that a key may take, likeliest first. All are tried, so removing an entry moves no other.
#[inline(always)]
fn probe(home: u32, slots: u32) -> impl Iterator<Item = u32> {
    (0..PROBES).map(move |step| home.wrapping_add(step) % slots)
}

/// Spreads a key's bits over the result (Fibonacci hashing, with a fold so that high bits count too).
#[inline(always)]
pub(crate) fn mix(key: u64) -> u32 {
    ((key ^ (key >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}

/// An interface's name as the maps hold it, for bpftool's readers.
pub fn name_bytes(name: &str) -> [u8; 16] {
    let mut bytes = [0; 16];
    for (place, byte) in bytes.iter_mut().zip(name.bytes()) {
        *place = byte;
    }
    bytes
}
