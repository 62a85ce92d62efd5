//! The state machine.

mod announced;
mod clear;
mod conditions;
mod filtered;
mod input;
mod journal;
mod limits;
mod links;
mod neighbors;
mod reports;
mod requests;
mod saved;
mod search;
mod sequence;
mod summaries;
mod sweep;
mod trace;
mod transmit;
mod update;
mod uptime;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

pub use self::clear::{ClearedRoutes, Scope};
use self::conditions::Conditions;
pub use self::saved::ResumeError;
use self::search::Search;
use self::sequence::Sequence;
use self::summaries::Components;
use self::sweep::Sweep;
use crate::family::is_routable;
use crate::interner::Interner;
use crate::rib::Rib;
use crate::route::{Import, Local, Path};
use crate::segment::{Content, Drain, Segment};
use crate::segment_id::SegmentId;
use crate::time::{Pacer, Rate, Tick};
use crate::{Config, Counters, Event, Imported, Link, Now, Query, RouteChange, Timers, Transmit};

/// What neighbours get, beyond a pause between triggered updates, to leave a draining router.
const DRAIN_NOTICE: Duration = Duration::from_secs(1);

/// A RIP and RIPng router.
///
/// After each input, take all that the `poll_` methods give. Then call
/// [`handle_timeout`](Self::handle_timeout) when [`poll_timeout`](Self::poll_timeout) says.
#[derive(Debug)]
pub struct Router {
    config: Config,
    links: Vec<Link>,
    segments: BTreeMap<SegmentId, Segment>,
    segments_made: u32,

    rib: Rib,
    paths: Interner<Path>,
    imports: crate::Interner<Import>,
    /// With the index of the interface.
    connected: BTreeMap<IpNet, (Local, u32)>,
    statics: BTreeMap<IpNet, Local>,
    conditions: Conditions,
    /// The longest of any interface.
    garbage_collection: Duration,
    summaries: BTreeMap<IpNet, Components>,
    /// Summaries whose prefix has gained, lost or changed a static route since the last look.
    rerouted_summaries: BTreeSet<IpNet>,
    /// The links that an imported route has led to.
    gateway_links: BTreeSet<u32>,
    /// How many routes are this router's own, and so not subject to the limit.
    own_routes: usize,
    offers: usize,
    sweep: Sweep,
    searches: [Search; 2],
    drain: Drain,
    dead_ends: crate::DeadEnds,
    stopping: bool,

    /// Rises with every input, so that any two can be told apart.
    now: Tick,
    unix_time: u64,
    sequence: Sequence,
    random: fastrand::Rng,

    transmits: VecDeque<Transmit>,
    fib_changes: BTreeSet<IpNet>,
    events: VecDeque<Event>,
    counters: BTreeMap<String, Counters>,
    route_changes: u64,
    off_link_requests: Pacer,
    ignore_log: Pacer,
    ignore_log_suppressed: u64,
    journal: journal::Journal,
    trace: trace::Trace,
    /// The earliest time at which a neighbour may have gone down.
    neighbors_due: Tick,
    has_cleared_neighbors: bool,
}

impl Router {
    /// `seed` drives the jitter of the timers.
    pub fn new(config: Config, now: Now, seed: u64) -> Self {
        let mut router = Self {
            config: Config::default(),
            links: Vec::new(),
            segments: BTreeMap::new(),
            segments_made: 0,
            rib: Rib::default(),
            paths: Interner::default(),
            imports: Default::default(),
            connected: BTreeMap::new(),
            statics: BTreeMap::new(),
            conditions: Conditions::default(),
            garbage_collection: Timers::default().garbage_collection,
            summaries: BTreeMap::new(),
            rerouted_summaries: BTreeSet::new(),
            gateway_links: BTreeSet::new(),
            own_routes: 0,
            offers: 0,
            sweep: Sweep::default(),
            searches: Default::default(),
            drain: Drain::Off,
            dead_ends: Default::default(),
            stopping: false,
            now: Tick::ZERO,
            unix_time: now.unix_time,
            sequence: Sequence::new(now),
            random: fastrand::Rng::with_seed(seed),
            transmits: VecDeque::new(),
            fib_changes: BTreeSet::new(),
            events: VecDeque::new(),
            counters: BTreeMap::new(),
            route_changes: 0,
            off_link_requests: Pacer::default(),
            ignore_log: Pacer::default(),
            ignore_log_suppressed: 0,
            journal: Default::default(),
            trace: Default::default(),
            neighbors_due: Tick::NEVER,
            has_cleared_neighbors: false,
        };
        router.reconfigure(now, config);
        router
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Applies what differs. An interface that stops sending first withdraws what it announced.
    pub fn reconfigure(&mut self, now: Now, config: Config) {
        self.advance(now);
        if self.stopping || config == self.config {
            return;
        }
        let old = std::mem::replace(&mut self.config, config);
        let names = self.config.interfaces.iter().map(|it| it.name.clone());
        self.counters = names
            .map(|name| {
                (
                    name.clone(),
                    self.counters.remove(&name).unwrap_or_default(),
                )
            })
            .collect();
        self.garbage_collection = *self.config.each_timer(|it| it.garbage_collection).end();
        self.refresh_conditions();
        self.refresh_summaries();
        self.refresh_statics();
        self.refresh_links();
        self.journal.reloading = true;
        self.mark_down_at_once();
        self.sweep_at_once();
        if self.config.limits != old.limits {
            for id in self.segment_ids(|_| true) {
                self.ask(id);
            }
        }
    }

    /// Takes all of the kernel's links, listed in the configuration or not, whenever any changes.
    pub fn set_links(&mut self, now: Now, links: Vec<Link>) {
        self.advance(now);
        if !self.stopping && links != self.links {
            (self.gateway_links).retain(|&index| links.iter().any(|link| link.index == index));
            self.links = links;
            self.refresh_links();
        }
    }

    /// Sets or removes a route from outside RIP. It is announced if its source is redistributed.
    /// Either way, its gateways are not told that the prefix can be reached through this router.
    pub fn set_imported(&mut self, now: Now, prefix: IpNet, route: Option<Imported>) {
        self.advance(now);
        let prefix = prefix.trunc();
        if is_routable(prefix) && !self.stopping {
            let gateways = route.iter().flat_map(|route| &route.gateways);
            self.gateway_links.extend(gateways.map(|it| it.interface));
            let expires = Tick::NEVER;
            let import = route.map(|route| self.imports.intern(Import { route, expires }));
            self.update(prefix, |route, _| route.import = import);
            self.follow_rerouted_summaries();
            self.follow_conditions();
        }
    }

    /// Sends transit traffic elsewhere, or takes it back. Forwarding stays as it is.
    pub fn set_drained(&mut self, now: Now, drained: bool) {
        self.advance(now);
        let pauses = self.config.each_timer(|it| *it.trigger_delay.end());
        let until = self.now + *pauses.end() + DRAIN_NOTICE;
        match (self.drain, drained) {
            (Drain::Off, true) => self.set_drain(Drain::Discouraging { until }),
            (Drain::Off, false) | (_, true) => {}
            (_, false) => self.set_drain(Drain::Off),
        }
    }

    /// On these links all but what is delivered locally is announced as unreachable.
    pub fn set_dead_ends(&mut self, now: Now, dead_ends: crate::DeadEnds) {
        self.advance(now);
        if !self.stopping && dead_ends != self.dead_ends {
            self.dead_ends = dead_ends;
            self.refresh_links();
        }
    }

    /// Withdraws every route from the neighbours, and leaves forwarding as it is.
    pub fn shut_down(&mut self, now: Now) {
        self.advance(now);
        self.stopping = true;
        for segment in self.segments.values_mut().filter(|it| !it.leaving) {
            segment.leave();
        }
    }

    /// Whether the last withdrawal has been handed out.
    pub fn is_shut_down(&self) -> bool {
        self.stopping && self.transmits.is_empty() && self.segments.values().all(Segment::has_left)
    }

    /// Does a bounded piece of the work that is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.advance(now);
        for id in self.segment_ids(|segment| segment.next_periodic <= self.now) {
            self.run_periodic(id);
        }
        if self.stopping {
            return;
        }
        if self.drain_deadline() <= self.now {
            self.set_drain(Drain::Drained);
        }
        self.mark_down();
        self.run_sweep();
        self.forget_cleared();
        self.follow_rerouted_summaries();
        self.follow_conditions();
        self.run_searches();
        self.ask_for_refused();
    }

    /// The uptime at which there is work again. It may have passed.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let segments = self.segments.values().map(Segment::deadline);
        let [v4, v6] = self.searches.each_ref().map(Search::deadline);
        let rib = [
            self.sweep.deadline(),
            self.conditions.deadline(),
            v4,
            v6,
            self.drain_deadline(),
            self.neighbors_due,
        ];
        let rib = rib.into_iter().filter(|_| !self.stopping);
        segments.chain(rib).min()?.uptime()
    }

    /// Changes to one prefix that wait here are merged.
    pub fn poll_route_change(&mut self) -> Option<RouteChange> {
        let prefix = self.fib_changes.pop_first()?;
        let selection = self.rib.get(&prefix).map(|route| route.selection());
        Some(RouteChange {
            prefix,
            forwarding: selection.as_ref().and_then(|it| it.forwarding()),
            kernel_metric: selection.and_then(|it| it.kernel_metric),
        })
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// A query with the keys of the link that `target` is on, and this router's sequence number.
    pub fn query(&self, now: Now, target: IpAddr, prefixes: &[IpNet]) -> Query {
        let mut specs = self.segments.values().map(|segment| &segment.spec);
        let spec = specs.find(|spec| spec.network.contains(&target));
        let keys = spec.map_or(Vec::new(), |spec| spec.config.keys.clone());
        let mut query = Query::new(now, target, prefixes, keys);
        query.sequence = self.sequence.at(Tick::at(now.uptime));
        query.port = spec.map_or(query.port, |spec| spec.port());
        query.link = spec.map(|spec| spec.network);
        query
    }

    fn advance(&mut self, now: Now) {
        self.now = Tick::at(now.uptime).max(self.now + Duration::from_nanos(1));
        self.unix_time = now.unix_time;
    }

    fn drain_deadline(&self) -> Tick {
        match self.drain {
            Drain::Discouraging { until } => until,
            Drain::Off | Drain::Drained => Tick::NEVER,
        }
    }

    fn set_drain(&mut self, drain: Drain) {
        self.drain = drain;
        for segment in self.segments.values_mut() {
            segment.announce(Content::Everything);
        }
    }

    fn segment_ids(&self, wanted: impl Fn(&Segment) -> bool) -> Vec<SegmentId> {
        let segments = self.segments.iter().filter(|(_, segment)| wanted(segment));
        segments.map(|(&id, _)| id).collect()
    }

    fn rate(&self) -> Rate {
        let configured = self.config.limits.send_rate;
        configured.map_or(Rate::for_table(self.rib.len()), |rate| Rate(rate.get()))
    }
}

/// Jittered, so that routers do not fall into step (RFC 2453 section 3.8).
fn periodic_delay(random: &mut fastrand::Rng, timers: &Timers) -> Duration {
    let interval = timers.update_interval;
    draw(random, &(interval * 5 / 6..=interval * 7 / 6))
}

fn draw(random: &mut fastrand::Rng, range: &RangeInclusive<Duration>) -> Duration {
    let width = range.end().saturating_sub(*range.start());
    *range.start() + width.mul_f64(random.f64())
}
