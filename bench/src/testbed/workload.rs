//! Routes for a router, and destinations whose right gateway is known.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use fastrand::Rng;
use ipnet::IpNet;
use lab::{Datagram, Family, Mac};
use prefix_trie::joint::JointPrefixMap;

use crate::prefixes::{Prefix, Version};

const GATEWAYS: u8 = 64;

/// 64 bytes on the wire, or the 66 that IPv6 needs.
pub fn smallest_frame(headers: Datagram) -> Vec<u8> {
    headers.frame(&[0; 18][..60_usize.saturating_sub(headers.header_length())])
}

/// One of the router's neighbours on the sink's link.
#[derive(Clone, Copy)]
pub struct Gateway(u8);

impl Gateway {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..GATEWAYS).map(Self)
    }

    pub fn address(self, family: Family) -> IpAddr {
        family.address(super::EAST, 100 + self.0)
    }

    /// The MAC address that tells it from the others while answers are checked.
    pub fn own_mac(self) -> Mac {
        [2, 0, 0, 0, 1, self.0]
    }

    /// Fails unless `frame` is what a router's port with `source_mac` sends here for `arrived`.
    pub fn check(self, arrived: Datagram, source_mac: Mac, frame: &[u8]) -> Result<()> {
        let leaving = Datagram {
            source_mac,
            destination_mac: self.own_mac(),
            ttl: arrived.ttl - 1,
            ..arrived
        };
        ensure!(
            frame == smallest_frame(leaving),
            "the frame for {} came out wrong",
            arrived.destination.ip()
        );
        Ok(())
    }
}

pub struct Workload {
    pub name: String,
    pub version: Version,
    pub routes: Vec<(IpNet, Gateway)>,
    pub destinations: Vec<IpAddr>,
    /// In step with `destinations`.
    pub gateways: Vec<Gateway>,
}

impl Workload {
    /// One destination behind one route.
    pub fn one_route(version: Version) -> Self {
        Self::new(
            format!("{version}, one route"),
            version,
            &version.generate_private(1),
            1,
        )
    }

    /// A large table of prefixes that the sink owns.
    pub fn large(version: Version) -> Self {
        let prefixes = version.generate_private(version.pick(500_000, 200_000));
        Self::new(
            format!("{version}, large table"),
            version,
            &prefixes,
            1 << 20,
        )
    }

    /// The Internet's table. Its destinations are real, so no frame to them may be sent.
    pub fn full(version: Version) -> Result<Self> {
        Ok(Self::new(
            format!("{version}, full table"),
            version,
            &version.full_table()?,
            1 << 22,
        ))
    }

    fn new(name: String, version: Version, prefixes: &[Prefix], destinations: usize) -> Self {
        let rng = &mut Rng::with_seed(3);
        let route = |prefix: &Prefix| (version.net(*prefix), Gateway(rng.u8(..GATEWAYS)));
        let routes: Vec<_> = prefixes.iter().map(route).collect();
        let table: JointPrefixMap<IpNet, Gateway> = routes.iter().copied().collect();
        let draws = std::iter::repeat_with(|| {
            let address =
                version.address(prefixes[rng.usize(..prefixes.len())].random_address(rng));
            Some((address, *table.get_lpm(&address.into())?.1))
        });
        let (destinations, gateways) = draws.flatten().take(destinations).unzip();
        Self {
            name,
            version,
            routes,
            destinations,
            gateways,
        }
    }

    /// Whether the sink owns every destination.
    pub fn is_private(&self) -> bool {
        let range = self.version.net(self.version.private_range());
        self.destinations
            .iter()
            .all(|address| range.contains(address))
    }

    pub fn family(&self) -> Family {
        self.version.pick(Family::V4, Family::V6)
    }
}
