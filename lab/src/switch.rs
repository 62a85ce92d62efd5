//! An Ethernet switch, behind which a router can fall silent while every carrier stays up.

use anyhow::Result;

use crate::{End, Family, Lab, Node, Port, link};

/// A bridge in a node of its own. It needs `ip`, and `nft` to lose frames.
pub struct Switch {
    node: Node,
    network: u8,
}

impl Switch {
    /// A switch for one network of [`Family`]'s plan.
    pub fn new(lab: &Lab, network: u8) -> Result<Self> {
        let node = lab.host(&format!("switch{network}"))?;
        node.exec("ip link add name bridge up type bridge mcast_snooping 0")?;
        Ok(Self { node, network })
    }

    /// Connects a node as that host of the network, in both families.
    pub fn plug(&self, host: u8, end: End) -> Result<Port> {
        let (port, _) = link(end, (&self.node, &format!("host{host}")))?;
        self.node
            .exec(&format!("ip link set host{host} master bridge"))?;
        for family in Family::BOTH {
            port.add_address(family.on_link(self.network, host))?;
        }
        Ok(port)
    }

    /// Loses every frame from and to a host.
    pub fn silence(&self, host: u8) -> Result<()> {
        self.filter(&format!(
            "iifname host{host} drop; oifname host{host} drop;"
        ))
    }

    /// Applies nftables rules, each ended by a semicolon, to all that crosses the switch.
    pub fn filter(&self, rules: &str) -> Result<()> {
        let chain = format!("chain crossing {{ type filter hook forward priority 0; {rules} }}");
        self.node
            .exec(&format!("nft table bridge faults {{ {chain}; }}"))?;
        Ok(())
    }

    /// Passes every frame again.
    pub fn mend(&self) -> Result<()> {
        self.node.exec("nft flush ruleset")?;
        Ok(())
    }
}
