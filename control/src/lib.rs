//! The control process: sockets, netlink, publishing and the status API.

pub mod kernel;
pub mod speaker;
