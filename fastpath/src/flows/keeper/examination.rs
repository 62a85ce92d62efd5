//! A look at some connections: read each from conntrack, judge it, write to conntrack, and only then permit it.

use std::time::Duration;

use forward::flow::Tuple;
use forward::layout::{Connection, Path};
use linux::clock::uptime;
use linux::conntrack::{Change, Entry, Tcp, status};
use linux::netlink;

use super::{JUDGING, Keeper};
use crate::flows::admission::{Cause, check};
use crate::flows::conntrack::{Conntrack, Outcome, tuples};
use crate::flows::lock;
use crate::flows::upkeep::{Flow, Hearing, SETTLING, tcp_pause, time_of};

/// Each costs ten requests a second.
const MOST_POLLED: usize = 2048;
/// How long after a SYN, FIN or RST a connection that is still established is believed to have outlived it.
const REOPENING: Duration = Duration::from_secs(1);
const NOWHERE: [Path; 2] = [Path {
    ingress: 0,
    egress: 0,
}; 2];

pub struct Question {
    pub tuple: Tuple,
    /// The way of the packet that has missed the table.
    pub sampled: Option<Path>,
    /// The connection whose visit is due.
    pub visited: Option<u32>,
}

/// What is to be done once conntrack has taken a change.
struct Plan {
    number: u32,
    tuples: [Tuple; 2],
    entry: Entry,
    change: Change,
    permitted: [Path; 2],
    is_sampled: bool,
    is_leaving: bool,
}

impl Keeper {
    /// Returns whether it has put some off. A sample that is put off is lost, and comes again.
    pub(super) fn examine(
        &mut self,
        conntrack: &mut Conntrack,
        questions: &[Question],
        now: Duration,
    ) -> Result<bool, netlink::Error> {
        let entries = conntrack.get(questions.iter().map(|it| &it.tuple))?;
        let (mut plans, mut repairs) = (Vec::new(), Vec::new());
        let (end, mut is_late) = (uptime() + JUDGING, false);
        for (question, entry) in questions.iter().zip(entries) {
            if is_late {
                (question.visited.into_iter()).for_each(|number| self.visit_at(number, now));
                continue;
            }
            match self.plan(question, entry, now) {
                Ok(plan) if self.must_write(&plan) => plans.push(plan),
                Ok(plan) => self.carry_out(&plan, now),
                Err(cause) => {
                    let visited = question
                        .visited
                        .filter(|&it| self.table().connection(it).tuples()[0] == question.tuple);
                    if let Some(number) = self.table().find(&question.tuple).or(visited) {
                        repairs.extend(entry.and_then(|entry| self.repair(&entry)));
                        self.remove(number);
                    }
                    if let Some(path) = question.sampled {
                        self.refuse(question.tuple, path, cause, now);
                    }
                }
            }
            is_late = uptime() > end;
        }

        let changes = Vec::from_iter(plans.iter().map(|it| (it.tuples[0], it.change)));
        for (plan, outcome) in plans.iter().zip(conntrack.change(&changes)?) {
            // A later question of the batch may have removed it.
            if self.table().connection(plan.number).tuples() != plan.tuples {
                continue;
            }
            let hearing = match outcome {
                Outcome::Refused => None,
                Outcome::Silent => Some(Hearing::Polled),
                Outcome::Echoed(echo) => {
                    repairs.extend(self.repair(&echo));
                    (echo.tuples == plan.entry.tuples && check(&echo, &plan.tuples).is_ok())
                        .then_some(Hearing::Events)
                }
            };
            match hearing {
                Some(hearing) if self.set_hearing(plan, hearing, now) => self.carry_out(plan, now),
                _ => self.remove(plan.number),
            }
        }
        conntrack.change(&repairs).map(|_| is_late)
    }

    /// `Err(None)` if there is nothing to do, or to say.
    fn plan(
        &mut self,
        question: &Question,
        entry: Option<Entry>,
        now: Duration,
    ) -> Result<Plan, Option<Cause>> {
        let is_routed = question.sampled.is_some_and(|path| path.egress != 0);
        let entry = entry.ok_or(is_routed.then_some(Cause::Untracked))?;
        let tuples = tuples(&entry);
        let direction = usize::from(question.tuple != tuples[0]);
        let redirects =
            |direction: usize| tuples[direction].destination != tuples[direction ^ 1].source;
        let is_redirected = redirects(direction);
        let number = self.number_of(&tuples);
        let mark_at = |path: Path| {
            let tracked = (entry.status, entry.mark);
            (self.rules.as_ref()).map_or(0, |it| {
                it.routing_mark(&tuples, direction, path.ingress, tracked)
            })
        };
        let mark = question.sampled.map_or(0, mark_at);
        if number.is_none()
            && (question.sampled.is_none() || !is_routed && !is_redirected && mark == 0)
        {
            return Err(None);
        }
        check(&entry, &tuples)?;

        let known = number.and_then(|number| self.flow(number).cloned());
        let is_as_judged = question.sampled.is_none()
            && known.as_ref().is_some_and(|it| {
                it.is_accelerated
                    && !it.is_doubted
                    && (it.status, it.mark) == (entry.status, entry.mark)
            });
        let mut flow = known.unwrap_or(Flow {
            added: now,
            due: Duration::MAX,
            ..Flow::default()
        });
        (flow.status, flow.mark, flow.examined) = (entry.status, entry.mark, now);
        if let Some(path) = question.sampled {
            if flow.hearing == Hearing::Untested && !self.timeouts.explain(&entry) {
                return Err(Some(Cause::Peculiar("has a timeout of its own")));
            }
            // Without an entry the packet was routed by the wrong destination or mark. With one, the next tells the
            // right way.
            if mark != flow.routing_marks[direction] {
                flow.paths[direction] = Path { egress: 0, ..path };
                flow.routing_marks[direction] = mark;
            } else if is_routed && (number.is_some() || !is_redirected) {
                learn(&mut flow, direction, path);
            }
        }
        let awaits_path = (0..2)
            .any(|it| (redirects(it) || flow.routing_marks[it] != 0) && flow.paths[it].egress == 0);
        let permitted = (number.filter(|_| is_as_judged))
            .and_then(|number| self.permitted(number))
            .unwrap_or_else(|| self.judge(&tuples, &mut flow, now));
        let is_unwanted = self.rules.is_some() && permitted == NOWHERE && !awaits_path;
        if is_unwanted && number.is_none() {
            return Err(lock(&self.refusals).cause(&question.tuple).cloned());
        }

        let number = number
            .or_else(|| self.storage.table.insert(tuples))
            .ok_or(Cause::TableFull)?;
        let connection = self.table().connection(number);
        let used = connection.get(Connection::USED);
        if connection.get(Connection::CLOSED) != 0 {
            // Linux has had the last word. It gives a connection whose reset it cannot check a short timeout.
            flow.accounted = used;
        }
        let is_idle = question.sampled.is_none() && flow.is_idle(used, entry.timeout, now);
        let is_touched = permitted != NOWHERE || flow.hearing != Hearing::Untested;
        let change = if is_touched {
            flow.change(&entry, used, &self.timeouts, self.tcp_pause(), now)
        } else {
            Change::default()
        };
        if self.flows.len() <= number as usize {
            self.flows.resize(number as usize + 1, None);
        }
        self.flows[number as usize] = Some(flow);
        Ok(Plan {
            number,
            tuples,
            entry,
            change,
            permitted,
            is_sampled: question.sampled.is_some(),
            is_leaving: is_unwanted || is_idle,
        })
    }

    /// Removes what an earlier connection with one of these tuples has left.
    fn number_of(&mut self, tuples: &[Tuple; 2]) -> Option<u32> {
        for tuple in tuples {
            match self.table().find(tuple) {
                Some(number) if self.table().connection(number).tuples() == *tuples => {
                    return Some(number);
                }
                Some(number) => self.remove(number),
                None => {}
            }
        }
        None
    }

    /// What the present rules have permitted the connection, if they have judged it.
    fn permitted(&self, number: u32) -> Option<[Path; 2]> {
        let generation = self.table().generation(self.rules.as_ref()?.generation);
        let connection = self.table().connection(number);
        (connection.get(Connection::STAMP).generation == generation)
            .then(|| [0, 1].map(|direction| connection.path(direction)))
    }

    fn tcp_pause(&self) -> Duration {
        tcp_pause(self.counts.accelerated, &self.timeouts)
    }

    fn must_write(&mut self, plan: &Plan) -> bool {
        let is_untested = self
            .flow(plan.number)
            .is_some_and(|it| it.hearing == Hearing::Untested);
        plan.change != Change::default() || is_untested && plan.permitted != NOWHERE
    }

    /// False if the connection would have to be polled, and too many are.
    fn set_hearing(&mut self, plan: &Plan, hearing: Hearing, now: Duration) -> bool {
        let polled = self.counts.polled;
        let Some(flow) = self.flow(plan.number) else {
            return false;
        };
        let others = polled - usize::from(flow.hearing == Hearing::Polled);
        if hearing == Hearing::Polled && others >= MOST_POLLED {
            for (tuple, path) in plan
                .tuples
                .into_iter()
                .zip(plan.permitted)
                .filter(|it| it.1.egress != 0)
            {
                self.refuse(tuple, path, Some(Cause::TooManySilent), now);
            }
            return false;
        }
        flow.hearing = hearing;
        self.counts.polled = others + usize::from(hearing == Hearing::Polled);
        true
    }

    fn carry_out(&mut self, plan: &Plan, now: Duration) {
        if plan.is_leaving {
            return self.remove(plan.number);
        }
        let connection = self.table().connection(plan.number);
        let closed = connection.get(Connection::CLOSED);
        if closed != 0 && now > time_of(closed) + REOPENING {
            connection.set(Connection::CLOSED, 0);
        }
        let tcp_pause = self.tcp_pause();
        let Some(flow) = self.flow(plan.number) else {
            return;
        };
        flow.is_doubted = false;
        let mut pause = flow.pause(&plan.entry, plan.change, tcp_pause);
        if plan.is_sampled && plan.entry.tcp.is_some() || closed != 0 {
            pause = pause.min(SETTLING);
        }
        // Samples must not put a visit off.
        let due = flow.due.min(now + pause);
        self.visit_at(plan.number, due);
        if self.rules.is_some() {
            self.permit(plan.number, plan.permitted);
        } else {
            // The next rules judge it again, by what has just been read.
            self.table().connection(plan.number).permit(NOWHERE, 0);
        }
    }

    /// A FIN that comes between the reading and the writing leaves a closing connection with the timeout of an
    /// established one.
    fn repair(&self, entry: &Entry) -> Option<(Tuple, Change)> {
        let tcp = entry.tcp.filter(|tcp| tcp.state != Tcp::ESTABLISHED)?;
        let timeout = self.timeouts.of(Some(tcp), entry.status);
        let change = Change {
            timeout: Some(timeout),
            ..Change::default()
        };
        (timeout != 0 && entry.timeout > timeout).then(|| (tuples(entry)[0], change))
    }

    fn refuse(&mut self, tuple: Tuple, path: Path, cause: Option<Cause>, now: Duration) {
        self.counts.refused += u64::from(cause.is_some());
        lock(&self.refusals).note(tuple, path, cause, now);
    }
}

/// The other direction is taken to go the same way back, until a packet shows otherwise.
fn learn(flow: &mut Flow, direction: usize, path: Path) {
    flow.paths[direction] = path;
    // Linux ends a masqueraded connection whose egress has changed, so it must see a packet take that way first.
    let may_guess = direction == 0 || flow.status & status::SOURCE_NAT == 0;
    if may_guess && flow.paths[direction ^ 1] == Path::default() {
        flow.paths[direction ^ 1] = Path {
            ingress: path.egress,
            egress: path.ingress,
        };
    }
}
