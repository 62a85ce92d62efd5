//! Makes hosts and routers of bare namespaces.

use anyhow::{Context, Result};

use crate::{Lab, Node};

/// A new namespace copies some of these from the machine, and the rest make IPv6 start at once.
const SYSCTLS: [(&str, &str); 5] = [
    ("ipv4/conf/*/rp_filter", "0"),
    ("ipv6/conf/*/disable_ipv6", "0"),
    ("ipv6/conf/*/accept_dad", "0"),
    ("ipv6/conf/*/router_solicitations", "0"),
    ("ipv6/conf/*/keep_addr_on_down", "1"),
];

impl Lab {
    /// A node that does not forward.
    pub fn host(&self, name: &str) -> Result<Node> {
        self.node(name, false)
            .with_context(|| format!("cannot make the host {name}"))
    }

    /// A node that forwards IPv4 and IPv6.
    pub fn router(&self, name: &str) -> Result<Node> {
        self.node(name, true)
            .with_context(|| format!("cannot make the router {name}"))
    }

    fn node(&self, name: &str, forwarding: bool) -> Result<Node> {
        let node = Node::bare(self, name)?;
        for (key, value) in SYSCTLS {
            node.sysctl(&key.replace('*', "all"), value)?;
            node.sysctl(&key.replace('*', "default"), value)?;
        }
        let forwarding = if forwarding { "1" } else { "0" };
        node.sysctl("ipv4/ip_forward", forwarding)?;
        node.sysctl("ipv6/conf/all/forwarding", forwarding)?;
        node.port("lo")?.set_up(true)?;
        Ok(node)
    }
}
