//! From nested prefixes to flat runs, and from runs to a node's slots.
//!
//! Addresses of both families stand at the top of a `u128` here.

use super::TooLarge;

/// The addresses of one prefix.
#[derive(Clone, Copy)]
pub struct Region {
    pub start: u128,
    pub len: u32,
}

impl Region {
    pub fn new(address: u128, len: u32) -> Self {
        let start = address & !u128::MAX.unbounded_shr(len);
        Self { start, len }
    }

    pub fn last(self) -> u128 {
        self.start | u128::MAX.unbounded_shr(self.len)
    }

    pub fn first_bits(self) -> u32 {
        (self.start >> 96) as u32
    }

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.last() <= self.last()
    }

    pub fn halves(self) -> [Self; 2] {
        [self.start, self.last()].map(|address| Self::new(address, self.len + 1))
    }
}

/// Addresses with one hop, from `start` up to the next run.
#[derive(Clone, Copy)]
pub struct Run {
    pub start: u128,
    pub hop: u16,
}

/// Slots of a node with one entry, from `first` up to the next span.
#[derive(Clone, Copy)]
pub struct Span {
    pub first: u32,
    pub entry: u32,
}

/// The runs of `region`, given the sorted routes inside it and the hop of what they leave out.
pub fn flatten(
    region: Region,
    inherited: u16,
    routes: impl Iterator<Item = (Region, u16)>,
) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    let mut begin = |start: u128, hop: u16| {
        runs.pop_if(|run| run.start == start);
        if runs.last().is_none_or(|run| run.hop != hop) {
            runs.push(Run { start, hop });
        }
    };
    begin(region.start, inherited);
    // The routes round the present address, outermost first: their last address and their hop.
    let mut open: Vec<(u128, u16)> = Vec::new();
    for route in routes.map(Some).chain([None]) {
        let position = route.map_or(region.last(), |(prefix, _)| prefix.start);
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < position) {
            begin(last + 1, open.last().map_or(inherited, |(_, hop)| *hop));
        }
        if let Some((prefix, hop)) = route {
            begin(prefix.start, hop);
            open.push((prefix.last(), hop));
        }
    }
    runs
}

/// Spreads runs over the slots of the `stride` bits after the first `depth`. The first run may
/// have started earlier. `descend` makes the entry of each slot that holds several runs.
pub fn spans(
    runs: &[Run],
    depth: u32,
    stride: u32,
    mut descend: impl FnMut(&[Run]) -> Result<u32, TooLarge>,
) -> Result<Vec<Span>, TooLarge> {
    let slot_of = |run: &Run| (run.start << depth).unbounded_shr(128 - stride) as u32;
    let mut spans: Vec<Span> = Vec::with_capacity(runs.len().min(1 << stride));
    let mut begin = |first: u32, entry: u32| {
        spans.pop_if(|span| span.first == first);
        if first < 1 << stride && spans.last().is_none_or(|span| span.entry != entry) {
            spans.push(Span { first, entry });
        }
    };
    begin(0, runs[0].hop.into());
    let mut next = 1;
    while let Some(run) = runs.get(next) {
        let slot = slot_of(run);
        if run.start.unbounded_shl(depth + stride) == 0 {
            begin(slot, run.hop.into());
            next += 1;
        } else {
            let inside = runs[next..].iter().take_while(|run| slot_of(run) == slot);
            let end = next + inside.count();
            begin(slot, descend(&runs[next - 1..end])?);
            begin(slot + 1, runs[end - 1].hop.into());
            next = end;
        }
    }
    Ok(spans)
}
