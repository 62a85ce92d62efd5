//! One walk through the RIB, in slices, stands in for every route's timers.

use std::ops::Bound;
use std::time::Duration;

use ipnet::IpNet;

use super::Router;
use super::links::leads_here;
use crate::Metric;
use crate::time::Tick;

const SLICE: usize = 1024;
/// The rest after a walk, for each route in it: 100,000 routes may expire a second late.
const REST: Duration = Duration::from_micros(10);

#[derive(Debug, Default)]
pub struct Sweep {
    /// Where the walk under way goes on.
    resume: Option<Bound<IpNet>>,
    /// The earliest time at which any route may need attention.
    due: Tick,
    rest_until: Tick,
}

impl Sweep {
    pub fn schedule(&mut self, at: Tick) {
        self.due.no_later_than(at);
    }

    pub fn deadline(&self) -> Tick {
        if self.resume.is_some() || self.due == Tick::ZERO {
            Tick::ZERO
        } else {
            self.due.max(self.rest_until)
        }
    }
}

impl Router {
    /// For when offers have become void, or the rules for them have changed.
    pub(super) fn sweep_at_once(&mut self) {
        self.sweep.schedule(Tick::ZERO);
        self.run_sweep();
    }

    pub(super) fn run_sweep(&mut self) {
        if self.now < self.sweep.deadline() {
            return;
        }
        let start = self.sweep.resume.take().unwrap_or_else(|| {
            // Each route that is visited states its next deadline afresh.
            self.sweep.due = Tick::NEVER;
            Bound::Unbounded
        });
        let routes = self.rib.range((start, Bound::Unbounded));
        let slice: Vec<IpNet> = routes.take(SLICE).map(|(prefix, _)| prefix).collect();
        let links = self.links.clone();
        for &prefix in &slice {
            self.update(prefix, |route, segments| {
                for offer in &mut route.offers {
                    let segment = segments.get(&offer.path.segment);
                    let spec = segment.map(|segment| &segment.spec);
                    if !spec.is_some_and(|it| {
                        it.accepts(offer.path.neighbor)
                            && it.import(prefix, offer)
                            && !leads_here(&links, it, offer)
                    }) {
                        offer.metric = Metric::INFINITY;
                    }
                }
            });
        }
        self.sweep.resume = slice.get(SLICE - 1).copied().map(Bound::Excluded);
        self.journal.reloading &= self.sweep.deadline() == Tick::ZERO;
        self.sweep.rest_until = self.now + REST * self.rib.len() as u32;
    }
}
