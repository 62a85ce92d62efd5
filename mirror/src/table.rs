//! One family's routes in the tables that matter, kept current by notifications and by dumps.
//!
//! The kernel drops and marks routes without a message when links and addresses go, so whatever
//! casts doubt on the copy starts a dump. That is read piece by piece into a second copy while
//! notifications go on changing the first; then they are replayed on the second, which takes over.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::mem;

use ipnet::IpNet;
use linux::netlink::Error;

use crate::comparison::{Bucket, Comparison, bucket_of};
use crate::loss::Loss;
use crate::pool::Pool;
use crate::reader::{Place, Reader};
use crate::rib::{Event, Prefixes, Rib};
use crate::route::{Entry, Route};
use crate::{TableId, candidates};
use linux::Family;

/// About 2 ms of reading, after which other work gets its turn.
const DATAGRAMS_PER_STEP: usize = 4;

/// The prefixes whose routes have changed.
#[derive(Default)]
pub struct Changed {
    /// The tables have been read for the first time. The lists are then incomplete.
    pub everything: bool,
    /// Tables have joined or left those that are kept. The lists have all their prefixes.
    pub tables: bool,
    pub prefixes: BTreeMap<TableId, Vec<IpNet>>,
    /// [`Table::losses`] has changed.
    pub losses: bool,
}

impl Changed {
    pub fn any(&self) -> bool {
        self.everything || self.tables || !self.prefixes.is_empty()
    }

    pub fn of(&self, table: TableId) -> &[IpNet] {
        self.prefixes.get(&table).map_or(&[], Vec::as_slice)
    }

    fn note(&mut self, table: TableId, prefix: IpNet) {
        self.prefixes.entry(table).or_default().push(prefix);
    }
}

/// A dump in progress.
struct Dump {
    reader: Reader,
    tables: Rib,
    /// The notifications since it began.
    backlog: Vec<(Entry, Event)>,
    /// This pass only fills in what the first one skipped.
    second_pass: bool,
    /// How many of the table's losses came before it began.
    losses: usize,
    /// Where the steady comparison had found differences before it began.
    differing: HashSet<Bucket>,
}

pub struct Table {
    family: Family,
    /// The tables that the next dump keeps.
    wanted: BTreeSet<TableId>,
    live: Rib,
    /// Stands for any table that is not kept.
    empty: Prefixes,
    pool: Pool,
    dump: Option<Dump>,
    /// Another dump is due.
    doubted: bool,
    losses: Vec<Loss>,
    loaded: bool,
    /// No notification has been lost since the last dump began.
    complete: bool,
    changed: Changed,
    comparison: Comparison,
    differing: HashSet<Bucket>,
    corrections: u64,
    /// The prefixes that may have a route which dumps leave out.
    hiding: HashSet<Place>,
}

impl Table {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            wanted: BTreeSet::new(),
            live: Rib::default(),
            empty: Prefixes::new(),
            pool: Pool::default(),
            dump: None,
            doubted: true,
            losses: Vec::new(),
            loaded: false,
            complete: false,
            changed: Changed::default(),
            comparison: Comparison::new(family),
            differing: HashSet::new(),
            corrections: 0,
            hiding: HashSet::new(),
        }
    }

    /// Empty for a table that is not kept.
    pub fn get(&self, table: TableId) -> &Prefixes {
        self.live.0.get(&table).unwrap_or(&self.empty)
    }

    /// Whether a table has been read. That happens soon after a rule or a VRF first names it.
    pub fn keeps(&self, table: TableId) -> bool {
        self.live.0.contains_key(&table)
    }

    pub fn kept(&self) -> impl Iterator<Item = TableId> {
        self.live.0.keys().copied()
    }

    pub fn main(&self) -> &Prefixes {
        self.get(TableId::MAIN)
    }

    pub fn local(&self) -> &Prefixes {
        self.get(TableId::LOCAL)
    }

    /// Has these tables kept, and no others.
    pub(crate) fn want(&mut self, tables: BTreeSet<TableId>) {
        self.doubted |= tables != self.wanted;
        self.wanted = tables;
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// A prefix's routes in the main table, best first.
    pub fn routes(&self, prefix: &IpNet) -> &[Route] {
        self.routes_in(TableId::MAIN, prefix)
    }

    /// A prefix's routes, best first.
    pub fn routes_in(&self, table: TableId, prefix: &IpNet) -> &[Route] {
        self.get(table)
            .get(prefix)
            .map_or(&[], |&id| self.pool.get(id))
    }

    /// False before the first dump has ended, and from an overflow until the next one has.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// Whether [`Table::step`] has work to do.
    pub fn is_busy(&self) -> bool {
        self.doubted || self.dump.is_some()
    }

    pub fn take_changed(&mut self) -> Changed {
        mem::take(&mut self.changed)
    }

    pub fn notify(&mut self, entry: Entry, event: Event) {
        if let Some(dump) = &mut self.dump
            && dump.tables.0.contains_key(&entry.table)
        {
            dump.backlog.push((entry.clone(), event));
        }
        if self.complete && self.keeps(entry.table) {
            self.changed.note(entry.table, entry.prefix);
            self.comparison.touch(entry.prefix);
            // A message about IPv6 siblings shows the MTU and lifetime of only one of them.
            self.doubted |= matches!(event, Event::Removed)
                && self.family == Family::V6
                && candidates::leaves_siblings(
                    self.routes_in(entry.table, &entry.prefix),
                    &entry.route,
                );
            let place = (entry.table, entry.prefix);
            let routes = self.live.apply(&mut self.pool, entry, event);
            self.watch_for_hidden_routes(place, routes.as_deref());
            self.doubted |= routes.is_none_or(|routes| routes.iter().any(|route| route.unsure));
        }
    }

    /// An IPv6 dump goes from a route's first sibling to its last, and skips any other route that was
    /// added between them. That does no harm while the siblings last, since Linux is asked for the
    /// path of each packet. But any change to the prefix may uncover it.
    fn watch_for_hidden_routes(&mut self, place: Place, routes: Option<&[Route]>) {
        self.doubted |= self.hiding.contains(&place);
        if self.family == Family::V6 && routes.is_some_and(candidates::tie_with_siblings) {
            self.hiding.insert(place);
        }
    }

    /// Does a slice of the steady comparison with the kernel. A difference starts a dump.
    pub fn compare(&mut self) {
        if self.is_busy() {
            return;
        }
        match self.comparison.step(&self.live, &self.pool) {
            Ok(differing) => (self.doubted, self.differing) = (!differing.is_empty(), differing),
            Err(error) => {
                tracing::debug!("cannot compare the routes with the kernel's: {error}");
                self.comparison = Comparison::new(self.family);
            }
        }
    }

    /// How many prefixes the steady comparison has put right.
    pub fn corrections(&self) -> u64 {
        self.corrections
    }

    /// Reads the table again if the kernel may have changed such a route in silence.
    pub fn doubt(&mut self, affected: impl Fn(&Route) -> bool) {
        self.doubted |= self.dump.is_some() || self.pool.lists().flatten().any(affected);
    }

    /// Reads the table again if the kernel may have dropped a route.
    pub fn lose(&mut self, loss: Loss) {
        if self.dump.is_some()
            || self
                .pool
                .lists()
                .flatten()
                .any(|route| loss.may_take(route))
        {
            // One that came before the dump in progress ends with that dump.
            let awaiting = &self.losses[self.dump.as_ref().map_or(0, |dump| dump.losses)..];
            if !awaiting.contains(&loss) {
                self.losses.push(loss);
            }
            (self.doubted, self.changed.losses) = (true, true);
        }
    }

    /// What may have taken routes that this copy still shows. Reading a million routes again takes
    /// seconds, and no packet may follow such a route meanwhile.
    pub fn losses(&self) -> &[Loss] {
        &self.losses
    }

    /// Starts afresh after notifications were lost.
    pub fn overflowed(&mut self) {
        (self.complete, self.doubted) = (false, true);
        if let Some(dump) = self.dump.take() {
            dump.tables.release(&mut self.pool);
        }
    }

    /// Does a little of the dump that is due, if one is.
    pub fn step(&mut self) -> Result<(), Error> {
        let mut dump = match self.dump.take() {
            Some(dump) => dump,
            None if mem::take(&mut self.doubted) => self.begin()?,
            None => return Ok(()),
        };
        for _ in 0..DATAGRAMS_PER_STEP {
            if self.read(&mut dump)? {
                continue;
            }
            // The IPv6 walk resumes by counting from the root, so removals make it skip routes.
            let removals = dump
                .backlog
                .iter()
                .any(|(_, event)| matches!(event, Event::Removed));
            if self.family == Family::V6 && removals && !dump.second_pass {
                (dump.second_pass, dump.reader) = (true, Reader::begin(self.family)?);
            } else {
                self.finish(dump);
                return Ok(());
            }
        }
        self.dump = Some(dump);
        Ok(())
    }

    fn begin(&mut self) -> Result<Dump, Error> {
        Ok(Dump {
            reader: Reader::begin(self.family)?,
            tables: Rib::with_tables(&self.wanted),
            backlog: Vec::new(),
            second_pass: false,
            losses: self.losses.len(),
            differing: mem::take(&mut self.differing),
        })
    }

    /// Returns whether more follows.
    fn read(&mut self, dump: &mut Dump) -> Result<bool, Error> {
        dump.reader.read(|(table, prefix), routes| {
            if let Some(prefixes) = dump.tables.0.get_mut(&table)
                && !(dump.second_pass && prefixes.contains_key(&prefix))
                && let Some(repeated) = prefixes.insert(prefix, self.pool.acquire(routes))
            {
                self.pool.release(repeated);
            }
        })
    }

    fn finish(&mut self, mut dump: Dump) {
        for (entry, event) in dump.backlog {
            // Among routes that tie, a replay cannot tell what the dump had seen already.
            let place = (entry.table, entry.prefix);
            let routes = dump.tables.apply(&mut self.pool, entry, event);
            self.watch_for_hidden_routes(place, routes.as_deref());
            self.doubted |= routes.is_some_and(|routes| {
                candidates::have_ties(&routes) || routes.iter().any(|route| route.unsure)
            });
        }
        let old = mem::replace(&mut self.live, dump.tables);
        let mut hiding = mem::take(&mut self.hiding);
        hiding.retain(|(table, prefix)| {
            self.doubted
                || self
                    .routes_in(*table, prefix)
                    .iter()
                    .any(|it| it.next_hops.len() > 1)
        });
        self.hiding = hiding;
        let mut corrected = Vec::new();
        if mem::replace(&mut self.loaded, true) {
            self.changed.tables |= !old.0.keys().eq(self.live.0.keys());
            for &name in BTreeSet::from_iter(old.0.keys().chain(self.live.0.keys())) {
                let [before, after] =
                    [&old, &self.live].map(|it| it.0.get(&name).unwrap_or(&self.empty));
                for pair in before.union(after) {
                    if pair.both().is_none_or(|(_, old, new)| old != new) {
                        let prefix = *pair.prefix();
                        self.changed.note(name, prefix);
                        if dump.differing.contains(&bucket_of(prefix)) {
                            corrected.push(prefix);
                        }
                    }
                }
            }
        } else {
            self.changed.everything = true;
        }
        if let Some(first) = corrected.first() {
            tracing::info!(
                count = corrected.len(),
                "the kernel has changed the routes to {first} without word"
            );
        }
        self.corrections += corrected.len() as u64;
        old.release(&mut self.pool);
        self.changed.losses |= dump.losses > 0;
        self.losses.drain(..dump.losses);
        self.complete = true;
        self.comparison = Comparison::new(self.family);
    }
}
