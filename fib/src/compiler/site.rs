//! Finds the array in which a change can be made.

use super::image::Image;
use super::region::{Region, slot_of};
use crate::layout::*;

/// The root, a branch or leaves: values for the `stride` bits after the first `depth`.
#[derive(Clone, Copy)]
pub struct Site {
    pub kind: u32,
    at: u32,
    depth: u32,
    stride: u32,
}

impl Site {
    pub fn root(image: &Image) -> Self {
        Self {
            kind: BRANCH,
            at: ROOT_AT,
            depth: 0,
            stride: image.budget.root_bits,
        }
    }

    /// The length of one slot's prefix.
    pub fn end(self) -> u32 {
        self.depth + self.stride
    }

    /// The slots that `change` touches.
    pub fn round(self, change: Region) -> Region {
        Region::new(change.start, change.len.min(self.end()))
    }

    pub fn value_at(self, address: u128) -> u32 {
        self.at + (slot_of(address, self.depth, self.stride) << self.kind)
    }

    /// The next array below this branch that holds all of `change`, unless its shape is due to be
    /// chosen again.
    pub fn below(self, image: &mut Image, change: Region) -> Option<Self> {
        let mut entry: u32 = image.read(self.value_at(change.start));
        let mut depth = self.end();
        while is_node(entry) && !is_list(entry) && depth < change.len {
            let (kind, at, stride) = (kind_of(entry), offset_of(entry), stride_of(entry));
            if kind != LIST_OR_SKIP {
                return image.bears_change(entry).then_some(Self {
                    kind,
                    at,
                    depth,
                    stride,
                });
            }
            let skip: Skip = image.read(at);
            let window = (change.start << depth >> 64) as u64;
            if (window ^ skip.prefix).leading_zeros() < skip.bits.into() {
                break;
            }
            (entry, depth) = (skip.inside, depth + u32::from(skip.bits));
        }
        None
    }
}
