//! The demo's network.

use std::env;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use lab_core::{Family, Lab, Node, Port, Ripwire};

pub const PICTURE: &str = "\
alice ── r1 ────── r2 ── bob
          │        │
         r4 ────── r3";

const ALICE_NETWORK: u8 = 1;
const BOB_NETWORK: u8 = 2;
/// The link from router N to the next is network 10 + N.
const FIRST_RING_NETWORK: u8 = 11;
const ROUTERS: usize = 4;

pub struct Ring {
    pub routers: Vec<Ripwire>,
    pub alice: Node,
    pub bob: Node,
}

impl Ring {
    /// Wires everything up, and starts nothing.
    pub fn build() -> Result<Self> {
        let lab = Lab::new()?;
        let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
        let nodes: Vec<_> = (1..=ROUTERS)
            .map(|number| lab.router(&format!("r{number}")))
            .collect::<Result<_>>()?;
        lab_core::attach_host(ALICE_NETWORK, (&nodes[0], "to-alice"), &alice)?;
        lab_core::attach_host(BOB_NETWORK, (&nodes[1], "to-bob"), &bob)?;
        for (network, (node, next)) in
            (FIRST_RING_NETWORK..).zip(nodes.iter().zip(nodes.iter().cycle().skip(1)))
        {
            lab_core::join(
                network,
                (node, &port_towards(next)),
                (next, &port_towards(node)),
            )?;
        }
        let binary = this_program()?;
        let routers = nodes
            .iter()
            .map(|node| Ripwire::new(node, &binary, &configuration(node)?));
        Ok(Self {
            routers: routers.collect::<Result<_>>()?,
            alice,
            bob,
        })
    }

    /// The port of a router that leads to a neighbour, both numbered from 1.
    pub fn port(&self, router: usize, neighbor: usize) -> Result<Port> {
        self.routers[router - 1]
            .node()
            .port(&port_towards(self.routers[neighbor - 1].node()))
    }

    pub fn bob_address(family: Family) -> IpAddr {
        family.address(BOB_NETWORK, 2)
    }

    pub fn host_networks(family: Family) -> [lab_core::IpNet; 2] {
        [ALICE_NETWORK, BOB_NETWORK].map(|network| family.network(network))
    }
}

pub fn this_program() -> Result<PathBuf> {
    env::current_exe().context("cannot find this program's file")
}

/// Every port of the router, and RIP's timers as they come.
fn configuration(router: &Node) -> Result<String> {
    let tables = ports(router)?
        .into_iter()
        .map(|name| format!("[[interface]]\nname = {name:?}\n"));
    Ok(format!(
        "[dataplane]\nengine = \"xdp\"\ntrust_veth_peers = true\n{}",
        String::from_iter(tables)
    ))
}

fn ports(router: &Node) -> Result<Vec<String>> {
    let names = router.netlink()?.links()?.into_iter().map(|link| link.name);
    Ok(names.filter(|name| name.starts_with("to-")).collect())
}

fn port_towards(neighbor: &Node) -> String {
    format!("to-{}", neighbor.name())
}
