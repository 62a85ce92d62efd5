//! Turns routes into a trie, and keeps it up to date.
//!
//! The compiler owns the routes and one image of the trie, which nobody else reads while it
//! changes. A change marks its prefix. Compiling flattens the routes round each marked prefix into
//! runs of equal hops, and replaces just the nodes there.

mod image;
mod runs;
mod v4;
pub mod v6;

use std::collections::BTreeMap;

use crate::Addressing;
use crate::layout::{ROOT_AT, is_node, root_entry_at};
use image::Image;
use runs::{Region, Run};

/// What an IPv6 entry can address.
pub const MAX_BYTES: usize = 1 << 28;
/// From this many routes on a table gets the large root, and keeps it down to a quarter of them.
const LARGE_TABLE: usize = 256;
/// Wider regions are compiled in parts of this length, which bounds the memory for their runs.
const WIDEST_PART: u32 = 8;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the routes need a trie of more than {} MiB", MAX_BYTES >> 20)]
pub struct TooLarge;

/// How a family's routes are kept and its nodes are written.
pub trait Encoding: Addressing {
    const MAGIC: u32;
    /// The bits that index the root of a small table and of a large one.
    const ROOT_BITS: [u32; 2];
    /// A prefix, packed. Sorts by address, then by length.
    type Key: Copy + Ord + Send + Sync;

    fn key(region: Region) -> Self::Key;
    fn region(key: Self::Key) -> Region;

    /// Writes the nodes for two or more runs that share their first `depth` bits.
    fn write_node(image: &mut Image, runs: &[Run], depth: u32) -> Result<u32, TooLarge>;
    /// Frees the node that `entry` names, and all below it.
    fn free_node(image: &mut Image, entry: u32);

    /// Descends from `site` to the smallest subtree that holds `change` and can be replaced alone.
    fn narrow(_image: &Image, site: Site, _change: Region) -> Site {
        site
    }
}

/// An entry in the image, and the addresses that it alone answers for.
#[derive(Clone, Copy)]
pub struct Site {
    entry_at: u32,
    region: Region,
}

/// A table of routes that compiles to a trie.
pub struct Compiler<F: Encoding> {
    routes: BTreeMap<F::Key, u16>,
    /// `None` when everything has to be compiled afresh.
    image: Option<Image>,
    changes: Vec<F::Key>,
}

impl<F: Encoding> Default for Compiler<F> {
    fn default() -> Self {
        Self::new()
    }
}

impl<F: Encoding> Compiler<F> {
    pub fn new() -> Self {
        Self {
            routes: BTreeMap::new(),
            image: None,
            changes: Vec::new(),
        }
    }

    /// The number of routes.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// The hop of exactly this prefix.
    pub fn get(&self, prefix: F::Prefix) -> Option<u16> {
        self.routes.get(&Self::key(prefix)).copied()
    }

    /// Adds or replaces a route, and returns the hop that it had. Host bits are ignored. Hop 0
    /// hides shorter prefixes like any other. Hops below 256 make the smallest IPv4 trie.
    pub fn insert(&mut self, prefix: F::Prefix, hop: u16) -> Option<u16> {
        let key = Self::key(prefix);
        let before = self.routes.insert(key, hop);
        if before != Some(hop) {
            self.mark(key);
        }
        before
    }

    /// Removes a route, and returns the hop that it had.
    pub fn remove(&mut self, prefix: F::Prefix) -> Option<u16> {
        let key = Self::key(prefix);
        self.routes.remove(&key).inspect(|_| self.mark(key))
    }

    /// The trie of the present routes. Redoes only what changed since the last call.
    pub fn compile(&mut self) -> Result<&[u8], TooLarge> {
        let mut changes = std::mem::take(&mut self.changes);
        changes.sort_unstable();
        let updated = self.image.take().and_then(|mut image| {
            self.update(&mut image, &changes).ok()?;
            (self.suits(&image) && !image.is_wasteful()).then_some(image)
        });
        let image = match updated {
            Some(image) => image,
            None => self.compile_afresh()?,
        };
        Ok(self.image.insert(image).bytes())
    }

    fn key(prefix: F::Prefix) -> F::Key {
        let (start, len) = F::bits(prefix);
        F::key(Region::new(start, len.into()))
    }

    fn mark(&mut self, key: F::Key) {
        // Past this, starting afresh is quicker, and the list must not grow without bound.
        if self.changes.len() > LARGE_TABLE + self.routes.len() / 16 {
            self.image = None;
            self.changes = Vec::new();
        }
        if self.image.is_some() {
            self.changes.push(key);
        }
    }

    fn suits(&self, image: &Image) -> bool {
        if image.root_bits() == F::ROOT_BITS[0] {
            self.len() < LARGE_TABLE
        } else {
            self.len() >= LARGE_TABLE / 4
        }
    }

    fn compile_afresh(&self) -> Result<Image, TooLarge> {
        let root_bits = F::ROOT_BITS[usize::from(self.len() >= LARGE_TABLE)];
        let mut image = Image::new(F::MAGIC, root_bits);
        self.redo_root(&mut image, Region::new(0, 0))?;
        image.mark_fresh();
        Ok(image)
    }

    fn update(&self, image: &mut Image, sorted_changes: &[F::Key]) -> Result<(), TooLarge> {
        let root_bits = image.root_bits();
        let mut redone: Option<Region> = None;
        for change in sorted_changes.iter().map(|key| F::region(*key)) {
            if redone.is_some_and(|region| region.contains(change)) {
                continue;
            }
            if change.len < root_bits {
                self.redo_root(image, change)?;
                redone = Some(change);
            } else {
                redone = Some(self.redo_subtree(image, change)?);
            }
        }
        Ok(())
    }

    /// Compiles the smallest subtree round `change`, and returns its region.
    fn redo_subtree(&self, image: &mut Image, change: Region) -> Result<Region, TooLarge> {
        let root_bits = image.root_bits();
        let root = Site {
            entry_at: root_entry_at(change.first_bits(), 32 - root_bits),
            region: Region::new(change.start, root_bits),
        };
        let Site { entry_at, region } = F::narrow(image, root, change);
        let runs = self.runs(region);
        if runs.len() == 1 && region.len > root_bits {
            // The node vanishes, so its parent may shrink or vanish too.
            return self.redo_subtree(image, Region::new(region.start, region.len - 1));
        }
        Self::clear(image, entry_at);
        let entry = match runs.as_slice() {
            [only] => only.hop.into(),
            runs => F::write_node(image, runs, region.len)?,
        };
        image.write(entry_at, entry);
        Ok(region)
    }

    /// Compiles a region that spans whole root entries.
    fn redo_root(&self, image: &mut Image, region: Region) -> Result<(), TooLarge> {
        if region.len < WIDEST_PART {
            return region
                .halves()
                .into_iter()
                .try_for_each(|half| self.redo_root(image, half));
        }
        let root_bits = image.root_bits();
        let stride = root_bits - region.len;
        let first = region.first_bits() >> (32 - root_bits);
        let entry_at = |slot: u32| ROOT_AT + 4 * (first + slot);
        for slot in 0..1 << stride {
            Self::clear(image, entry_at(slot));
        }
        let spans = runs::spans(&self.runs(region), region.len, stride, |runs| {
            F::write_node(image, runs, root_bits)
        })?;
        let mut end = 1 << stride;
        for span in spans.iter().rev() {
            for slot in span.first..end {
                image.write(entry_at(slot), span.entry);
            }
            end = span.first;
        }
        Ok(())
    }

    /// Frees whatever hangs on an entry that is about to be overwritten.
    fn clear(image: &mut Image, entry_at: u32) {
        let entry = image.read(entry_at);
        if is_node(entry) {
            F::free_node(image, entry);
        }
    }

    fn runs(&self, region: Region) -> Vec<Run> {
        let inherited = (0..region.len)
            .rev()
            .find_map(|len| self.routes.get(&F::key(Region::new(region.start, len))));
        let last = Region::new(region.last(), F::BITS.into());
        let inside = self.routes.range(F::key(region)..=F::key(last));
        runs::flatten(
            region,
            inherited.copied().unwrap_or(0),
            inside.map(|(key, hop)| (F::region(*key), *hop)),
        )
    }
}
