//! Writes and frees the nodes that [`crate::layout`] describes.

use std::cmp::Reverse;

use super::TooLarge;
use super::image::Image;
use super::region::{Route, slot_of};
use super::shape::Shape;
use crate::layout::*;

/// The prefix of a list's last route.
const EVERY_ADDRESS: u32 = 1 << 31;

/// The entries for the `stride` bits after the `depth` that the sorted routes share, with the nodes
/// that they name. `inherited` is the hop of what the routes leave out.
pub fn write_slots(
    image: &mut Image,
    mut routes: &[Route],
    depth: u32,
    stride: u32,
    inherited: u16,
) -> Result<Vec<u32>, TooLarge> {
    let mut entries = vec![inherited.into(); 1 << stride];
    let (end, slot_of) = (depth + stride, |route: &Route| {
        slot_of(route.start, depth, stride) as usize
    });
    // A route comes before those inside it, which therefore overwrite or inherit its hop.
    while let Some(first) = routes.first() {
        let slot = slot_of(first);
        let taken = if first.len <= end {
            entries[slot..][..1 << (end - first.len)].fill(first.hop.into());
            1
        } else {
            let count = routes.iter().take_while(|it| slot_of(it) == slot).count();
            entries[slot] = write_node(image, &routes[..count], end, entries[slot] as u16)?;
            count
        };
        routes = &routes[taken..];
    }
    Ok(entries)
}

fn write_node(
    image: &mut Image,
    routes: &[Route],
    depth: u32,
    inherited: u16,
) -> Result<u32, TooLarge> {
    match Shape::best(routes, depth, inherited, image.budget, image.has_skips) {
        Shape::Leaves { stride, wide } => {
            let hops = write_slots(image, routes, depth, stride, inherited)?;
            let kind = if wide { WIDE_LEAVES } else { NARROW_LEAVES };
            let node = image.add_node(kind, MAX_STRIDE - stride, &leaves(&hops, wide))?;
            // A line is as soon written again, and the Internet has too many to keep count of.
            if 1 << stride > LINE {
                image.expect_changes(node, routes.len());
            }
            Ok(node)
        }
        Shape::Branch { stride } => {
            let entries = write_slots(image, routes, depth, stride, inherited)?;
            let branch = image.add_node(BRANCH, MAX_STRIDE - stride, &entries)?;
            image.expect_changes(branch, routes.len());
            Ok(branch)
        }
        Shape::List { hop_bits } => {
            let word = |route: &Route| {
                let prefix = slot_of(route.start, depth, 32) | EVERY_ADDRESS >> (route.len - depth);
                prefix | u32::from(route.hop)
            };
            let mut routes = routes.to_vec();
            routes.sort_unstable_by_key(|route| Reverse(route.len));
            let last = EVERY_ADDRESS | u32::from(inherited);
            let words: Vec<_> = routes.iter().map(word).chain([last]).collect();
            image.add_node(LIST_OR_SKIP, hop_bits - 1, &words)
        }
        Shape::Skip { bits } => {
            let window = (routes[0].start << depth >> 64) as u64;
            let skip = Skip {
                prefix: (window >> (63 - bits) | 1) << (63 - bits),
                inside: write_slots(image, routes, depth + bits, 0, inherited)?[0],
                outside: inherited,
                bits: bits as u16,
            };
            image.add_node(LIST_OR_SKIP, 0, &[skip])
        }
    }
}

/// The bytes of leaves with these hops.
pub fn leaves(hops: &[u32], wide: bool) -> Vec<u8> {
    match wide {
        true => (hops.iter().flat_map(|hop| (*hop as u16).to_ne_bytes())).collect(),
        false => hops.iter().map(|hop| *hop as u8).collect(),
    }
}

/// Frees whatever hangs on `count` entries that are about to be overwritten.
pub fn free_slots(image: &mut Image, first_at: u32, count: u32) {
    for slot in 0..count {
        free(image, image.read(first_at + 4 * slot));
    }
}

fn free(image: &mut Image, entry: u32) {
    if !is_node(entry) {
        return;
    }
    let at = offset_of(entry);
    let size = match kind_of(entry) {
        LIST_OR_SKIP if is_list(entry) => {
            let prefix = |index: u32| image.read::<u32>(at + 4 * index) & !hop_mask_of(entry);
            let routes = (0..).take_while(|index| prefix(*index) != EVERY_ADDRESS);
            4 * (routes.count() + 1)
        }
        LIST_OR_SKIP => {
            free(image, image.read::<Skip>(at).inside);
            size_of::<Skip>()
        }
        BRANCH => {
            free_slots(image, at, 1 << stride_of(entry));
            4 << stride_of(entry)
        }
        width => 1 << (width + stride_of(entry)),
    };
    image.remove_node(entry, size);
}
