//! Events at which the kernel drops routes without a message about them.

use std::net::IpAddr;

use crate::route::Route;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// A link went down, or lost its last address.
    Link(u32),
    /// An address went that routes may prefer as their source.
    Source(IpAddr),
    /// A nexthop object went.
    Object(u32),
}

impl Loss {
    pub fn may_take(self, route: &Route) -> bool {
        match self {
            Self::Link(ifindex) => route.next_hops.iter().any(|hop| hop.ifindex == ifindex),
            Self::Source(address) => route.preferred_source == Some(address),
            Self::Object(id) => route.object == Some(id),
        }
    }
}
