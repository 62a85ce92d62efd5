//! The control process: sockets, netlink, publishing and the status API.

mod fastpath;
mod guards;
pub mod kernel;
pub mod speaker;
