//! Small safe wrappers round the Linux interfaces that several crates need.
pub mod ethtool;

pub mod iptables;
pub mod netlink;
pub mod rpc;
pub mod tcx;
pub mod udp;

/// The bytes of a field in one of the kernel's structures.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
