//! A closed loop through one router, for measuring it.
//!
//! ```text
//!   ┌──network 1── west [router] east ──network 2──┐
//!   └──────────────────  tester  ──────────────────┘
//! ```
//!
//! With a sender in user space, nine tenths of a packet's time are the sender's and the veths'. Here
//! the same few frames go round, so none is allocated or copied, and all on one core.

#[path = "../../../../ebpf/src/bin/tester/layout.rs"]
#[allow(dead_code, reason = "some is for the program alone")]
mod layout;
mod script;
mod tester;

use std::net::IpAddr;

use anyhow::Result;

use crate::{Family, IpNet, Lab, Mac, Node, Port, join, link};
pub use script::{Flow, Script};
pub use tester::{Expected, Load, Tally, Tester};

const WEST: u8 = 1;
const EAST: u8 = 2;

/// One of the router's neighbours on its east port. The tester answers for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gateway(u8);

impl Gateway {
    pub const COUNT: u8 = 64;
    pub const FIRST: Self = Self(0);

    /// The numbers wrap round.
    pub fn nth(number: u8) -> Self {
        Self(number % Self::COUNT)
    }

    pub fn address(self, family: Family) -> IpAddr {
        family.address(EAST, 100 + self.0)
    }

    pub fn mac(self) -> Mac {
        [2, 0, 0, 0, 1, self.0]
    }
}

/// The two nodes, with static neighbours. The router has no route to any destination yet.
pub struct Circuit {
    /// The router's port that frames arrive by.
    pub west: Port,
    pub east: Port,
    /// The tester's ends of the same links.
    outlet: Port,
    inlet: Port,
    /// A link within the tester, over which a socket sets a load going.
    starter: (Port, Port),
}

impl Circuit {
    /// For a ripwire in the router, with further `keys` of `[dataplane]`.
    pub fn configuration(engine: &str, cpu: usize, keys: &str) -> String {
        let [west, east] =
            ["west", "east"].map(|name| format!("[[interface]]\nname = {name:?}\npassive = true"));
        format!(
            "[dataplane]\nengine = {engine:?}\ncpus = [{cpu}]\ntrust_veth_peers = true\n\
             {keys}\n{west}\n{east}\n"
        )
    }

    pub fn new(lab: &Lab) -> Result<Self> {
        let (router, tester) = (lab.router("router")?, lab.host("tester")?);
        let (west, outlet) = join(WEST, (&router, "west"), (&tester, "outlet"))?;
        let (east, inlet) = join(EAST, (&router, "east"), (&tester, "inlet"))?;
        for family in Family::BOTH {
            tester.own(Self::destinations(family))?;
            west.set_neighbours([(Self::source(family), outlet.mac()?)])?;
            let gateways = (0..Gateway::COUNT).map(Gateway);
            east.set_neighbours(gateways.map(|it| (it.address(family), it.mac())))?;
        }
        tester.own(Self::more_sources())?;
        router.add_route(Self::more_sources(), Self::source(Family::V4))?;
        Ok(Self {
            west,
            east,
            outlet,
            inlet,
            starter: link((&tester, "spark"), (&tester, "fuse"))?,
        })
    }

    pub fn router(&self) -> &Node {
        self.west.node()
    }

    /// The tester's address on the west link.
    pub fn source(family: Family) -> IpAddr {
        family.address(WEST, 2)
    }

    /// The router's address on the east link.
    pub fn east_address(family: Family) -> IpAddr {
        family.address(EAST, 1)
    }

    /// 198.18.0.0/15, which the tester owns and the router reaches by its west port.
    pub fn more_sources() -> IpNet {
        IpNet::new_assert([198, 18, 0, 0].into(), 15)
    }

    /// 10.0.0.0/8 or fd80::/12, which the tester owns. The links take 10.0.0.0/16 of it.
    pub fn destinations(family: Family) -> IpNet {
        match family {
            Family::V4 => IpNet::new_assert([10, 0, 0, 0].into(), 8),
            Family::V6 => IpNet::new_assert([0xfd80, 0, 0, 0, 0, 0, 0, 0].into(), 12),
        }
    }
}
