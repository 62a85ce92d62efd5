//! The offers that the import filter has refused. They are kept only to be shown.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::Duration;

use ipnet::IpNet;

use crate::Entry;
use crate::time::Tick;

/// On one segment.
const MOST: usize = 1000;
/// A full list is searched for old offers no more often than this.
const PRUNING_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Refused {
    /// By prefix and sender, with the time at which each was last heard.
    offers: BTreeMap<(IpNet, IpAddr), (Entry, Tick)>,
    /// When an offer last found no room.
    overflowed: Option<Tick>,
    next_pruning: Tick,
}

impl Refused {
    /// `is_current` tells whether what a neighbour said at that time still stands.
    pub fn add(
        &mut self,
        now: Tick,
        from: IpAddr,
        entry: Entry,
        is_current: impl Fn(IpAddr, Tick) -> bool,
    ) {
        if self.offers.len() >= MOST && self.next_pruning <= now {
            self.next_pruning = now + PRUNING_INTERVAL;
            (self.offers).retain(|&(_, from), &mut (_, heard)| is_current(from, heard));
        }
        let key = (entry.prefix, from);
        if self.offers.len() < MOST || self.offers.contains_key(&key) {
            self.offers.insert(key, (entry, now));
        } else {
            self.overflowed = Some(now);
        }
    }

    pub fn remove(&mut self, from: IpAddr, prefix: IpNet) {
        self.offers.remove(&(prefix, from));
    }

    pub fn overflowed(&self) -> Option<Tick> {
        self.overflowed
    }

    /// In order of prefix.
    pub fn after(&self, prefix: Option<IpNet>) -> impl Iterator<Item = (IpAddr, Entry, Tick)> {
        let last_sender = IpAddr::from([0xff; 16]);
        let start = prefix.map_or(Bound::Unbounded, |it| Bound::Excluded((it, last_sender)));
        (self.offers.range((start, Bound::Unbounded)))
            .map(|(&(_, from), &(entry, heard))| (from, entry, heard))
    }
}
