//! `rw_routes_v4` and `rw_routes_v6`: the routes by prefix, for bpftool. No packet reads them.

use bytemuck::{Pod, Zeroable};

use super::Text;

/// The kernel allocates an entry only when it is written.
pub const LISTED_ROUTES: u32 = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ListedRoute {
    /// `gateway`, `connected`, `multipath`, `blackhole`, or the reason that the prefix goes to Linux.
    pub action: Text<28>,
    /// Of the first next hop, like `gateway`.
    pub interface: Text<16>,
    pub gateway: Text<48>,
    pub next_hops: u32,
    /// The route's own, or 0.
    pub mtu: u32,
}
