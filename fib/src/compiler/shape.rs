//! Chooses the kind and the stride of a node, by what its routes can pay for.
//!
//! Every choice is bounded by a number of bytes for each route, so no table makes the trie explode.

use super::region::Route;
use crate::layout::{LINE, MAX_STRIDE, MIN_STRIDE};

/// A line's words, but for the route that holds every address.
const LIST_ROUTES: usize = LINE as usize / 4 - 1;
/// A batch takes skips one by one, so a branch is quicker for fewer bits.
const SHORTEST_SKIP: u32 = 12;
const LONGEST_SKIP: u32 = 63;
/// About what a branch below this one will take.
const USUAL_STRIDE: u32 = 6;

/// How much memory a table of some size spends on speed.
#[derive(Clone, Copy)]
pub struct Budget {
    /// The size of table from which this one applies.
    pub from_routes: usize,
    pub root_bits: u32,
    /// The most bytes of leaves for each route.
    pub leaf_bytes: usize,
    /// The bytes that it is worth to spare one route a step.
    pub step_bytes: usize,
}

#[derive(Clone, Copy)]
pub enum Shape {
    Leaves { stride: u32, wide: bool },
    List { hop_bits: u32 },
    Skip { bits: u32 },
    Branch { stride: u32 },
}

impl Shape {
    /// For one or more sorted routes that are longer than the `depth` bits which they share.
    pub fn best(routes: &[Route], depth: u32, inherited: u16, budget: Budget, skips: bool) -> Self {
        let (mut longest, mut shared, mut hops) = (0, u32::MAX, inherited);
        for route in routes {
            longest = longest.max(route.len - depth);
            shared = shared.min(route.shared_bits(&routes[0]) - depth);
            hops |= route.hop;
        }
        let hop_bits = (hops | 2).ilog2() + 1;
        let list_bits = 31 - hop_bits;

        let affordable = || 1 << longest <= budget.leaf_bytes * routes.len();
        if longest <= MIN_STRIDE || longest <= MAX_STRIDE && affordable() {
            let (stride, wide) = (longest, hop_bits > 8);
            Self::Leaves { stride, wide }
        } else if routes.len() <= LIST_ROUTES && longest <= list_bits {
            Self::List { hop_bits }
        } else if skips && shared >= SHORTEST_SKIP {
            let bits = shared.min(LONGEST_SKIP);
            Self::Skip { bits }
        } else {
            let stride = branch_stride(routes, depth, longest, list_bits, budget);
            Self::Branch { stride }
        }
    }
}

/// Weighs a wider array against the further branches that a narrower one leaves to its routes.
fn branch_stride(
    routes: &[Route],
    depth: u32,
    longest: u32,
    list_bits: u32,
    budget: Budget,
) -> u32 {
    // For each run of one route too many for a list, the stride that parts them.
    let runs = routes
        .iter()
        .zip(routes.get(LIST_ROUTES..).unwrap_or_default());
    let parting: Vec<_> = runs
        .map(|(first, last)| (first.shared_bits(last) + 1 - depth) as u8)
        .collect();
    // The routes, by the stride that brings them into a list.
    let mut needing = [0; 130];
    for (index, route) in routes.iter().enumerate() {
        let own_runs = &parting[index.saturating_sub(LIST_ROUTES)..parting.len().min(index + 1)];
        let crowded = u32::from(own_runs.iter().copied().fold(0, u8::max));
        let too_long = (route.len - depth).saturating_sub(list_bits);
        needing[crowded.max(too_long) as usize] += 1;
    }
    let cost = |stride: &u32| {
        let left_over = (1..).zip(&needing[*stride as usize + 1..=longest as usize + 1]);
        let bits: usize = left_over
            .map(|(missing, routes)| (USUAL_STRIDE as usize + missing) * routes)
            .sum();
        (4 << stride) + bits * budget.step_bytes / USUAL_STRIDE as usize
    };
    let strides = MIN_STRIDE..=longest.min(MAX_STRIDE);
    strides.min_by_key(cost).unwrap_or(MIN_STRIDE)
}
