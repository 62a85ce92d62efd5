//! Keeps the flow table in step with conntrack and the rules.

mod examination;
mod listing;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dataplane::MappedFlows;
use forward::flow::Tuple;
use forward::layout::{Block, Connection, FLOW_LEASE_NS, Path};
use linux::clock::uptime;
use linux::conntrack::{Entry, status};
use linux::netlink;

use self::examination::Question;
use super::admission::{Cause, Rules};
use super::conntrack::{Conntrack, tuples};
use super::lock;
use super::refusals::Refusals;
use super::sampler::{Sampler, forget_paths};
use super::storage::{LARGEST, Storage};
use super::table::Table;
use super::timeouts::Timeouts;
use super::upkeep::{Flow, Hearing};
use crate::report::FlowStatus;

/// How much of each kind of work is done between two looks at the events.
const BATCH: usize = 256;
const EVENTS_AT_ONCE: usize = 16 * BATCH;
/// And for how long, since a large rule set takes milliseconds to judge one flow.
const JUDGING: Duration = Duration::from_millis(20);
/// Each renewal makes the fast path write to every connection in use.
const RENEWAL: Duration = Duration::from_millis(100);
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// How soon a sample may cause another look at a connection in the table.
const RESAMPLING: Duration = Duration::from_millis(20);

pub struct Keeper {
    storage: Storage,
    /// By the connections' numbers.
    flows: Vec<Option<Flow>>,
    /// Of the polled connections, which must not wait, and of the others. An element counts only while it has its
    /// flow's `due`.
    visits: [BinaryHeap<Reverse<(Duration, u32)>>; 2],
    /// `None` while they are withdrawn.
    rules: Option<Rules>,
    /// The first connection that the present rules have not judged.
    unjudged: usize,
    sampler: Sampler,
    refusals: Arc<Mutex<Refusals>>,
    timeouts: Timeouts,
    renewed: Duration,
    tidied: Duration,
    counts: FlowStatus,
}

impl Keeper {
    pub fn new(storage: Storage, refusals: Arc<Mutex<Refusals>>, now: Duration) -> Self {
        Self {
            storage,
            flows: Vec::new(),
            visits: Default::default(),
            rules: None,
            unjudged: 0,
            sampler: Sampler::new(now),
            refusals,
            timeouts: Timeouts::read(),
            renewed: Duration::ZERO,
            tidied: now,
            counts: FlowStatus::default(),
        }
    }

    fn table(&self) -> &Table<MappedFlows> {
        &self.storage.table
    }

    pub fn status(&self) -> FlowStatus {
        FlowStatus {
            capacity: LARGEST as usize,
            bytes: self.table().memory.blocks().len() * size_of::<Block>(),
            ..self.counts.clone()
        }
    }

    pub fn use_rules(&mut self, rules: Option<Rules>) {
        (self.rules, self.unjudged) = (rules, 0);
        lock(&self.refusals).clear();
        forget_paths(self.table().memory.blocks());
    }

    /// One round of work. Returns whether more is waiting.
    pub fn work(
        &mut self,
        conntrack: &mut Conntrack,
        now: Duration,
    ) -> Result<bool, netlink::Error> {
        if !self.hear(conntrack)? {
            return Ok(true);
        }
        self.storage.tend(now);
        if now >= self.renewed + RENEWAL {
            self.renewed = now;
            self.table()
                .trust_until(now + Duration::from_nanos(FLOW_LEASE_NS));
            let table = &self.storage.table;
            (self.sampler).adapt(now, |number| {
                table.connection(number).get(Connection::USED) != 0
            });
        }
        if now >= self.tidied + HOUSEKEEPING {
            (self.tidied, self.timeouts) = (now, Timeouts::read());
            lock(&self.refusals).expire(now);
        }

        let is_judging = self.judge_again(now);
        let mut questions = self.due_visits(now);
        let mut has_more = is_judging || questions.len() == BATCH;
        // More connections would make the visits later still, until busy ones expire.
        if self.rules.is_some() && !has_more {
            let samples = self.samples(now);
            has_more |= samples.len() == BATCH;
            questions.extend(samples.into_iter().map(|(tuple, path)| Question {
                tuple,
                sampled: Some(path),
                visited: None,
            }));
        }
        Ok(self.examine(conntrack, &questions, now)? || has_more)
    }

    /// Returns whether it has caught up with the events.
    fn hear(&mut self, conntrack: &mut Conntrack) -> Result<bool, netlink::Error> {
        for _ in 0..EVENTS_AT_ONCE {
            match conntrack.receive(|event| self.take_event(&event)) {
                Ok(true) => {}
                Ok(false) => return Ok(true),
                Err(netlink::Error::Overflow) => {
                    self.counts.event_overflows += 1;
                    self.doubt_all();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    fn take_event(&mut self, event: &Entry) {
        let Some(number) = self
            .table()
            .find(&tuples(event)[0])
            .filter(|_| !event.has_zone)
        else {
            return;
        };
        if event.is_deleted {
            self.remove(number);
        } else if self
            .flow(number)
            .is_some_and(|flow| flow.mark != event.mark)
        {
            self.table()
                .connection(number)
                .permit([Path::default(); 2], 0);
            self.doubt(number);
        }
    }

    /// Withdraws every connection until conntrack has been asked about it again.
    pub fn doubt_all(&mut self) {
        self.table().doubt();
        (0..self.flows.len() as u32).for_each(|number| self.doubt(number));
    }

    fn doubt(&mut self, number: u32) {
        if let Some(flow) = self.flow(number) {
            flow.is_doubted = true;
            self.visit_at(number, Duration::ZERO);
        }
    }

    fn flow(&mut self, number: u32) -> Option<&mut Flow> {
        self.flows.get_mut(number as usize)?.as_mut()
    }

    fn visit_at(&mut self, number: u32, due: Duration) {
        if let Some(flow) = self.flow(number).filter(|flow| flow.due != due) {
            flow.due = due;
            let queue = usize::from(flow.hearing != Hearing::Polled);
            self.visits[queue].push(Reverse((due, number)));
        }
    }

    fn due_visits(&mut self, now: Duration) -> Vec<Question> {
        let mut questions = Vec::new();
        let is_due = |queue: &&mut BinaryHeap<Reverse<(Duration, u32)>>| {
            queue.peek().is_some_and(|it| it.0.0 <= now)
        };
        while questions.len() < BATCH
            && let Some(Reverse((due, number))) = self
                .visits
                .iter_mut()
                .find(is_due)
                .and_then(BinaryHeap::pop)
        {
            if let Some(flow) = self.flow(number).filter(|flow| flow.due == due) {
                flow.due = Duration::MAX;
                let [tuple, _] = self.table().connection(number).tuples();
                questions.push(Question {
                    tuple,
                    sampled: None,
                    visited: Some(number),
                });
            }
        }
        questions
    }

    fn samples(&mut self, now: Duration) -> Vec<(Tuple, Path)> {
        let (table, refusals) = (&self.storage.table, lock(&self.refusals));
        let is_wanted = |tuple: &Tuple| {
            let flow = table
                .find(tuple)
                .and_then(|it| self.flows.get(it as usize)?.as_ref());
            !refusals.is_recent(tuple, now) && flow.is_none_or(|it| now >= it.examined + RESAMPLING)
        };
        (self.sampler).take(table.memory.blocks(), now, BATCH, is_wanted)
    }

    /// Takes some connections through new rules, which needs nothing of conntrack. Returns whether more are left.
    fn judge_again(&mut self, now: Duration) -> bool {
        if self.rules.is_none() {
            return false;
        }
        let end = uptime() + JUDGING;
        for _ in 0..4 * BATCH {
            let Some(flow) = self.flows.get(self.unjudged) else {
                self.unjudged = usize::MAX;
                return false;
            };
            let (number, flow) = (self.unjudged as u32, flow.clone());
            self.unjudged += 1;
            if let Some(mut flow) = flow.filter(|it| it.is_accelerated && !it.is_doubted) {
                let permitted =
                    self.judge(&self.table().connection(number).tuples(), &mut flow, now);
                self.flows[number as usize] = Some(flow);
                self.permit(number, permitted);
                if permitted == [Path::default(); 2] {
                    // The visit hands the connection back.
                    self.visit_at(number, now);
                }
                if uptime() > end {
                    break;
                }
            }
        }
        true
    }

    /// Those of the flow's paths that the rules accept.
    fn judge(&self, tuples: &[Tuple; 2], flow: &mut Flow, now: Duration) -> [Path; 2] {
        [0, 1].map(|direction| {
            // A packet that then takes another way than the one judged goes to Linux, and leaves a sample.
            flow.routing_marks[direction] =
                self.routing_mark(tuples, direction, flow.paths[direction].ingress, flow);
            let (tuple, path) = (tuples[direction], flow.paths[direction]);
            let Some(rules) = self.rules.as_ref().filter(|_| path.egress != 0) else {
                return Path::default();
            };
            match rules.judge(tuples, direction, path, (flow.status, flow.mark)) {
                Ok(()) => {
                    lock(&self.refusals).forget(&tuple);
                    return path;
                }
                // There is no such flow yet.
                Err(Cause::NotEstablished) => {}
                Err(cause) => lock(&self.refusals).note(tuple, path, Some(cause), now),
            }
            // Linux ends a masqueraded connection whose egress has changed, but only for a packet that the rules let
            // through. So later rules must not permit this way before Linux has had a packet under them.
            if direction == 0 && flow.status & status::SOURCE_NAT != 0 {
                flow.paths[0] = Path::default();
            }
            Path::default()
        })
    }

    fn routing_mark(
        &self,
        tuples: &[Tuple; 2],
        direction: usize,
        ingress: u32,
        flow: &Flow,
    ) -> u32 {
        (self.rules.as_ref()).map_or(0, |it| {
            it.routing_mark(tuples, direction, ingress, (flow.status, flow.mark))
        })
    }

    fn permit(&mut self, number: u32, paths: [Path; 2]) {
        let generation =
            (self.rules.as_ref()).map_or(0, |it| self.table().generation(it.generation));
        let marks = self.flow(number).map_or([0; 2], |it| it.routing_marks);
        self.table().connection(number).set_marks(marks);
        self.table().connection(number).permit(paths, generation);
        let is_accelerated = paths != [Path::default(); 2];
        let Some(flow) = self.flow(number) else {
            return;
        };
        match (
            std::mem::replace(&mut flow.is_accelerated, is_accelerated),
            is_accelerated,
        ) {
            (false, true) => {
                self.counts.accelerated += 1;
                self.counts.added += 1;
                self.sampler.note_installed(number);
            }
            (true, false) => self.counts.accelerated -= 1,
            _ => {}
        }
    }

    fn remove(&mut self, number: u32) {
        if let Some(flow) = self.flows.get_mut(number as usize).and_then(Option::take) {
            self.storage.table.remove(number);
            self.counts.accelerated -= usize::from(flow.is_accelerated);
            self.counts.polled -= usize::from(flow.hearing == Hearing::Polled);
        }
    }
}
