//! One copy of a family's tables, and how a notification changes it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use linux::Family;
use prefix_trie::joint::JointPrefixMap;

use crate::pool::{ListId, Pool};
use crate::route::{Entry, Route};
use crate::{TableId, candidates};

pub type Prefixes = JointPrefixMap<IpNet, ListId>;

/// What a notification says.
#[derive(Clone, Copy)]
pub enum Event {
    Added { flags: u16 },
    Removed,
}

/// The routes of any table that it lacks are passed over.
#[derive(Default)]
pub struct Rib(pub BTreeMap<TableId, Prefixes>);

impl Rib {
    pub fn with_tables(tables: &BTreeSet<TableId>) -> Self {
        Self(tables.iter().map(|&id| (id, Prefixes::new())).collect())
    }

    /// Returns the prefix's routes afterwards, or `None` when a removed route was not there.
    pub fn apply(&mut self, pool: &mut Pool, entry: Entry, event: Event) -> Option<Vec<Route>> {
        let Some(prefixes) = self.0.get_mut(&entry.table) else {
            return Some(Vec::new());
        };
        let family = Family::of(entry.prefix.addr());
        let old = prefixes.get(&entry.prefix).copied();
        let mut routes = old.map(|id| pool.get(id).to_vec()).unwrap_or_default();
        let unsure = routes.iter().any(|route| route.unsure)
            || match event {
                Event::Added { flags } => {
                    candidates::is_unclear_addition(&routes, family, &entry.route, flags)
                }
                Event::Removed => candidates::is_unclear_removal(&routes, family, &entry.route),
            };
        match event {
            Event::Added { flags } => candidates::add(&mut routes, family, entry.route, flags),
            Event::Removed => candidates::remove(&mut routes, family, &entry.route).then_some(())?,
        }
        routes.iter_mut().for_each(|route| route.unsure = unsure);
        if routes.is_empty() {
            prefixes.remove(&entry.prefix);
        } else {
            prefixes.insert(entry.prefix, pool.acquire(&routes));
        }
        old.into_iter().for_each(|id| pool.release(id));
        Some(routes)
    }

    pub fn release(&self, pool: &mut Pool) {
        (self.0.values().flat_map(Prefixes::values)).for_each(|&id| pool.release(id));
    }
}
