//! A network's plan, and the routes that it should settle on.

use std::collections::BTreeSet;
use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;
use ripwire_rip::Link;

use crate::rig::{Ip, net};

/// The routers that announce a prefix each. Some prefixes are announced twice.
const ORIGINS: usize = 16;
const PREFIXES: u32 = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Up,
    NoCarrier,
    /// It has carrier, and loses everything.
    Silent,
}

/// A link between two routers or more. Its position is their interface's index.
pub struct Wire {
    pub routers: Vec<usize>,
    pub cost: u8,
    pub health: Health,
}

pub struct Topology {
    pub family: Ip,
    pub wires: Vec<Wire>,
    /// What each router announces.
    pub origins: Vec<Option<IpNet>>,
}

impl Topology {
    /// A tree with extra links, so that there are long paths and rings of every size.
    pub fn random(random: &mut Rng, family: Ip, routers: usize, most_on_a_wire: usize) -> Self {
        let wire = |router: usize| {
            let mut members =
                BTreeSet::from([router % routers, random.usize(..router.min(routers))]);
            while members.len() < 2 || (members.len() < most_on_a_wire && random.u8(..6) == 0) {
                members.insert(random.usize(..routers));
            }
            let cost = random.choice([1, 1, 1, 2, 3]).unwrap();
            Wire {
                routers: members.into_iter().collect(),
                cost,
                health: Health::Up,
            }
        };
        let wires = (1..=routers + routers / 3).map(wire).collect();
        let mut origins: Vec<_> = (0..routers)
            .map(|n| (n < ORIGINS).then(|| family.far(n as u32 % PREFIXES)))
            .collect();
        random.shuffle(&mut origins);
        Self {
            family,
            wires,
            origins,
        }
    }

    pub fn ring(family: Ip, routers: usize) -> Self {
        let wire = |router| Wire {
            routers: vec![router, (router + 1) % routers],
            cost: 1,
            health: Health::Up,
        };
        Self {
            family,
            wires: (0..routers).map(wire).collect(),
            origins: (0..routers)
                .map(|router| Some(family.far(router as u32)))
                .collect(),
        }
    }

    /// Adds a router that is linked to each of a wire's routers.
    pub fn add_detour(&mut self, wire: usize) {
        for router in self.wires[wire].routers.clone() {
            self.wires.push(Wire {
                routers: vec![router, self.origins.len()],
                cost: 1,
                health: Health::Up,
            });
        }
        self.origins.push(None);
    }

    pub fn prefixes(&self) -> Vec<IpNet> {
        (0..PREFIXES)
            .map(|number| self.family.far(number))
            .collect()
    }

    fn on_wire(&self, wire: usize, router: usize) -> IpNet {
        let (high, low, host) = (wire / 256, wire % 256, router + 1);
        net(&self.family.pick(
            format!("10.{high}.{low}.{host}/24"),
            format!("fe80::{wire:x}:{host:x}/64"),
        ))
    }

    pub fn router_at(address: IpAddr) -> usize {
        match address {
            IpAddr::V4(address) => usize::from(address.octets()[3]) - 1,
            IpAddr::V6(address) => usize::from(address.octets()[15]) - 1,
        }
    }

    pub fn links(&self, router: usize) -> Vec<Link> {
        let wires = self
            .wires
            .iter()
            .enumerate()
            .filter(|(_, wire)| wire.routers.contains(&router));
        let link = |(index, wire): (usize, &Wire)| Link {
            index: index as u32,
            name: index.to_string(),
            up: wire.health != Health::NoCarrier,
            mtu: 1500,
            multicast: true,
            addresses: vec![self.on_wire(index, router).into()],
        };
        wires.map(link).collect()
    }

    /// For each router, the wires and routers that begin its shortest paths, by Bellman and Ford.
    pub fn shortest_paths(&self, prefix: IpNet) -> Vec<BTreeSet<(usize, usize)>> {
        let live = self
            .wires
            .iter()
            .enumerate()
            .filter(|(_, wire)| wire.health == Health::Up);
        let mut edges = Vec::new();
        for (index, wire) in live {
            for &from in &wire.routers {
                edges.extend(wire.routers.iter().map(|&to| (from, to, index, wire.cost)));
            }
        }
        let mut metric: Vec<u8> = self
            .origins
            .iter()
            .map(|&it| if it == Some(prefix) { 1 } else { 16 })
            .collect();
        for _ in 0..16 {
            for &(from, to, _, cost) in &edges {
                metric[from] = metric[from].min(metric[to] + cost);
            }
        }
        let mut paths = vec![BTreeSet::new(); metric.len()];
        for (from, to, wire, cost) in edges {
            if metric[from] < 16 && metric[from] == metric[to] + cost {
                paths[from].insert((wire, to));
            }
        }
        paths
    }
}
