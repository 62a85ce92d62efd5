//! The control process: sockets, netlink, publishing and the status API.

pub mod api;
mod fastpath;
mod guards;
pub mod kernel;
mod liveness;
mod metrics;
pub mod process;
pub mod run_dir;
pub mod shell;
pub mod speaker;
