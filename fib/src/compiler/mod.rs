//! Turns routes into a trie, and keeps it up to date.
//!
//! The compiler owns the routes and one image of the trie, which nobody else reads while it
//! changes. A change marks its prefix. Compiling finds the lowest array above each marked prefix,
//! and replaces just the slots of it that the prefix touches.

mod encoding;
mod image;
mod nodes;
mod region;
mod shape;
mod site;

use std::collections::BTreeMap;

use crate::layout::{BRANCH, WIDE_LEAVES};
use crate::lookup::Bits;
pub use encoding::Encoding;
use image::Image;
use region::{Region, Route};
use shape::Budget;
use site::Site;

/// What an entry can address.
pub const MAX_BYTES: usize = 1 << 28;
/// So many changes are never a reason to start afresh.
const FEW_CHANGES: usize = 256;
/// Wider regions are compiled in parts of this length, which bounds the memory for their routes.
const WIDEST_PART: u32 = 8;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the routes need a trie of more than {} MiB", MAX_BYTES >> 20)]
pub struct TooLarge;

/// A table of routes that compiles to a trie.
pub struct Compiler<F: Encoding> {
    routes: BTreeMap<F::Key, u16>,
    /// `None` when everything has to be compiled afresh.
    image: Option<Image>,
    changes: Vec<F::Key>,
    work: usize,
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
            work: 0,
        }
    }

    /// The number of routes.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// How many routes all compilations so far have gone through.
    pub fn work(&self) -> usize {
        self.work
    }

    /// The hop of exactly this prefix.
    pub fn get(&self, prefix: F::Prefix) -> Option<u16> {
        self.routes.get(&Self::key(prefix)).copied()
    }

    /// Adds or replaces a route, and returns the hop that it had. Host bits are ignored. Hop 0
    /// hides shorter prefixes like any other. Hops below 256 make the smallest trie.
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
            (self.suits(image.budget) && !image.is_wasteful()).then_some(image)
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
        if self.changes.len() > FEW_CHANGES + self.routes.len() / 16 {
            self.image = None;
            self.changes = Vec::new();
        }
        if self.image.is_some() {
            self.changes.push(key);
        }
    }

    fn budget_for(routes: usize) -> Budget {
        let reached = |budget: &&Budget| budget.from_routes <= routes;
        *F::BUDGETS.iter().rfind(reached).unwrap_or(&F::BUDGETS[0])
    }

    /// A table keeps its budget down to half of the routes, so that no flapping route flips it.
    fn suits(&self, budget: Budget) -> bool {
        (Self::budget_for(self.len()).from_routes..=2 * self.len()).contains(&budget.from_routes)
    }

    fn compile_afresh(&mut self) -> Result<Image, TooLarge> {
        let budget = Self::budget_for(self.len());
        let mut image = Image::new(F::MAGIC, budget, F::Address::HAS_SKIPS);
        let root = Site::root(&image);
        self.redo(&mut image, root, Region::new(0, 0))?;
        image.mark_fresh();
        Ok(image)
    }

    fn update(&mut self, image: &mut Image, sorted_changes: &[F::Key]) -> Result<(), TooLarge> {
        let mut redone: Option<Region> = None;
        for change in sorted_changes.iter().map(|key| F::region(*key)) {
            if redone.is_some_and(|region| region.contains(change)) {
                continue;
            }
            redone = Some(self.apply(image, Site::root(image), change)?);
        }
        Ok(())
    }

    /// Makes a change in the branch `site` or below it, and returns the region that is now right.
    fn apply(&mut self, image: &mut Image, site: Site, change: Region) -> Result<Region, TooLarge> {
        match site.below(image, change) {
            Some(branch) if branch.kind == BRANCH => return self.apply(image, branch, change),
            Some(leaves) if self.patch(image, leaves, leaves.round(change))? => {
                return Ok(leaves.round(change));
            }
            _ => self.redo(image, site, site.round(change))?,
        }
        Ok(site.round(change))
    }

    /// Compiles a region that spans whole leaves, and says whether they were fine and wide enough.
    fn patch(&mut self, image: &mut Image, leaves: Site, region: Region) -> Result<bool, TooLarge> {
        let (routes, inherited) = self.routes_in(region);
        let wide = leaves.kind == WIDE_LEAVES;
        let fits = |hop: u16| wide || hop <= u8::MAX.into();
        if !fits(inherited)
            || !routes
                .iter()
                .all(|it| it.len <= leaves.end() && fits(it.hop))
        {
            return Ok(false);
        }
        let stride = leaves.end() - region.len;
        let hops = nodes::write_slots(image, &routes, region.len, stride, inherited)?;
        image.write(leaves.value_at(region.start), &nodes::leaves(&hops, wide));
        Ok(true)
    }

    /// Compiles a region that spans whole entries of the branch `site`.
    fn redo(&mut self, image: &mut Image, site: Site, region: Region) -> Result<(), TooLarge> {
        if region.len < WIDEST_PART {
            let mut halves = region.halves().into_iter();
            return halves.try_for_each(|half| self.redo(image, site, half));
        }
        let (routes, inherited) = self.routes_in(region);
        let (first_at, stride) = (site.value_at(region.start), site.end() - region.len);
        nodes::free_slots(image, first_at, 1 << stride);
        let entries = nodes::write_slots(image, &routes, region.len, stride, inherited)?;
        image.write(first_at, &entries);
        Ok(())
    }

    /// The routes that matter in a region, and the hop of what they leave out.
    fn routes_in(&mut self, region: Region) -> (Vec<Route>, u16) {
        let inherited = (0..region.len)
            .rev()
            .find_map(|len| self.routes.get(&F::key(Region::new(region.start, len))))
            .map_or(0, |hop| *hop);
        let last = Region::new(region.last(), F::BITS.into());
        let inside = (self.routes.range(F::key(region)..=F::key(last)))
            .inspect(|_| self.work += 1)
            .map(|(key, hop)| (F::region(*key), *hop));
        (region::that_matter(inside, inherited), inherited)
    }
}
