//! Which link a rule's `iif` stands for.
//!
//! A rule keeps to the link that it found when it was made, and shows only the name. If that was an `altname`, it may
//! since have been dropped, or given to another link.

use std::collections::{BTreeSet, HashMap};

use mirror::{Rule, State};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bearer {
    /// The rule has no `iif`.
    Any,
    /// One of these, or none if there are none.
    OneOf(BTreeSet<u32>),
    Unknown,
}

/// The links that have been seen to have each name in a rule as an `altname`.
#[derive(Default)]
pub struct Bearers(HashMap<String, BTreeSet<u32>>);

impl Bearers {
    pub fn observe(&mut self, state: &State) {
        let rules = state.rules.0.iter().flatten();
        let named = rules.filter_map(|rule| rule.iif.as_ref().filter(|it| it.attached));
        let mut before = std::mem::take(&mut self.0);
        for name in BTreeSet::from_iter(named.map(|it| &it.name)) {
            let mut bearers = before.remove(name).unwrap_or_default();
            let links = state.interfaces.values().map(|it| &it.link);
            bearers.extend(
                links
                    .filter(|it| it.other_names.contains(name))
                    .map(|it| it.index),
            );
            self.0.insert(name.clone(), bearers);
        }
    }

    pub fn of(&self, rule: &Rule, state: &State) -> Bearer {
        let Some(device) = &rule.iif else {
            return Bearer::Any;
        };
        if !device.attached {
            return Bearer::OneOf(BTreeSet::new());
        }
        // Several answer to a name if they differ only in bytes that are not UTF-8.
        let links = state.interfaces.values().map(|it| &it.link);
        let present = links.filter(|it| it.answers_to(&device.name));
        let mut bearers = BTreeSet::from_iter(present.map(|it| it.index));
        if bearers.is_empty() {
            return Bearer::Unknown;
        }
        bearers.extend(self.0.get(&device.name).into_iter().flatten());
        Bearer::OneOf(bearers)
    }
}
