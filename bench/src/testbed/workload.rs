//! Routes for a router, and flows whose right gateway is known.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use fastrand::Rng;
use ipnet::IpNet;
use lab::Family;
use lab::circuit::{Flow, Gateway};
use prefix_trie::joint::JointPrefixMap;

use crate::prefixes::{Prefix, Version};

const DESTINATIONS: usize = 1 << 20;

#[derive(Default)]
pub struct Workload {
    pub routes: Vec<(IpNet, Gateway)>,
    pub flows: Vec<Flow>,
}

impl Workload {
    pub fn one_route(version: Version) -> Self {
        let (prefix, flows) = Flow::behind_one_route(version.pick(Family::V4, Family::V6));
        let routes = vec![(prefix, Gateway::FIRST)];
        Self { routes, flows }
    }

    /// 500,000 /28s of 10.0.0.0/8 or 200,000 /48s of fd80::/12, all drawn at random.
    pub fn large(version: Version) -> Self {
        let routes = version.pick(500_000, 200_000);
        let rng = &mut Rng::with_seed(3);
        // The links have the first 4,096 /28s.
        let (first, end): (u64, u64) = version.pick((1 << 12, 1 << 20), (0, 1 << 36));
        // One from each stretch, so that they are distinct.
        let edge = |stretch| first + (end - first) * stretch / routes;
        let route = |stretch| {
            let number = rng.u64(edge(stretch)..edge(stretch + 1));
            let prefix = match version {
                Version::V4 => {
                    IpNet::new_assert(Ipv4Addr::from(10 << 24 | (number as u32) << 4).into(), 28)
                }
                Version::V6 => {
                    let start = 0xfd80 << 112 | u128::from(number) << 80;
                    IpNet::new_assert(Ipv6Addr::from(start).into(), 48)
                }
            };
            (prefix, Gateway::nth(rng.u8(..)))
        };
        let routes: Vec<_> = (0..routes).map(route).collect();
        let flow = |_| {
            let (prefix, gateway) = routes[rng.usize(..routes.len())];
            let destination = match prefix {
                IpNet::V4(net) => Ipv4Addr::from(net.addr().to_bits() | rng.u32(..16)).into(),
                IpNet::V6(net) => {
                    Ipv6Addr::from(net.addr().to_bits() | rng.u128(..1 << 16) << 64 | 1).into()
                }
            };
            Flow::to(destination, gateway)
        };
        let flows = (0..DESTINATIONS).map(flow).collect();
        Self { routes, flows }
    }

    /// The Internet's table. Its destinations are real, and a tester refuses them.
    pub fn full(version: Version) -> Result<Self> {
        let (rng, prefixes) = (&mut Rng::with_seed(3), version.full_table()?);
        let route = |prefix: &Prefix| (version.net(*prefix), Gateway::nth(rng.u8(..)));
        let routes: Vec<_> = prefixes.iter().map(route).collect();
        let table: JointPrefixMap<IpNet, Gateway> = routes.iter().copied().collect();
        let draws = std::iter::repeat_with(|| {
            let address =
                version.address(prefixes[rng.usize(..prefixes.len())].random_address(rng));
            Some(Flow::to(address, *table.get_lpm(&address.into())?.1))
        });
        let flows = draws.flatten().take(DESTINATIONS).collect();
        Ok(Self { routes, flows })
    }

    pub fn family(&self) -> Family {
        (self.flows.first()).map_or(Family::V4, |flow| Family::of(flow.destination.ip()))
    }
}
