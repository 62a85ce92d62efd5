//! Each link's share of the traffic on a route with several next hops.

use std::collections::BTreeMap;
use std::mem;

use linux::names;
use mirror::State;

use super::Settings;

#[derive(Default)]
pub struct Weights {
    /// Empty while all are equal.
    entries: Vec<(String, u16)>,
    ignored: Vec<String>,
    by_index: BTreeMap<u32, u16>,
}

impl Weights {
    pub fn reconfigure(&mut self, settings: &Settings) {
        let names = settings.fast_path.interfaces.iter().cloned();
        self.entries = names.zip(settings.weights.iter().copied()).collect();
        if settings.weights.iter().all(|&weight| weight == 1) {
            self.entries.clear();
        }
        (self.ignored).clone_from(&settings.fast_path.ignored_interfaces);
    }

    /// Returns whether any link's weight has changed.
    pub fn follow(&mut self, state: &State) -> bool {
        let links = state.interfaces.values().map(|it| &it.link);
        let entries = self.entries.iter().map(|it| &it.0);
        let listed = names::resolve(entries, &self.ignored, links.clone().map(|it| &it.name));
        let by_name =
            BTreeMap::from_iter(listed.iter().map(|it| (&it.name, self.entries[it.entry].1)));
        let weights = links.filter_map(|link| Some((link.index, *by_name.get(&link.name)?)));
        let weights = weights.filter(|&(_, weight)| weight != 1).collect();
        mem::replace(&mut self.by_index, weights) != self.by_index
    }

    /// From 1 to 256.
    pub fn of(&self, ifindex: u32) -> u16 {
        self.by_index.get(&ifindex).copied().unwrap_or(1)
    }
}
