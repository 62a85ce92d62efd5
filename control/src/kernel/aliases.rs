//! A gateway's other addresses on its link, known by their common MAC address.
//!
//! A route may name one address of a router that speaks RIP from another. Both are in the
//! neighbour table soon enough, since RIP sends unicast updates to both.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use mirror::{NeighborKey, State};

use super::Gateway;

/// A MAC address that answers for more than this many addresses is an ARP proxy's.
const MOST_ADDRESSES: usize = 16;

/// An interface's index and a MAC address there.
type Station = (u32, [u8; 6]);

#[derive(Default)]
pub struct Aliases {
    stations: HashMap<NeighborKey, Station>,
    addresses: HashMap<Station, BTreeSet<IpAddr>>,
    /// The gateways that have been asked about.
    watched: HashSet<NeighborKey>,
}

impl Aliases {
    /// Returns whether an earlier answer of [`Self::of`] may have changed.
    pub fn observe(&mut self, state: &State, changed: &[NeighborKey]) -> bool {
        let mut outdated = false;
        for &key in changed.iter().filter(|key| may_speak_rip(key.address)) {
            let mac = state.neighbors.get(&key).and_then(|it| it.mac);
            let station = mac.map(|mac| (key.ifindex, mac));
            if self.stations.get(&key) == station.as_ref() {
                continue;
            }
            if let Some(old) = self.stations.remove(&key) {
                outdated |= self.matters(old, key.address);
                let addresses = self.addresses.entry(old).or_default();
                addresses.remove(&key.address);
                if addresses.is_empty() {
                    self.addresses.remove(&old);
                }
            }
            if let Some(new) = station {
                self.stations.insert(key, new);
                self.addresses.entry(new).or_default().insert(key.address);
                outdated |= self.matters(new, key.address);
            }
        }
        outdated
    }

    /// The gateway's other addresses of its family.
    pub fn of(&mut self, Gateway { ifindex, address }: Gateway) -> impl Iterator<Item = Gateway> {
        let key = NeighborKey { ifindex, address };
        self.watched.insert(key);
        let addresses = (self.stations.get(&key)).and_then(|station| self.addresses.get(station));
        let addresses = addresses.filter(|all| all.len() <= MOST_ADDRESSES);
        (addresses.into_iter().flatten())
            .filter(move |&&other| differ_in_one_family(address, other))
            .map(move |&address| Gateway { ifindex, address })
    }

    /// For when every gateway is about to be asked about again.
    pub fn forget_gateways(&mut self) {
        self.watched.clear();
    }

    /// Whether `changed`, one of the station's addresses, is an alias of a gateway or has any.
    fn matters(&self, station: Station, changed: IpAddr) -> bool {
        let ifindex = station.0;
        let is_watched = |address| self.watched.contains(&NeighborKey { ifindex, address });
        let addresses = self.addresses.get(&station);
        let addresses = addresses.filter(|all| all.len() <= MOST_ADDRESSES + 1);
        (addresses.into_iter().flatten()).any(|&other| {
            differ_in_one_family(changed, other) && (is_watched(changed) || is_watched(other))
        })
    }
}

fn may_speak_rip(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

fn differ_in_one_family(one: IpAddr, other: IpAddr) -> bool {
    one != other && one.is_ipv4() == other.is_ipv4()
}
