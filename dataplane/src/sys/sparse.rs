//! A large array of which few entries are in use.
//!
//! The kernel makes all of an array's mapping resident at once. So this one is mapped in windows,
//! each when an entry in it is first wanted.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeMap;
use std::io;
use std::ops::Index;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use aya::maps::MapData;
use bytemuck::Pod;
use forward::layout::Shared;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use super::mapping::{Entries, Table, page_size, shape, wrong_shape};

#[derive(Debug)]
pub struct Sparse<T> {
    array: OwnedFd,
    slots: usize,
    window_slots: usize,
    windows: Box<[OnceLock<Entries<T>>]>,
}

impl<T: Pod> Sparse<T> {
    pub(crate) fn map(map: &MapData, slots: usize) -> io::Result<Self> {
        if shape(map)? != (size_of::<T>(), slots) {
            return Err(wrong_shape());
        }
        Self::new(map.fd().as_fd().try_clone_to_owned()?, slots)
    }

    /// An array of zeros that is no BPF map, and so takes no privilege.
    pub fn in_memory(slots: usize) -> io::Result<Self> {
        let array = memfd_create("array", MemfdFlags::CLOEXEC)?;
        ftruncate(&array, (slots * size_of::<T>()) as u64)?;
        Self::new(array, slots)
    }

    fn new(array: OwnedFd, slots: usize) -> io::Result<Self> {
        // If one entry can be mapped, only a lack of memory keeps the others from it.
        Entries::<T>::within(&array, 0..1)?;
        // Entries are whole words, so this many of them fill whole pages.
        let window_slots = page_size() / 8;
        let windows = (0..slots.div_ceil(window_slots)).map(|_| OnceLock::new());
        Ok(Self {
            array,
            slots,
            window_slots,
            windows: windows.collect(),
        })
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    pub fn get(&self, slot: usize) -> Option<&Shared<T>> {
        let number = slot / self.window_slots;
        let window = self.windows.get(number)?;
        (window.get_or_init(|| self.window(number))).get(slot % self.window_slots)
    }

    /// What `read` finds in all the entries, by slot. It leaves no more mapped than before.
    pub fn scan<R>(&self, read: impl Fn(&Shared<T>) -> Option<R>) -> BTreeMap<usize, R> {
        let mut found = BTreeMap::new();
        for number in 0..self.windows.len() {
            let window = self.window(number);
            let entries = (number * self.window_slots..).zip(window.iter());
            found.extend(entries.filter_map(|(slot, entry)| Some((slot, read(entry)?))));
        }
        found
    }

    /// The entries that `is_wanted` picks. Only their windows stay mapped.
    pub fn filter(
        &self,
        is_wanted: impl Fn(&Shared<T>) -> bool,
    ) -> impl Iterator<Item = &Shared<T>> {
        let found = self.scan(|entry| is_wanted(entry).then_some(()));
        found.into_keys().map(|slot| &self[slot])
    }

    /// The entries of the windows that stay mapped, which include all that have been reached through this value.
    /// It makes no system call.
    pub fn mapped(&self) -> impl Iterator<Item = &Shared<T>> {
        let windows = self.windows.iter().filter_map(OnceLock::get);
        windows.flat_map(|window| window.iter())
    }

    pub(crate) fn whole<const SLOTS: usize>(&self) -> io::Result<Table<T, SLOTS>> {
        if SLOTS != self.slots {
            return Err(wrong_shape());
        }
        Table::of(&self.array)
    }

    fn window(&self, number: usize) -> Entries<T> {
        let first = number * self.window_slots;
        let slots = first..self.slots.min(first + self.window_slots);
        Entries::within(&self.array, slots)
            .unwrap_or_else(|_| handle_alloc_error(Layout::new::<T>()))
    }
}

impl<T: Pod> Index<usize> for Sparse<T> {
    type Output = Shared<T>;

    fn index(&self, slot: usize) -> &Shared<T> {
        self.get(slot).expect("a slot within the array")
    }
}

#[cfg(test)]
mod tests {
    use forward::layout::Adjacency;

    use super::*;

    #[test]
    fn only_the_windows_in_use_are_mapped_and_a_scan_sees_into_all() {
        let array = Sparse::<Adjacency>::in_memory(65_537).unwrap();
        let edge = array.window_slots;
        let used = [0, edge - 1, edge, 65_536];
        for slot in used {
            array[slot].set(Adjacency::IFINDEX, slot as u64 + 1);
        }

        let found = array.scan(|it| it.get(Adjacency::IFINDEX).checked_sub(1));
        assert_eq!(found, used.map(|slot| (slot, slot as u64)).into());
        assert_eq!(array.windows.iter().filter_map(OnceLock::get).count(), 3);
        let in_use = |it: &&Shared<Adjacency>| it.get(Adjacency::IFINDEX) != 0;
        assert_eq!(array.mapped().filter(in_use).count(), used.len());
        assert!(array.get(65_537).is_none() && array.get(1 << 20).is_none());
    }
}
