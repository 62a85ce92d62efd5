//! Writes the nodes that [`crate::v6`] reads.

use super::image::Image;
use super::runs::{self, Region, Run, Span};
use super::{Encoding, Site, TooLarge};
use crate::layout::{LINE, NODE, is_node};
use crate::v6::{
    BUCKET_BITS_SHIFT, ENTRIES_AT, GROUP_SHIFT, LINE_MASK, MAX_LEVELS, RANGES, STRIDE,
    bucket_bits_of, group_of, next_entry_at,
};
use crate::{Family, V6};

/// With this many, a bucket has 8 keys and cannot overflow.
const MAX_BUCKET_BITS: u32 = 13;
const BUCKET_COST: usize = 2;
/// What a range costs, by the further steps to it. A batch waits for its deepest look-up.
const STEP_COSTS: [usize; MAX_LEVELS as usize] = [0, 1, 8];

pub static W: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(8);
impl Encoding for V6 {
    const MAGIC: u32 = u32::from_le_bytes(*b"rw6a");
    const ROOT_BITS: [u32; 2] = [8, 16];
    type Key = ([u64; 2], u8);

    fn key(region: Region) -> Self::Key {
        (Self::address(region.start), region.len as u8)
    }

    fn region(([high, low], len): Self::Key) -> Region {
        Region {
            start: u128::from(high) << 64 | u128::from(low),
            len: len.into(),
        }
    }

    fn write_node(image: &mut Image, runs: &[Run], depth: u32) -> Result<u32, TooLarge> {
        // Below the small root, the node sees the whole first group again.
        let group = depth / STRIDE;
        let spans = runs::spans(runs, group * STRIDE, STRIDE, |runs| {
            Self::write_node(image, runs, (group + 1) * STRIDE)
        })?;
        write_buckets(image, &spans, group, best_bucket_bits(&spans, group))
    }

    fn free_node(image: &mut Image, entry: u32) {
        let node = (entry & LINE_MASK) * LINE;
        let size = LINE << bucket_bits_of(entry);
        for bucket in (node..node + size).step_by(LINE as usize) {
            let entries: [u32; RANGES] = image.read(bucket + ENTRIES_AT);
            for child in entries.into_iter().filter(|child| is_node(*child)) {
                Self::free_node(image, child);
            }
        }
        image.free(node, size);
    }

    fn narrow(image: &Image, mut site: Site, change: Region) -> Site {
        let address = Self::address(change.start);
        let mut entry_at = site.entry_at;
        loop {
            let entry = image.read(entry_at);
            let depth = group_of(entry) * STRIDE;
            if !is_node(entry) || depth > change.len {
                return site;
            }
            if depth > site.region.len {
                let region = Region::new(change.start, depth);
                site = Site { entry_at, region };
            }
            match next_entry_at(image.bytes(), entry, address) {
                Some(next) => entry_at = next,
                None => return site,
            }
        }
    }
}

/// Weighs the cache lines of more buckets against the further steps in those that overflow.
fn best_bucket_bits(spans: &[Span], group: u32) -> u32 {
    if spans.len() <= RANGES {
        return 0;
    }
    // Nearly every look-up passes through the few nodes of the second group.
    let traffic = if group == 1 { 4 } else { 1 };
    let cost = |bits: u32| {
        let mut cost = BUCKET_COST << bits;
        for bucket in buckets(spans, bits) {
            let further_steps = (bucket.len() - 1).checked_ilog(RANGES).unwrap_or(0);
            match STEP_COSTS.get(further_steps as usize) {
                Some(step_cost) => cost += traffic * bucket.len() * step_cost,
                None => return usize::MAX,
            }
        }
        cost
    };
    let most = MAX_BUCKET_BITS.min(spans.len().ilog2() + 1);
    (0..=most).min_by_key(|bits| cost(*bits)).unwrap_or(most)
}

/// The spans that reach into each of `1 << bits` buckets.
fn buckets(spans: &[Span], bits: u32) -> impl Iterator<Item = &[Span]> {
    let mut rest = spans;
    (1..=1 << bits).map(move |next_bucket: u32| {
        let end = next_bucket << (STRIDE - bits);
        let count = 1 + rest[1..].iter().take_while(|span| span.first < end).count();
        let inside = &rest[..count];
        let last_ends_here = rest.get(count).is_some_and(|span| span.first == end);
        rest = &rest[count - usize::from(!last_ends_here)..];
        inside
    })
}

fn write_buckets(
    image: &mut Image,
    spans: &[Span],
    group: u32,
    bits: u32,
) -> Result<u32, TooLarge> {
    let node = image.allocate(LINE << bits)?;
    for (index, spans) in (0..).zip(buckets(spans, bits)) {
        write_bucket(image, node + index * LINE, spans, group)?;
    }
    Ok(NODE | (group << GROUP_SHIFT) | (bits << BUCKET_BITS_SHIFT) | (node / LINE))
}

fn write_bucket(
    image: &mut Image,
    bucket: u32,
    mut spans: &[Span],
    group: u32,
) -> Result<(), TooLarge> {
    let mut lasts = [u16::MAX; RANGES - 1];
    let mut entries = [0; RANGES];
    let most_per_range = RANGES.pow((spans.len() - 1).checked_ilog(RANGES).unwrap_or(0));
    for range in 0..RANGES {
        // Only as many spans move a level down as the ranges after this one cannot take.
        let surplus = spans.len().saturating_sub(RANGES - 1 - range);
        let (taken, rest) = spans.split_at(surplus.clamp(1, most_per_range));
        entries[range] = match taken {
            [only] => only.entry,
            _ => write_buckets(image, taken, group, 0)?,
        };
        let Some(next) = rest.first() else { break };
        lasts[range] = (next.first - 1) as u16;
        spans = rest;
    }
    image.write(bucket, lasts);
    image.write(bucket + ENTRIES_AT, entries);
    Ok(())
}
