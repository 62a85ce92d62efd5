//! The BPF maps that the XDP program, the workers and the control process share.
//!
//! Each entry has one writer. Whatever must change together fits one aligned 8-byte word, so no reader sees half of it.

mod adjacency;
mod directory;
mod flow;
mod interface;
mod listing;
mod meter;
mod port;
mod queue;
mod shared;
mod snapshot;
mod stack;
mod state;
mod veth;

pub use adjacency::{
    Adjacency, AdjacencyId, HOST_SLOTS, LinkState, NEXT_HOP_SLOTS, Owner, host_slots,
};
pub use directory::{
    Circumstances, Directory, Listing, MAX_CELLS, MAX_MARK_TESTS, MarkClass, MarkTest,
};
pub use flow::{
    BUCKET_SLOTS, BUSY, Block, Bucket, Connection, FLOW_LEASE_NS, FlowHeader, FlowTable, Path,
    SAMPLES, Sample, Stamp, Summary, Transport, Window, flow_blocks,
};
pub use interface::{
    Filtering, Hashing, INTERFACE_SLOTS, Interface, InterfaceKey, MAX_INTERFACES, Policy,
    ReversePath, Station,
};
pub use listing::{LISTED_ROUTES, ListedRoute};
pub use meter::{Credit, MAX_CREDITS, METER_SLOTS, Meter, MeterKey, TALLY_ROWS, Tally, Volume};
pub use port::{PORT_SLOTS, Port, PortSettings, RedirectLimits, Redirects, XdpMode, port_slots};
pub use queue::{
    MAX_WORKER_PORTS, ONE_BUFFER, QUEUE_SLOTS, QUEUES_PER_PORT, Queue, SMALLEST_BUFFER, STALL_NS,
    Watch, Worker, queue_slot,
};
pub use shared::{Shared, Word};
pub use snapshot::{
    COPY, COPY_SLOTS, Header, Hop, HopKind, MAX_MULTIPATH, NO_COPY, PAGE, Page, SNAPSHOT_MAP_FLAGS,
    Snapshot,
};
pub use stack::{Exit, Role, STACK_SLOTS, StackEntry, StackKey, Target};
pub use state::{KernelOffsets, LEASE_NS, Observers, State};
pub use veth::VethFields;

/// Changes with any entry's layout or meaning. A binary that finds another version replaces the maps.
pub const VERSION: u64 = 5;

/// How many places a key may take in the open-addressed tables.
const PROBES: u32 = 8;

/// The places that a key may take, likeliest first. All are tried, so removing an entry moves no other.
/// `slots` is a power of two.
#[inline(always)]
fn probe(home: u32, slots: u32) -> impl Iterator<Item = u32> {
    (0..PROBES).map(move |step| home.wrapping_add(step) & (slots - 1))
}

/// Spreads a key's bits over the result (Fibonacci hashing, with a fold so that high bits count too).
#[inline(always)]
pub(crate) fn mix(key: u64) -> u32 {
    ((key ^ (key >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}

/// Text for bpftool's readers, padded with zeros. `cargo xtask ebpf` marks `i8` as a character.
pub type Text<const N: usize> = [i8; N];

/// Cut off where it does not fit.
pub fn text<const N: usize>(text: &str) -> Text<N> {
    let mut bytes = [0; N];
    for (place, byte) in bytes.iter_mut().zip(text.bytes()) {
        *place = byte.cast_signed();
    }
    bytes
}
