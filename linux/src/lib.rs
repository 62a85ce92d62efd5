//! Small safe wrappers round the Linux interfaces that several crates need.
pub mod ethtool;

pub mod netlink;
pub mod udp;
