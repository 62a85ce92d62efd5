//! What a segment has yet to send, in which order, and how fast.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use ipnet::IpNet;

use super::dump::{Content, Dump, Recipient, SummariesSent};
use super::pauses::Pauses;
use super::view::{Audience, View};
use crate::rib::Rib;
use crate::time::{Pacer, Rate, Tick};
use crate::wire::Body;
use crate::{Entry, Reason};

/// A worse metric is sent again this often, and this far apart. A router that missed it would offer
/// the dead route to those who are searching, and so start a loop.
const REPEATS: u8 = 2;
const REPEAT_DELAY: Duration = Duration::from_millis(20);
/// Changes past this many are found again by walking the RIB.
const LISTED_CHANGES: usize = 1024;
/// Whole-table answers that may wait, to routers and again to other requesters.
const WAITING_ANSWERS: usize = 8;
/// While changes keep coming, one packet in this many still goes to whole-table updates.
const DUMP_SHARE: u8 = 8;
/// Routes sent back to back: FRR's RIPng socket holds only a few packets.
const BURST: usize = 75;
/// Even a nearly empty packet takes room in the receiver's buffer.
const LEAST_COST: usize = 10;
/// What a late timer may catch up on.
const TIMER_SLACK: Duration = Duration::from_millis(4);
/// For answers that leave the link, whose requester's address may be forged.
const OFF_LINK_RATE: Rate = Rate(1000);

#[derive(Debug, Default)]
pub struct Output {
    /// Changes for the next triggered update, and the time of the first.
    changes: BTreeSet<IpNet>,
    first_change: Option<Tick>,
    unlisted_since: Option<Tick>,
    /// Those of the changes that are for the worse.
    worsened: BTreeSet<IpNet>,
    /// Those that have gone out, with how often each is yet to be repeated.
    repeats: BTreeMap<IpNet, u8>,
    next_repeat: Option<Tick>,
    pauses: Pauses,
    /// The triggered update that is going out: its listed changes, then the others.
    triggered: BTreeSet<IpNet>,
    unlisted: Option<Dump>,
    /// Whether the pause after it has begun.
    paused: bool,
    /// For routers, of which the first is going out.
    dumps: VecDeque<Dump>,
    turn: u8,
    /// Whether anything has gone out yet. The first update is whole, so no change precedes it.
    started: bool,
    summaries: SummariesSent,
    pacer: Pacer,
    /// For other requesters. They have a pace of their own, and so cannot hold up routing.
    queries: VecDeque<Dump>,
    query_pacer: Pacer,
}

/// A packet's worth of routes.
pub struct Batch {
    pub body: Body,
    pub recipient: Option<Recipient>,
    /// It opens a triggered update, and the caller is to [`Output::pause`].
    pub triggers: bool,
}

/// What making a packet takes.
pub struct Source<'a> {
    pub view: View<'a>,
    pub rib: &'a Rib,
    pub rate: Rate,
    pub trigger_burst: u8,
    pub empty_body: &'a dyn Fn(Option<Recipient>) -> Body,
}

impl Output {
    /// `findable`: whether a walk of the RIB would come upon the change.
    pub fn note_change(&mut self, now: Tick, prefix: IpNet, findable: bool) {
        if !self.started {
            return;
        }
        self.first_change.get_or_insert(now);
        if findable && self.changes.len() >= LISTED_CHANGES {
            self.unlisted_since.get_or_insert(now);
        } else {
            self.changes.insert(prefix);
        }
    }

    /// Makes a summary's next triggered update go out even if its metric is the same.
    pub fn repeat_summary(&mut self, summary: IpNet) {
        self.summaries.forget(summary);
    }

    /// Has a change that has just been noted repeated.
    pub fn repeat_change(&mut self, prefix: IpNet) {
        if self.started && self.worsened.len() < LISTED_CHANGES {
            self.worsened.insert(prefix);
        }
    }

    /// About when the changes noted so far will have gone out.
    pub fn changes_sent_by(&self, now: Tick, rate: Rate, rib_size: usize) -> Tick {
        let backlog = match self.unlisted_since {
            Some(_) => rib_size,
            None => self.changes.len() + self.triggered.len(),
        };
        self.pauses.update_at(now) + rate.time_for(backlog)
    }

    pub fn pause(&mut self, now: Tick, pause: Duration) {
        self.pauses.earn(now, pause);
    }

    /// Queues an update for the whole segment, behind only the one that is going out.
    pub fn announce(&mut self, content: Content) {
        let dump = Dump::new(content, None);
        if !self.dumps.contains(&dump) {
            let waiting = self.dumps.iter().skip(1);
            let ahead = 1 + waiting.take_while(|dump| dump.recipient.is_none()).count();
            self.dumps.insert(ahead.min(self.dumps.len()), dump);
        }
    }

    pub fn answer_router(&mut self, recipient: Recipient) {
        let dump = Dump::new(Content::Everything, Some(recipient));
        if self.dumps.len() >= WAITING_ANSWERS {
            self.announce(Content::Everything);
        } else if !self.dumps.contains(&dump) {
            self.dumps.push_back(dump);
        }
    }

    pub fn answer_query(&mut self, recipient: Recipient) -> Result<(), Reason> {
        let same_kind = |dump: &&Dump| {
            dump.recipient
                .is_some_and(|it| it.on_link == recipient.on_link)
        };
        let allowed = if recipient.on_link {
            WAITING_ANSWERS
        } else {
            1
        };
        if self.queries.iter().filter(same_kind).count() >= allowed {
            return Err(Reason::RateLimited);
        }
        (self.queries).push_back(Dump::new(Content::Everything, Some(recipient)));
        Ok(())
    }

    fn trigger_at(&self) -> Tick {
        match self.first_change {
            // Unlisted changes wait for the walk that is under way.
            Some(_) if self.changes.is_empty() && self.unlisted.is_some() => Tick::NEVER,
            Some(first) => self.pauses.update_at(first),
            None => Tick::NEVER,
        }
    }

    fn is_sending_changes(&self) -> bool {
        !self.triggered.is_empty() || self.unlisted.is_some()
    }

    /// When [`Self::next_update`] has work.
    pub fn update_due(&self) -> Tick {
        if self.is_sending_changes() || !self.dumps.is_empty() {
            self.pacer.ready_at()
        } else {
            let repeat_at = self.next_repeat.unwrap_or(Tick::NEVER);
            self.trigger_at().min(repeat_at).max(self.pacer.ready_at())
        }
    }

    /// When [`Self::next_answer`] has work.
    pub fn answer_due(&self) -> Tick {
        if self.queries.is_empty() {
            Tick::NEVER
        } else {
            self.query_pacer.ready_at()
        }
    }

    /// The next routes for routers. The body is empty where there was nothing to say.
    pub fn next_update(&mut self, now: Tick, source: &Source<'_>) -> Batch {
        self.started = true;
        self.pauses.set_burst(source.trigger_burst);
        if self.triggered.is_empty() && self.trigger_at() <= now {
            self.begin_triggered_update(now);
        } else if self.triggered.is_empty() && self.next_repeat.is_some_and(|at| at <= now) {
            self.begin_repeat(now);
        }
        self.turn = (self.turn + 1) % DUMP_SHARE;
        let batch = if self.is_sending_changes() && (self.turn != 0 || self.dumps.is_empty()) {
            self.next_changes(source)
        } else {
            next_of(&mut self.dumps, source, &mut self.summaries)
        };
        pay(&mut self.pacer, now, source.rate, &batch.body);
        batch
    }

    /// The next routes for other requesters.
    pub fn next_answer(&mut self, now: Tick, source: &Source<'_>) -> Batch {
        let batch = next_of(&mut self.queries, source, &mut self.summaries);
        let rate = match batch.recipient {
            Some(Recipient { on_link: true, .. }) => source.rate,
            _ => OFF_LINK_RATE,
        };
        pay(&mut self.query_pacer, now, rate, &batch.body);
        batch
    }

    fn begin_triggered_update(&mut self, now: Tick) {
        if !self.worsened.is_empty() {
            self.next_repeat.get_or_insert(now + REPEAT_DELAY);
            let worsened = mem::take(&mut self.worsened).into_iter();
            (self.repeats).extend(worsened.map(|prefix| (prefix, REPEATS)));
        }
        self.triggered = mem::take(&mut self.changes);
        if self.unlisted.is_none() {
            let since = self.unlisted_since.take();
            self.unlisted = since.map(|since| Dump::new(Content::ChangedSince(since), None));
        }
        self.first_change = self.unlisted_since;
        self.paused = false;
    }

    /// A repeat belongs to its update, and earns no pause of its own.
    fn begin_repeat(&mut self, now: Tick) {
        (self.triggered, self.paused) = (self.repeats.keys().copied().collect(), true);
        self.repeats.retain(|_, left| {
            *left -= 1;
            *left > 0
        });
        self.next_repeat = (!self.repeats.is_empty()).then(|| now + REPEAT_DELAY);
    }

    fn next_changes(&mut self, source: &Source<'_>) -> Batch {
        let Source { view, rib, .. } = *source;
        let mut body = (source.empty_body)(None);
        while let Some(&prefix) = self.triggered.first() {
            // What was announced and is now hidden has to be withdrawn.
            let entry = view.announcement(rib, prefix);
            let entry = entry.unwrap_or(Entry::unreachable(prefix));
            if self.summaries.has_changed(entry) {
                if !body.push(entry) {
                    break;
                }
                if view.summary_of(prefix).is_some() {
                    self.summaries.record(entry, true);
                }
            }
            self.triggered.pop_first();
        }
        if self.triggered.is_empty() {
            (self.unlisted).take_if(|dump| dump.fill(&mut body, view, rib, &mut self.summaries));
        }
        Batch {
            triggers: !body.is_empty() && !mem::replace(&mut self.paused, true),
            recipient: None,
            body,
        }
    }
}

fn next_of(
    dumps: &mut VecDeque<Dump>,
    source: &Source<'_>,
    summaries: &mut SummariesSent,
) -> Batch {
    let recipient = dumps.front().and_then(|dump| dump.recipient);
    let mut body = (source.empty_body)(recipient);
    let audience = recipient.map_or(Audience::Others, |it| Audience::Router(it.address.ip()));
    let view = source.view.to(audience);
    dumps.pop_front_if(|dump| dump.fill(&mut body, view, source.rib, summaries));
    Batch {
        body,
        recipient,
        triggers: false,
    }
}

fn pay(pacer: &mut Pacer, now: Tick, rate: Rate, body: &Body) {
    if !body.is_empty() {
        let cost = rate.time_for(body.len().max(LEAST_COST));
        pacer.spend(now, cost, rate.time_for(BURST).max(TIMER_SLACK));
    }
}
