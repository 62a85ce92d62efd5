//! One copy of a value that many routes have in common.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;

/// Values that may be kept although nobody holds them, besides one for each that is held.
const SPARE: usize = 16;

/// A large table has few distinct next hops, so its routes share them.
#[derive(Debug)]
pub struct Interner<T> {
    values: HashSet<Arc<T>>,
    /// At this many values, those that nobody holds are dropped.
    prune_at: usize,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            values: HashSet::new(),
            prune_at: SPARE,
        }
    }
}

impl<T: Eq + Hash> Interner<T> {
    pub fn intern(&mut self, value: T) -> Arc<T> {
        if let Some(known) = self.values.get(&value) {
            return known.clone();
        }
        if self.values.len() >= self.prune_at {
            self.values.retain(|it| Arc::strong_count(it) > 1);
            self.prune_at = 2 * self.values.len() + SPARE;
        }
        let value = Arc::new(value);
        self.values.insert(value.clone());
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_value_is_shared_and_the_others_do_not_pile_up() {
        let mut interner = Interner::default();
        let held = interner.intern(0);
        for value in 1..1000 {
            assert_eq!(*interner.intern(value), value);
        }
        assert!(Arc::ptr_eq(&held, &interner.intern(0)));
        assert!(interner.values.len() <= 2 + SPARE);
    }
}
