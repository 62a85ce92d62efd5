//! Copies neighbours' MAC addresses into the maps, and tells Linux which ones are in use.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::ops::Range;

use dataplane::Sparse;
use forward::layout::{Adjacency, AdjacencyId, Exit, Owner, Shared, host_slots};
use linux::netlink::request;
use linux::netlink::route::RouteNetlinkMessage;

use crate::interfaces::ServedMap;
use crate::stacks::Plan;
use mirror::{NeighborKey, State};

type Slot = Shared<Adjacency>;

/// The two maps.
#[derive(Clone, Copy)]
pub struct Slots<'a> {
    pub gateways: &'a Sparse<Adjacency>,
    pub hosts: &'a Sparse<Adjacency>,
}

/// Who stands where in them.
pub struct Adjacencies {
    gateways: HashMap<NeighborKey, u16>,
    /// The lowest last, so that bpftool shows the gateways at the top.
    free_gateways: Vec<u16>,
    /// The slots above those, which are all free.
    unused_gateways: Range<usize>,
    /// The gateways that no snapshot has named since the last sweep.
    retiring: HashSet<u16>,
    hosts: HashMap<NeighborKey, u32>,
    /// Of the resolved neighbours on stacked interfaces.
    exits: HashMap<NeighborKey, Exit>,
    pub plan: Plan,
}

impl Adjacencies {
    /// Takes over what a predecessor left, so that its snapshot stays good until ours is live.
    pub fn adopt(slots: Slots<'_>) -> Self {
        let gateways = slots.gateways.scan(assigned);
        let end = gateways.last_key_value().map_or(0, |(last, _)| last + 1);
        let free = (0..end).rev().filter(|slot| !gateways.contains_key(slot));
        let hosts = slots.hosts.scan(assigned).into_iter();
        Self {
            free_gateways: free.map(|slot| slot as u16).collect(),
            unused_gateways: end..slots.gateways.slots(),
            gateways: (gateways.iter().map(|(&slot, &key)| (key, slot as u16))).collect(),
            retiring: HashSet::new(),
            hosts: hosts.map(|(slot, key)| (key, slot as u32)).collect(),
            exits: HashMap::new(),
            plan: Plan::default(),
        }
    }

    /// A gateway's place, or `None` when the map is full.
    pub fn gateway(
        &mut self,
        slots: Slots<'_>,
        key: NeighborKey,
        mac: impl FnOnce() -> Option<[u8; 6]>,
    ) -> Option<AdjacencyId> {
        let slot = match self.gateways.get(&key) {
            Some(&slot) => slot,
            None => {
                let unused = || self.unused_gateways.next().map(|slot| slot as u16);
                let slot = self.free_gateways.pop().or_else(unused)?;
                let gateway = &slots.gateways[usize::from(slot)];
                gateway.assign(owner(key), None);
                gateway.set_way(mac(), self.exits.get(&key).copied().unwrap_or_default());
                self.gateways.insert(key, slot);
                slot
            }
        };
        self.retiring.remove(&slot);
        let generation = slots.gateways[usize::from(slot)]
            .get(Adjacency::LINK)
            .generation();
        Some(AdjacencyId { slot, generation })
    }

    /// Frees the gateways that the newest snapshots have not named at two sweeps in a row, since
    /// an older one stays in use for a moment. Returns whether any await another sweep.
    pub fn sweep_gateways(&mut self, slots: Slots<'_>, named: impl Fn(u16) -> bool) -> bool {
        let retired = std::mem::take(&mut self.retiring);
        for (_, slot) in self.gateways.extract_if(|_, slot| retired.contains(slot)) {
            slots.gateways[usize::from(slot)].free();
            self.free_gateways.push(slot);
        }
        let unnamed = self.gateways.values().filter(|&&slot| !named(slot));
        self.retiring.extend(unnamed);
        !self.retiring.is_empty()
    }

    pub fn update_all(&mut self, slots: Slots<'_>, state: &State, served: &ServedMap) {
        let known = self.gateways.keys().chain(self.hosts.keys());
        for key in known
            .chain(state.neighbors.keys())
            .copied()
            .collect::<Vec<_>>()
        {
            self.update(slots, state, served, key);
        }
    }

    pub fn update(
        &mut self,
        slots: Slots<'_>,
        state: &State,
        served: &ServedMap,
        key: NeighborKey,
    ) {
        let mac = mac(state, key);
        let exit = mac.map_or_else(Exit::default, |mac| self.plan.exit(state, key.ifindex, mac));
        match exit.kind {
            Exit::UNKNOWN => self.exits.remove(&key),
            _ => self.exits.insert(key, exit),
        };
        if let Some(&slot) = self.gateways.get(&key) {
            slots.gateways[usize::from(slot)].set_way(mac, exit);
        }
        let host = |index: u32| &slots.hosts[index as usize];
        match (
            self.hosts.get(&key),
            mac.is_some() && served.contains_key(&key.ifindex),
        ) {
            (Some(&index), true) => host(index).set_way(mac, exit),
            (Some(&index), false) => {
                host(index).free();
                self.hosts.remove(&key);
            }
            (None, true) => {
                // A host that finds no room is reached through Linux.
                if let Some(index) = host_slots(owner(key)).find(|&index| host(index).is_free()) {
                    host(index).assign(owner(key), None);
                    host(index).set_way(mac, exit);
                    self.hosts.insert(key, index);
                }
            }
            (None, false) => {}
        }
    }

    /// Clears the marks of use, and returns the requests that make Linux check the stale ones among
    /// those neighbours, as it would if the packets had passed through it. The packets for an
    /// unresolved one do pass through it, and need no request.
    pub fn collect_used(&self, slots: Slots<'_>, state: &State) -> Vec<(RouteNetlinkMessage, u16)> {
        let gateways = self
            .gateways
            .iter()
            .map(|(key, &i)| (key, &slots.gateways[usize::from(i)]));
        let hosts = self
            .hosts
            .iter()
            .map(|(key, &i)| (key, &slots.hosts[i as usize]));
        let is_stale = |key: &NeighborKey| {
            (state.neighbors.get(key)).is_some_and(|entry| entry.stale && !entry.is_fixed)
        };
        gateways
            .chain(hosts)
            .filter(|(key, slot)| slot.take_used() && is_stale(key))
            .map(|(key, _)| (request::mark_as_used(key.ifindex, key.address), 0))
            .collect()
    }
}

pub fn mac(state: &State, key: NeighborKey) -> Option<[u8; 6]> {
    state.neighbors.get(&key)?.mac
}

pub fn assigned(slot: &Slot) -> Option<NeighborKey> {
    let Owner { ifindex, address } = slot.owner();
    (ifindex != 0).then(|| NeighborKey {
        ifindex,
        address: IpAddr::from(address),
    })
}

fn owner(key: NeighborKey) -> Owner {
    Owner {
        ifindex: key.ifindex,
        address: key.address.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_outlasts_the_snapshot_that_named_it_by_a_sweep() {
        let gateways = Sparse::in_memory(1).unwrap();
        let slots = Slots {
            gateways: &gateways,
            hosts: &Sparse::in_memory(1).unwrap(),
        };
        let key = NeighborKey {
            ifindex: 2,
            address: [10, 0, 0, 1].into(),
        };
        let mut adjacencies = Adjacencies::adopt(slots);
        for _named_again in 0..2 {
            adjacencies.gateway(slots, key, || None);
            assert!(adjacencies.sweep_gateways(slots, |_| false));
            assert!(assigned(&gateways[0]) == Some(key));
        }
        assert!(!adjacencies.sweep_gateways(slots, |_| false));
        assert!(gateways[0].is_free());
    }
}
