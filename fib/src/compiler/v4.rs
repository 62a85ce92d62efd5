//! Writes the nodes that [`crate::v4`] reads.

use super::image::Image;
use super::runs::{self, Region, Run};
use super::{Encoding, TooLarge};
use crate::V4;
use crate::layout::{NODE, is_node};
use crate::v4::{BITMAP_BYTES, OFFSET_MASK, STRIDE, WIDTH_MASK};

/// log2 of the width of values among which is a node.
const WIDE: u32 = 2;

impl Encoding for V4 {
    const MAGIC: u32 = u32::from_le_bytes(*b"rw4a");
    // Either way a node ends at bit 24, where most routes do.
    const ROOT_BITS: [u32; 2] = [12, 18];
    type Key = (u32, u8);

    fn key(region: Region) -> Self::Key {
        (region.first_bits(), region.len as u8)
    }

    fn region((address, len): Self::Key) -> Region {
        Region {
            start: u128::from(address) << 96,
            len: len.into(),
        }
    }

    fn write_node(image: &mut Image, runs: &[Run], depth: u32) -> Result<u32, TooLarge> {
        let spans = runs::spans(runs, depth, STRIDE, |runs| {
            Self::write_node(image, runs, depth + STRIDE)
        })?;
        let width = match spans.iter().fold(0, |bits, span| bits | span.entry) {
            0..=0xff => 0,
            0x100..=0xffff => 1,
            _ => WIDE,
        };
        let node = image.allocate(node_size(spans.len() as u32, width))?;
        let changes = spans[1..].iter().map(|span| 1 << span.first).sum::<u64>();
        image.write(node, changes);
        for (run, span) in (0..).zip(&spans) {
            let value_at = node + BITMAP_BYTES + (run << width);
            match width {
                0 => image.write(value_at, span.entry as u8),
                1 => image.write(value_at, span.entry as u16),
                _ => image.write(value_at, span.entry),
            }
        }
        Ok(NODE | node | width)
    }

    fn free_node(image: &mut Image, entry: u32) {
        let (node, width) = (entry & OFFSET_MASK, entry & WIDTH_MASK);
        let values = image.read::<u64>(node).count_ones() + 1;
        if width == WIDE {
            for run in 0..values {
                let value = image.read(node + BITMAP_BYTES + (run << WIDE));
                if is_node(value) {
                    Self::free_node(image, value);
                }
            }
        }
        image.free(node, node_size(values, width));
    }
}

fn node_size(values: u32, width: u32) -> u32 {
    BITMAP_BYTES + (values << width).next_multiple_of(BITMAP_BYTES)
}
