//! A gateway's other addresses on its link, known by their common MAC address.
//!
//! A route may name one address of a router that speaks RIP from another. Both are in the
//! neighbour table soon enough, since RIP sends unicast updates to both. It sends none to a global
//! IPv6 address, so Linux is asked to resolve such a gateway.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem;
use std::net::IpAddr;

use linux::netlink::packet::NLM_F_CREATE;
use linux::netlink::{Socket, request};
use mirror::{NeighborKey, State, TableId};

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
    /// Where those with a global IPv6 address were last seen. Linux drops an idle entry.
    global: HashMap<NeighborKey, Option<Station>>,
}

impl Aliases {
    /// Returns whether an earlier answer of [`Self::of`] may have changed.
    pub fn observe(&mut self, state: &State, table: TableId, changed: &[NeighborKey]) -> bool {
        let mut outdated = false;
        let mut has_newcomer = HashSet::new();
        for &key in changed {
            let station = station_of(state, key).filter(|_| state.home_table(key.ifindex) == table);
            if !may_speak_rip(key.address) {
                if let Some(known) = self.global.get_mut(&key).filter(|_| station.is_some()) {
                    outdated |= mem::replace(known, station) != station;
                }
                continue;
            }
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
                has_newcomer.insert(key.ifindex);
            }
        }
        for (&key, station) in &self.global {
            if station.is_none() && has_newcomer.contains(&key.ifindex) {
                resolve(key);
            }
        }
        outdated
    }

    /// The addresses by which RIP may know the gateway, its own first. A global IPv6 address gives
    /// way to the link-local ones, once there are any.
    pub fn of(&mut self, state: &State, gateway: Gateway) -> Vec<Gateway> {
        let Gateway { ifindex, address } = gateway;
        let key = NeighborKey { ifindex, address };
        self.watched.insert(key);
        let is_global = !may_speak_rip(address) && !address.is_unspecified();
        let station = if is_global {
            *self.global.entry(key).or_insert_with(|| {
                let station = station_of(state, key);
                if station.is_none() {
                    resolve(key);
                }
                station
            })
        } else {
            self.stations.get(&key).copied()
        };
        let addresses = station.and_then(|station| self.addresses.get(&station));
        let addresses = addresses.filter(|all| all.len() <= MOST_ADDRESSES);
        let mut all: Vec<_> = (addresses.into_iter().flatten())
            .filter(|&&other| differ_in_one_family(address, other))
            .map(|&address| Gateway { ifindex, address })
            .collect();
        if !is_global || all.is_empty() {
            all.insert(0, gateway);
        }
        all
    }

    /// For when every gateway is about to be asked about again.
    pub fn forget_gateways(&mut self) {
        self.global.retain(|key, _| self.watched.contains(key));
        self.watched.clear();
    }

    /// Whether `changed`, one of the station's addresses, is an alias of a gateway or has any.
    fn matters(&self, station: Station, changed: IpAddr) -> bool {
        if changed.is_ipv6() && self.global.values().any(|&it| it == Some(station)) {
            return true;
        }
        let ifindex = station.0;
        let is_watched = |address| self.watched.contains(&NeighborKey { ifindex, address });
        let addresses = self.addresses.get(&station);
        let addresses = addresses.filter(|all| all.len() <= MOST_ADDRESSES + 1);
        (addresses.into_iter().flatten()).any(|&other| {
            differ_in_one_family(changed, other) && (is_watched(changed) || is_watched(other))
        })
    }
}

fn station_of(state: &State, key: NeighborKey) -> Option<Station> {
    Some((key.ifindex, state.neighbors.get(&key)?.mac?))
}

/// If this fails, the gateway's routes stay off its link until traffic resolves it.
fn resolve(key: NeighborKey) {
    let mark = request::mark_as_used(key.ifindex, key.address);
    let _ = Socket::route().and_then(|mut it| it.request(&mark, NLM_F_CREATE));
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
