//! The control process: it wires the kernel's mirror and the fast path to RIP, BFD and the status API.
//!
//! Each group of modules uses only those below it.

pub mod process;

mod metrics;
pub mod server;
mod sflow;

mod instance;

pub mod api;

pub mod configuration;

pub mod speaker;

mod bfd_thread;
pub mod kernel;

pub mod run_dir;
mod state_file;
mod throttle;
mod vrf;
