//! The steady comparison of one family's routes with the kernel's.
//!
//! It keeps no second copy, and goes a slice at a time. The prefixes fall into buckets. A round
//! adds a digest of each of the kernel's to its bucket, and takes away that of each of the
//! mirror's. A bucket that no notification has touched should come to nothing. A dump can skip
//! routes while others change, so only one that is left over in two rounds running counts.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem;
use std::time::Instant;

use ipnet::IpNet;
use linux::netlink::Error;

use crate::pool::Pool;
use crate::reader::{Place, Reader};
use crate::rib::Rib;
use crate::route::Route;
use crate::{Pace, TableId};
use linux::Family;

/// A slice of either kind takes 2 ms or so.
const DATAGRAMS_PER_SLICE: usize = 4;
const PREFIXES_PER_SLICE: usize = 8192;
/// With more prefixes than these the comparison hardly rests. Only some steps then do a slice, so
/// that an idle router stays under 1% of a processor.
const LARGE_TABLE: usize = 20_000;
const STEPS_PER_SLICE_OF_A_LARGE_TABLE: u32 = 4;

pub type Bucket = u16;

pub fn bucket_of(prefix: IpNet) -> Bucket {
    let mut hasher = DefaultHasher::new();
    prefix.hash(&mut hasher);
    hasher.finish() as Bucket
}

enum Stage {
    Resting {
        until: Instant,
    },
    Kernel(Reader),
    Mirror {
        table: TableId,
        after: Option<IpNet>,
    },
}

pub struct Comparison {
    family: Family,
    stage: Stage,
    steps: u32,
    sums: HashMap<Bucket, u64>,
    touched: HashSet<Bucket>,
    /// What the last round had left over.
    suspects: HashSet<Bucket>,
}

impl Comparison {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            stage: Stage::Resting {
                until: Instant::now() + Pace::STEADY,
            },
            steps: 0,
            sums: HashMap::new(),
            touched: HashSet::new(),
            suspects: HashSet::new(),
        }
    }

    /// Says that a notification has come about this prefix.
    pub fn touch(&mut self, prefix: IpNet) {
        if !matches!(self.stage, Stage::Resting { .. }) {
            self.touched.insert(bucket_of(prefix));
        }
    }

    /// Does a slice of the work. Returns the buckets that have proved to differ.
    pub fn step(&mut self, tables: &Rib, pool: &Pool) -> Result<HashSet<Bucket>, Error> {
        self.steps = self.steps.wrapping_add(1);
        if tables.0.values().map(|it| it.len()).sum::<usize>() > LARGE_TABLE
            && !self.steps.is_multiple_of(STEPS_PER_SLICE_OF_A_LARGE_TABLE)
        {
            return Ok(HashSet::new());
        }
        if matches!(self.stage, Stage::Resting { until } if Instant::now() >= until) {
            self.stage = Stage::Kernel(Reader::begin(self.family)?);
        }
        for _ in 0..DATAGRAMS_PER_SLICE {
            if let Stage::Kernel(reader) = &mut self.stage
                && !reader.read(|place, routes| {
                    if tables.0.contains_key(&place.0) {
                        add(&mut self.sums, place, digest(place, routes));
                    }
                })?
            {
                self.stage = Stage::Mirror {
                    table: TableId(0),
                    after: None,
                };
            }
        }
        while let Stage::Mirror { table, after } = &mut self.stage {
            let Some((&next, prefixes)) = tables.0.range(*table..).next() else {
                return Ok(self.end_round());
            };
            *table = next;
            let start = after.unwrap_or_default();
            let mut rest = prefixes.iter_from(&start, after.is_none());
            for (prefix, &id) in rest.by_ref().take(PREFIXES_PER_SLICE) {
                let place = (*table, prefix);
                let taken = digest(place, pool.get(id)).wrapping_neg();
                add(&mut self.sums, place, taken);
                *after = Some(prefix);
            }
            match (rest.next(), table.0.checked_add(1)) {
                (Some(_), _) => break,
                (None, Some(next)) => (*table, *after) = (TableId(next), None),
                (None, None) => return Ok(self.end_round()),
            }
        }
        Ok(HashSet::new())
    }

    fn end_round(&mut self) -> HashSet<Bucket> {
        let old = mem::replace(self, Self::new(self.family));
        let left_over = old.sums.into_iter().filter(|&(_, sum)| sum != 0);
        let (proved, suspects) = left_over
            .map(|(bucket, _)| bucket)
            .filter(|bucket| !old.touched.contains(bucket))
            .partition(|bucket| old.suspects.contains(bucket));
        self.suspects = suspects;
        if !self.suspects.is_empty() {
            let until = Instant::now();
            self.stage = Stage::Resting { until };
        }
        proved
    }
}

fn add(sums: &mut HashMap<Bucket, u64>, (_, prefix): Place, digest: u64) {
    let sum = sums.entry(bucket_of(prefix)).or_default();
    *sum = sum.wrapping_add(digest);
}

fn digest(place: Place, routes: &[Route]) -> u64 {
    let mut hasher = DefaultHasher::new();
    place.hash(&mut hasher);
    for route in routes {
        if place.1.addr().is_ipv4() || route.next_hops.len() < 2 {
            route.hash(&mut hasher);
            continue;
        }
        // IPv6 siblings are routes of their own. A message shows the details of the one that it
        // begins with, which is the first in a dump and the newest in a notification.
        let mut hops = route.next_hops.clone();
        hops.sort_unstable_by_key(|hop| (hop.ifindex, hop.gateway));
        (route.metric, route.source, hops).hash(&mut hasher);
    }
    hasher.finish()
}
