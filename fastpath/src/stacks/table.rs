//! Keeps `rw_stacks` true to the plan, and tells the bridges which stations still send.

use std::collections::{BTreeSet, HashMap};

use dataplane::Sparse;
use forward::layout::{Shared, StackEntry, StackKey};
use linux::netlink::Raw;
use mirror::{State, StationKey, StationKind};

use super::plan::Plan;

/// Who stands where.
pub struct Table(HashMap<StackKey, Placed>);

struct Placed {
    slot: usize,
    station: Option<StationKey>,
}

impl Table {
    /// Takes over what a predecessor left.
    pub fn adopt(slots: &Sparse<StackEntry>) -> Self {
        let taken = slots
            .scan(|it| (!is_free(it)).then(|| it.key()))
            .into_iter();
        let station = None;
        Self(
            taken
                .map(|(slot, key)| (key, Placed { slot, station }))
                .collect(),
        )
    }

    /// The frames of an entry that finds no room go to Linux.
    pub fn write(&mut self, slots: &Sparse<StackEntry>, plan: &Plan, state: &State) {
        let wanted = plan.entries(state);
        for (_, gone) in self.0.extract_if(|key, _| !wanted.contains_key(key)) {
            slots[gone.slot].set(StackEntry::DEVICE, 0);
        }
        let mut new = Vec::new();
        for (key, entry) in wanted {
            let Some(placed) = self.0.get_mut(&key) else {
                new.push((key, entry));
                continue;
            };
            placed.station = entry.station;
            // A needless write would cost each core a cache miss.
            if slots[placed.slot].get(StackEntry::TARGET) != entry.target {
                slots[placed.slot].set(StackEntry::TARGET, entry.target);
            }
        }
        // The entrances first, since the shortcut looks only in a key's first slot.
        new.sort_unstable_by_key(|&(key, _)| key);
        for (key, entry) in new {
            let mut places = key.slots().map(|slot| slot as usize);
            if let Some(slot) = places.find(|&slot| is_free(&slots[slot])) {
                slots[slot].store(StackEntry {
                    device: key.device,
                    address: key.address,
                    target: entry.target,
                    used: 0,
                });
                let station = entry.station;
                self.0.insert(key, Placed { slot, station });
            }
        }
    }

    /// Clears the marks of use, and returns the requests that do for the FDB what the frames would have done.
    pub fn collect_used(&self, slots: &Sparse<StackEntry>, state: &State) -> Vec<(Raw, u16)> {
        let mut heard = BTreeSet::new();
        for placed in self.0.values() {
            if slots[placed.slot].get(StackEntry::USED) != 0 {
                slots[placed.slot].set(StackEntry::USED, 0);
                heard.extend(placed.station);
            }
        }
        let refresh = |key: StationKey| {
            let station = state.stations.get(&key)?;
            let port = state.link(station.port)?.bridge_port()?;
            (station.kind == StationKind::Learned && port.learns).then(|| (station.refresh(key), 0))
        };
        heard.into_iter().filter_map(refresh).collect()
    }
}

fn is_free(slot: &Shared<StackEntry>) -> bool {
    slot.get(StackEntry::DEVICE) == 0
}
