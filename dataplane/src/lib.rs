//! The dataplane process, and the handles through which other processes reach what it pins.
//!
//! The process loads the XDP program, keeps it attached to the configured ports (`ports`) and runs the AF_XDP workers
//! (`workers`). It knows nothing of routes: the control process writes those into the maps, through [`Maps`].

mod api;
mod btf;
mod detach;
pub mod drivers;
mod error;
mod maps;
mod pins;
mod ports;
mod preflight;
mod process;
mod program;
mod redirect_errors;
mod settings;
mod status;
mod status_cache;
mod store;
#[allow(unsafe_code)]
mod sys;
mod threads;
mod trace;
mod tracer;
mod workers;
#[allow(unsafe_code)]
pub mod xsk;

pub use api::{Client, Trace, TraceStopper};
pub use detach::detach;
pub use error::Error;
pub use maps::{
    ClassifierContents, Credits, DirectoryContents, MappedFlows, MappedSnapshot, Maps, Meters,
    PortCounters, Samples, SnapshotContents, Staged,
};
pub use pins::{bpffs_to_mount, mount_bpffs};
pub use ports::{Abilities, PEER_OFFLOADS, Prober, ZeroCopy, cpu_numbers, why_unsupported};
pub use preflight::{is_attached, preflight};
pub use process::run;
pub use program::{PeerReader, TrialLoad};
pub use settings::{Engine, Settings};
pub use status::{Attachment, PortStatus, Status, WorkerStatus};
pub use store::SocketStore;
pub use sys::Sparse;
pub use trace::{Seen, TraceEvent, TraceFilter, TraceMessage, TraceProtocol};
pub use workers::{batch, predict_mode, stand_in};
