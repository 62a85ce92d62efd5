//! Lays out the further tries that policy rules make, and the directory that leads to them.

use bytemuck::Zeroable;
use forward::layout::{Directory, Listing, MarkTest};

/// Two interfaces whose indices differ by a multiple of this cannot both be listed.
const MOST_LISTINGS: usize = 1 << 16;

/// In place of a trie's offset, the cells and listings have its number. The first trie's is 1.
#[derive(Clone, Copy, Debug)]
pub struct DirectoryContents<'a> {
    /// From number 2 on.
    pub further_tries: &'a [&'a [u8]],
    /// Empty if no rule reads the source.
    pub sources: &'a [u8],
    pub source_classes: u32,
    pub mark_tests: &'a [MarkTest],
    pub listings: &'a [Listing],
    pub cells: &'a [u32],
}

pub struct LaidOut<'a> {
    pub directory: Directory,
    tries: Vec<(usize, &'a [u8])>,
    listings: Vec<Listing>,
    cells: Vec<u32>,
    pub end: usize,
}

impl<'a> LaidOut<'a> {
    /// Takes the bytes from `start` on.
    pub fn new(contents: DirectoryContents<'a>, first_trie: usize, start: usize) -> Self {
        let mut end = start;
        let mut take = |length: usize| {
            let offset = end.next_multiple_of(64);
            end = offset + length;
            offset
        };
        let further = contents.further_tries.iter();
        let mut tries = Vec::from_iter(further.map(|&trie| (take(trie.len()), trie)));
        let offsets = [0, first_trie]
            .into_iter()
            .chain(tries.iter().map(|it| it.0));
        let offsets = Vec::from_iter(offsets);
        let offset_of = |number: u32| offsets.get(number as usize).map_or(0, |&it| it as u32);
        let cells = Vec::from_iter(contents.cells.iter().map(|&number| offset_of(number)));
        let mut listings = spread(contents.listings);
        for listing in &mut listings {
            listing.trie = offset_of(listing.trie);
        }

        let mut directory = Directory {
            listings_offset: take(size_of_val(&listings[..])) as u32,
            listings_mask: listings.len() as u32 - 1,
            cells_offset: take(size_of_val(&cells[..])) as u32,
            source_classes: contents.source_classes,
            ..Directory::zeroed()
        };
        for (place, test) in directory.mark_tests.iter_mut().zip(contents.mark_tests) {
            *place = *test;
        }
        if !contents.sources.is_empty() {
            let offset = take(contents.sources.len());
            directory.sources_offset = offset as u32;
            tries.push((offset, contents.sources));
        }
        Self {
            directory,
            tries,
            listings,
            cells,
            end,
        }
    }

    /// Each with its offset.
    pub fn parts(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let Directory {
            listings_offset,
            cells_offset,
            ..
        } = self.directory;
        self.tries.iter().copied().chain([
            (
                listings_offset as usize,
                bytemuck::must_cast_slice(&self.listings),
            ),
            (
                cells_offset as usize,
                bytemuck::must_cast_slice(&self.cells),
            ),
        ])
    }
}

/// The smallest table in which each has a place of its own. The packets of one that has none go to Linux.
fn spread(listings: &[Listing]) -> Vec<Listing> {
    let mut size = listings.len().next_power_of_two();
    loop {
        let mut table = vec![Listing::zeroed(); size];
        for listing in listings {
            table[listing.ifindex as usize % size] = *listing;
        }
        let placed = table.iter().filter(|it| it.ifindex != 0).count();
        if placed == listings.len() || size >= MOST_LISTINGS {
            return table;
        }
        size *= 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_listings_spread_until_each_has_a_place() {
        let size = |indices: &[u32]| {
            let listing = |&ifindex| Listing {
                ifindex,
                ..Listing::zeroed()
            };
            spread(&Vec::from_iter(indices.iter().map(listing))).len()
        };
        assert_eq!(size(&[]), 1);
        assert_eq!(size(&[2, 3]), 2);
        assert_eq!(size(&[2, 3, 66]), 128);
        assert_eq!(size(&[2, 2 + (1 << 20)]), MOST_LISTINGS);
    }
}
