//! Writes the nodes that [`crate::v6`] reads.

use super::image::Image;
use super::runs::{self, Region, Run, Span};
use super::{Encoding, Site, TooLarge};
use crate::layout::{LINE, NODE, is_node};
use crate::v6::{
    BUCKET_BITS_SHIFT, ENTRIES_AT, GROUP_SHIFT, LINE_MASK, MAX_LEVELS, RANGES, SKIP_SHIFT, STRIDE,
    bucket_bits_of, group_of, next_entry_at,
};
use crate::{Addressing, V6};

/// With this many, a bucket has 8 keys and cannot overflow.
const MAX_BUCKET_BITS: u32 = 13;
const BUCKET_COST: usize = 2;
/// What a range costs, by the further steps to it. A batch waits for its deepest look-up.
const STEP_COSTS: [usize; MAX_LEVELS as usize] = [0, 1, 8];

impl Encoding for V6 {
    const MAGIC: u32 = u32::from_le_bytes(*b"rw6b");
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
        write_buckets(image, &spans, group, Shape::best(&spans, group))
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

/// Which bits of a key choose its bucket.
#[derive(Clone, Copy)]
struct Shape {
    skip: u32,
    bits: u32,
}

impl Shape {
    const ONE_BUCKET: Self = Self { skip: 0, bits: 0 };

    /// Weighs the cache lines of more buckets against the further steps in those that overflow.
    fn best(spans: &[Span], group: u32) -> Self {
        if spans.len() <= RANGES {
            return Self::ONE_BUCKET;
        }
        // Nearly every look-up passes through the few nodes of the second group.
        let traffic = if group == 1 { 4 } else { 1 };
        let mut best = (usize::MAX, Self::ONE_BUCKET);
        for bits in (spans.len() / (2 * RANGES)).max(1).ilog2()..=MAX_BUCKET_BITS {
            for skip in [0, 4, 8, 12]
                .into_iter()
                .filter(|skip| skip + bits <= STRIDE)
            {
                let (shape, lines) = (Self { skip, bits }, BUCKET_COST << bits);
                if lines >= best.0 {
                    return best.1;
                }
                if let Some(steps) = shape.overflow(spans, (best.0 - lines - 1) / traffic) {
                    best = (lines + traffic * steps, shape);
                }
            }
        }
        best.1
    }

    /// What the further steps cost, unless a bucket would need too many or the cost passes `limit`.
    /// Most shapes pass it early, and dealing all spans for them would be most of a compilation.
    fn overflow(self, spans: &[Span], limit: usize) -> Option<usize> {
        let cost = |count: usize| {
            let further_steps = (count - 1).checked_ilog(RANGES).unwrap_or(0);
            Some(STEP_COSTS.get(further_steps as usize)? * (count + 2).saturating_sub(RANGES))
        };
        let (mut counts, mut total) = (vec![0_usize; 1 << self.bits], 0);
        self.deal(spans, |bucket, _| {
            counts[bucket] += 1;
            if counts[bucket] > RANGES {
                total += cost(counts[bucket])? - cost(counts[bucket] - 1)?;
            }
            (total <= limit).then_some(())
        })?;
        Some(total)
    }

    /// Gives each bucket, in order, the spans in which its keys' answer changes, until `give`
    /// refuses one.
    fn deal(self, spans: &[Span], mut give: impl FnMut(usize, Span) -> Option<()>) -> Option<()> {
        let (buckets, shift) = (1 << self.bits, STRIDE - self.skip - self.bits);
        let mut last_entries = vec![None; buckets];
        let ends = spans[1..]
            .iter()
            .map(|next| next.first)
            .chain([1 << STRIDE]);
        for (span, end) in spans.iter().zip(ends) {
            for block in (span.first >> shift..=(end - 1) >> shift).take(buckets) {
                let bucket = block as usize & (buckets - 1);
                if last_entries[bucket].replace(span.entry) != Some(span.entry) {
                    give(bucket, *span)?;
                }
            }
        }
        Some(())
    }
}

fn write_buckets(
    image: &mut Image,
    spans: &[Span],
    group: u32,
    shape: Shape,
) -> Result<u32, TooLarge> {
    let node = image.allocate(LINE << shape.bits)?;
    if shape.bits == 0 {
        write_bucket(image, node, spans, group)?;
    } else {
        let mut buckets = vec![Vec::with_capacity(RANGES); 1 << shape.bits];
        shape.deal(spans, |bucket, span| {
            buckets[bucket].push(span);
            Some(())
        });
        for (index, spans) in (0..).zip(&buckets) {
            write_bucket(image, node + index * LINE, spans, group)?;
        }
    }
    Ok(NODE
        | (group << GROUP_SHIFT)
        | (shape.bits << BUCKET_BITS_SHIFT)
        | (shape.skip << SKIP_SHIFT)
        | (node / LINE))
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
            _ => write_buckets(image, taken, group, Shape::ONE_BUCKET)?,
        };
        let Some(next) = rest.first() else { break };
        lasts[range] = (next.first - 1) as u16;
        spans = rest;
    }
    image.write(bucket, lasts);
    image.write(bucket + ENTRIES_AT, entries);
    Ok(())
}
