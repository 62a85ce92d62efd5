//! Prefixes as the compiler sees them: addresses of both families stand at the top of a `u128`.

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

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.last() <= self.last()
    }

    pub fn halves(self) -> [Self; 2] {
        [self.start, self.last()].map(|address| Self::new(address, self.len + 1))
    }
}

#[derive(Clone, Copy)]
pub struct Route {
    pub start: u128,
    pub len: u32,
    pub hop: u16,
}

impl Route {
    /// How many first bits the two prefixes have in common.
    pub fn shared_bits(&self, other: &Self) -> u32 {
        let equal = (self.start ^ other.start).leading_zeros();
        equal.min(self.len).min(other.len)
    }
}

/// The slot of `address` in an array for the `stride` bits after the first `depth`.
pub fn slot_of(address: u128, depth: u32, stride: u32) -> u32 {
    address.unbounded_shl(depth).unbounded_shr(128 - stride) as u32
}

/// Of sorted routes, those whose hop differs from that of the route round them.
pub fn that_matter(routes: impl Iterator<Item = (Region, u16)>, inherited: u16) -> Vec<Route> {
    // The routes round the present one, outermost first: their last address and their hop.
    let mut open: Vec<(u128, u16)> = Vec::new();
    let mut kept = Vec::new();
    for (region @ Region { start, len }, hop) in routes {
        while open.pop_if(|(last, _)| *last < start).is_some() {}
        if hop != open.last().map_or(inherited, |(_, hop)| *hop) {
            open.push((region.last(), hop));
            kept.push(Route { start, len, hop });
        }
    }
    kept
}
