//! Small safe wrappers round the Linux interfaces that several crates need.

pub mod clock;
pub mod conntrack;
pub mod ethtool;
mod family;
pub mod heap;
pub mod held;
pub mod iptables;
pub mod log_level;
pub mod names;
pub mod netlink;
pub mod rpc;
pub mod shell;
pub mod stack;
pub mod sysctl;
pub mod tcx;
pub mod udp;
mod waker;

pub use family::{Family, PerFamily};
pub use waker::Waker;

/// The bytes of a field in one of the kernel's structures.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
