//! Which interfaces the fast path can serve.

use linux::netlink::Link;
use mirror::{Interface, State};

use crate::guards::Scope;

/// A configured interface that the fast path can serve.
pub struct Candidate<'a> {
    pub interface: &'a Interface,
    /// The device that its frames cross: itself, unless it is a VLAN.
    pub port: &'a Link,
}

impl<'a> Candidate<'a> {
    /// Gives `None` for all but Ethernet devices and their 802.1Q sub-interfaces.
    pub fn new(state: &'a State, interface: &'a Interface) -> Option<Self> {
        let port = match interface.link.vlan {
            None => &interface.link,
            Some(vlan) if i32::from(vlan.protocol) != libc::ETH_P_8021Q || vlan.id == 0 => {
                return None;
            }
            Some(vlan) => state.link(vlan.parent)?,
        };
        (port.ethernet && port.vlan.is_none()).then_some(Self { interface, port })
    }

    pub fn is_named_by(&self, scope: &Scope) -> bool {
        scope
            .device()
            .is_some_and(|device| device.is(&self.interface.link) || device.is(self.port))
    }
}
