//! The routing information base: every known prefix, with all the offers for it.
//!
//! It is a trie because neighbours send their tables in order, which leaves a B-tree half empty.

use std::net::IpAddr;
use std::ops::{Bound, RangeBounds};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::route::Route;
use crate::time::Tick;

/// Its prefixes have no host bits, and come in the order of [`IpNet`].
#[derive(Debug, Default)]
pub struct Rib(JointPrefixMap<IpNet, Route>);

impl Rib {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, prefix: &IpNet) -> Option<&Route> {
        self.0.get(prefix)
    }

    pub fn get_mut(&mut self, prefix: &IpNet) -> Option<&mut Route> {
        self.0.get_mut(prefix)
    }

    /// The prefix's route, and whether it is new. A new one is lost until something revives it.
    pub fn get_or_add(&mut self, prefix: IpNet, now: Tick) -> (&mut Route, bool) {
        let mut is_new = false;
        let route = self.0.entry(prefix).or_insert_with(|| {
            is_new = true;
            Route::lost(now)
        });
        (route, is_new)
    }

    pub fn remove(&mut self, prefix: &IpNet) {
        self.0.remove(prefix);
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &Route)> {
        self.0.iter()
    }

    pub fn range(&self, range: impl RangeBounds<IpNet>) -> impl Iterator<Item = (IpNet, &Route)> {
        let (start, end) = (range.start_bound().cloned(), range.end_bound().cloned());
        let routes = match start {
            Bound::Included(first) | Bound::Excluded(first) => {
                self.0.iter_from(&first_from(first), true)
            }
            Bound::Unbounded => self.0.iter(),
        };
        routes
            .skip_while(move |(prefix, _)| !(start, Bound::Unbounded).contains(prefix))
            .take_while(move |(prefix, _)| (Bound::Unbounded, end).contains(prefix))
    }
}

/// The first prefix without host bits that is not before `edge`. The trie would drop the host bits, and so
/// begin up to half a table too early.
fn first_from(edge: IpNet) -> IpNet {
    let zeros = match edge.addr() {
        IpAddr::V4(address) => address.to_bits().trailing_zeros(),
        IpAddr::V6(address) => address.to_bits().trailing_zeros(),
    };
    let shortest = edge.max_prefix_len() - zeros as u8;
    IpNet::new_assert(edge.addr(), edge.prefix_len().max(shortest))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    /// Few bits vary, so that prefixes nest and meet.
    fn any_prefix(random: &mut fastrand::Rng) -> IpNet {
        let (address, longest): (IpAddr, _) = match random.bool() {
            true => (Ipv4Addr::from(random.u32(..) & 0xc101_0083).into(), 32),
            false => (
                Ipv6Addr::from(random.u128(..) & (0xc101 << 112 | 0x83)).into(),
                128,
            ),
        };
        IpNet::new_assert(address, random.u8(..=longest))
    }

    #[test]
    fn a_range_is_that_of_a_sorted_set_wherever_it_begins_and_ends() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut rib, mut sorted) = (Rib::default(), BTreeSet::new());
        for _ in 0..2000 {
            let prefix = any_prefix(&mut random).trunc();
            if random.u8(..3) == 0 {
                rib.remove(&prefix);
                sorted.remove(&prefix);
            } else {
                assert_eq!(rib.get_or_add(prefix, Tick::ZERO).1, sorted.insert(prefix));
            }
            let range = [(); 2].map(|()| {
                let edge = any_prefix(&mut random);
                let edge = if random.bool() { edge } else { edge.trunc() };
                [
                    Bound::Included(edge),
                    Bound::Excluded(edge),
                    Bound::Unbounded,
                ][random.usize(..3)]
            });
            let range = (range[0], range[1]);
            let expected = sorted.iter().copied().filter(|it| range.contains(it));
            assert!(rib.range(range).map(|it| it.0).eq(expected), "{range:?}");
        }
    }
}
