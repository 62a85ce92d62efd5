//! Takes packets through the chains as `nft_do_chain` does, but both ways where a match is uncertain.
//!
//! Ways that meet again are joined, so a chain is walked once for each jump to it.

use super::doubt::{Doubt, Why};
use super::matching::Matcher;
use super::packet::{Packet, State};
use crate::bits::{Bits, Truth, host};
use crate::judgement::Cause;
use crate::known::{Field, Known};
use crate::limits;
use crate::program::{At, DESTINATION_NAT, Hook, Program, Stage};
use crate::rule::{ChainId, Lookup, Marking, Step, Verdict};
use crate::set::Data;
use crate::value::{Source, Tracked};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The packets are to bypass Linux, so their way ends at whatever they would have to do there.
    Bypass,
    /// The same, once their connections are established and known.
    BypassEstablished,
    /// Linux keeps them, and the question is what their fate depends on.
    Fate,
    /// The same for ICMP errors, which no NAT chain sees.
    FateOfErrors,
}

/// All that may become of the packets.
pub struct Outcome<'a> {
    pub accepted: Option<State>,
    /// What policy rules read of their mark, if that is certain.
    pub routing_mark: Option<u32>,
    pub dropped: Option<At>,
    /// They may reach something that only Linux can do.
    pub stopped: bool,
    /// They may reach something in a NAT chain.
    pub translated: bool,
    /// In the order of the walk, and without those that made no difference.
    pub doubts: Vec<Doubt<'a>>,
}

/// The walk was given up, since no more of it could make the packets' fate certain.
struct GivenUp;

type Walked<T> = Result<T, GivenUp>;

struct Walk<'a> {
    matcher: Matcher<'a>,
    purpose: Purpose,
    in_nat_chain: bool,
    /// By the base chain in hand.
    accepted: Option<State>,
    dropped: Option<At>,
    /// The last rule that has changed their mark.
    marked: Option<At>,
    translated: bool,
    // How often each has happened, which tells whether a rule or a chain did any of it.
    accepts: usize,
    drops: usize,
    stops: usize,
    writes: usize,
}

/// Where the packets go that a rule has not ended.
#[derive(Default)]
struct Exits {
    next_rule: Option<State>,
    caller: Option<State>,
}

pub fn walk<'a>(program: &'a Program, known: &'a Known, purpose: Purpose) -> Outcome<'a> {
    let mut walk = Walk {
        matcher: Matcher::new(program, Packet::at(known, DESTINATION_NAT)),
        purpose,
        in_nat_chain: false,
        accepted: None,
        dropped: None,
        marked: None,
        translated: false,
        accepts: 0,
        drops: 0,
        stops: 0,
        writes: 0,
    };
    let is_early = |stage: &&Stage| stage.point.0 == Hook::Prerouting;
    let early = program.stages.iter().filter(is_early);
    let mut accepted = walk.stages(early.clone(), Some(State::ARRIVING), false);
    if known.ingress.vrf.is_some() {
        // The first time has settled their translation.
        accepted = walk.stages(early.filter(|it| !it.nat), accepted, true);
    }
    let bits = host(known.ingress.routing(known.family).marks);
    let read = |state: State| state.mark.map(|it| it & bits);
    let routing_mark = accepted.and_then(|state| read(state).value());
    accepted = accepted.and_then(|state| walk.route(state, routing_mark).unwrap_or(None));
    let late = program.stages.iter().filter(|it| !is_early(it));
    accepted = walk.stages(late, accepted, false);
    Outcome {
        accepted,
        routing_mark: routing_mark.map(|it| u32::from_be(it as u32)),
        dropped: walk.dropped,
        stopped: walk.stops > 0,
        translated: walk.translated,
        doubts: walk.matcher.doubts,
    }
}

impl<'a> Walk<'a> {
    fn stages(
        &mut self,
        stages: impl Iterator<Item = &'a Stage>,
        mut accepted: Option<State>,
        is_repeated: bool,
    ) -> Option<State> {
        for stage in stages {
            let state = accepted?;
            self.matcher.packet = Packet::new(self.matcher.packet.known, stage.point, is_repeated);
            self.matcher.packet.is_established = self.purpose == Purpose::BypassEstablished;
            accepted = match stage.nat {
                true => self.nat_stage(stage, state),
                false => self.filter_stage(stage, state),
            }
            .unwrap_or(None);
        }
        accepted
    }

    /// The fast path routes by no mark but the one in a connection's entry.
    fn route(&mut self, state: State, mark: Option<u128>) -> Walked<Option<State>> {
        let is_known = match self.matcher.packet.known.connection {
            Some(_) => mark.is_some(),
            None => mark == Some(0),
        };
        let Some(at) = self
            .marked
            .filter(|_| !is_known && self.purpose == Purpose::Bypass)
        else {
            return Ok(Some(state));
        };
        self.matcher.at = at;
        let cause = match self.matcher.packet.known.connection {
            Some(_) => {
                Cause::Acts("sets a mark that policy rules read, and not the same for all packets")
            }
            None => Cause::RoutingMark,
        };
        self.stop(cause, 0, state)
    }

    /// The chains run in any order, which matters only if one changes what another sees.
    fn filter_stage(&mut self, stage: &Stage, before: State) -> Walked<Option<State>> {
        let (mut writer, mut survives) = (None, true);
        for &chain in &stage.chains {
            let writes = self.writes;
            let after = self.base_chain(chain, before)?;
            survives &= after.is_some();
            if self.writes != writes && writer.replace((chain, after)).is_some() {
                return self.out_of_order(chain, before);
            }
        }
        let Some((writer, after)) = writer else {
            return Ok(survives.then_some(before));
        };
        let either = State::join(Some(before), after).unwrap_or(before);
        survives = true;
        for &chain in stage.chains.iter().filter(|&&chain| chain != writer) {
            let writes = self.writes;
            survives &= self.base_chain(chain, either)?.is_some();
            if self.writes != writes {
                return self.out_of_order(chain, before);
            }
        }
        Ok(after.filter(|_| survives))
    }

    fn out_of_order(&mut self, chain: ChainId, before: State) -> Walked<Option<State>> {
        self.matcher.at = At {
            chain,
            handle: None,
        };
        let unknown = State {
            mark: Bits::unknown(4),
            untracked: before.untracked.join(Truth::Maybe),
        };
        self.stop(Cause::Order, self.matcher.doubts.len(), unknown)
    }

    /// With a connection, its tuples say all. Without, the packets must be clear of NAT.
    fn nat_stage(&mut self, stage: &Stage, state: State) -> Walked<Option<State>> {
        let known = self.matcher.packet.known;
        if known.connection.is_some()
            || state.untracked == Truth::Yes
            || matches!(
                self.purpose,
                Purpose::BypassEstablished | Purpose::FateOfErrors
            )
        {
            return Ok(Some(state));
        }
        self.in_nat_chain = true;
        self.matcher.packet = Packet::at(known, stage.point).first_of_connection();
        let mut survives = true;
        for &chain in &stage.chains {
            survives &= self.base_chain(chain, state)?.is_some();
        }
        let changed_here = match stage.point == DESTINATION_NAT {
            true => Field::Destination,
            false => Field::Source,
        };
        for translation in &self.matcher.program.translations {
            if survives && translation.field == changed_here {
                self.matcher.at = translation.at;
                if self.matcher.work > limits::STEPS {
                    return Err(self.too_long());
                }
                let doubts = self.matcher.doubts.len();
                let truth = self.matcher.test(&translation.replies, &state);
                if truth != Truth::No {
                    self.stop(Cause::Translation, doubts, state)?;
                }
                survives = truth != Truth::Yes;
            }
        }
        self.in_nat_chain = false;
        Ok(survives.then_some(state))
    }

    fn base_chain(&mut self, chain: ChainId, state: State) -> Walked<Option<State>> {
        let (doubts, before) = (self.matcher.doubts.len(), self.harm());
        self.accepted = None;
        if let Some(state) = self.chain(chain, state, 0)? {
            self.matcher.at = At {
                chain,
                handle: None,
            };
            let policy = self.matcher.program.chains[chain].policy;
            let doubts = self.matcher.doubts.len();
            self.verdict(policy, state, &mut Exits::default(), doubts, 0)?;
        }
        if self.harm() == before {
            self.matcher.doubts.truncate(doubts);
        }
        Ok(self.accepted)
    }

    fn harm(&self) -> usize {
        self.drops + self.stops + self.writes
    }

    /// Returns the packets that go back to the caller.
    fn chain(&mut self, id: ChainId, mut state: State, depth: usize) -> Walked<Option<State>> {
        let mut returned = None;
        for rule in &self.matcher.program.chains[id].rules {
            self.matcher.at = At {
                chain: id,
                handle: rule.handle,
            };
            self.matcher.work += 1;
            if depth > limits::DEPTH || self.matcher.work > limits::STEPS {
                return Err(self.too_long());
            }
            let doubts = self.matcher.doubts.len();

            // Most rules fail at one of the matches that they begin with.
            let (mut steps, mut truth) = (&rule.steps[..], Truth::Yes);
            while truth != Truth::No
                && let [Step::Match(test), rest @ ..] = steps
            {
                steps = rest;
                match self.matcher.test(test, &state) {
                    Truth::Yes => {}
                    other => truth = other,
                }
            }
            if truth == Truth::No {
                self.matcher.doubts.truncate(doubts);
                continue;
            }

            let before = self.harm() + self.accepts;
            let mut exits = Exits {
                next_rule: (truth == Truth::Maybe).then_some(state),
                caller: None,
            };
            let mut current = Some(state);
            for step in steps {
                let Some(state) = current else { break };
                current = self.step(step, state, &mut exits, doubts, depth)?;
            }
            if self.harm() + self.accepts == before && exits.caller.is_none() {
                self.matcher.doubts.truncate(doubts);
            }
            returned = State::join(returned, exits.caller);
            match State::join(exits.next_rule, current) {
                Some(next) => state = next,
                None => return Ok(returned),
            }
        }
        Ok(State::join(returned, Some(state)))
    }

    /// Returns the packets that go on with the rule, whose doubts begin at `doubts`.
    fn step(
        &mut self,
        step: &'a Step,
        state: State,
        exits: &mut Exits,
        doubts: usize,
        depth: usize,
    ) -> Walked<Option<State>> {
        match step {
            Step::Match(test) => Ok(exits.unless(self.matcher.test(test, &state), state)),
            Step::Demand(test) => {
                let truth = self.matcher.test(test, &state);
                if truth != Truth::Yes {
                    self.verdict(Verdict::Drop, state, exits, doubts, depth)?;
                }
                Ok((truth != Truth::No).then_some(state))
            }
            Step::Lookup(lookup) => self.lookup(lookup, state, exits, doubts, depth),
            Step::SetMark(marking) => {
                let mark = self.marked(state.mark, marking, &state);
                if mark == state.mark && mark.value().is_some() {
                    return Ok(Some(state));
                }
                self.marked = Some(self.matcher.at);
                self.write(State { mark, ..state }, doubts)
            }
            Step::SetConntrackMark(marking) => {
                let packet = &self.matcher.packet;
                let tracked = packet.is_tracked(state);
                let old = packet.read(Source::Conntrack(Tracked::Mark), 4, state);
                // A connection's first packet has set the mark, as a rule.
                if tracked == Truth::No
                    || packet.is_established
                    || old.value().is_some() && self.marked(old, marking, &state) == old
                {
                    return Ok(Some(state));
                }
                self.matcher.doubt(Cause::Conntrack);
                self.stop(Cause::Acts("changes the connection's mark"), doubts, state)
            }
            Step::Notrack => {
                let packet = &self.matcher.packet;
                let untracked = match packet.has_passed_conntrack() {
                    Truth::Yes => return Ok(Some(state)),
                    _ if packet.known.connection.is_some() => {
                        return self.stop(Cause::Untracked, doubts, state);
                    }
                    Truth::Maybe => state.untracked.join(Truth::Yes),
                    Truth::No => Truth::Yes,
                };
                self.write(State { untracked, ..state }, doubts)
            }
            Step::Stop(cause) => self.stop(cause.clone(), doubts, state),
            Step::Verdict(verdict) => self.verdict(*verdict, state, exits, doubts, depth),
        }
    }

    fn lookup(
        &mut self,
        lookup: &'a Lookup,
        state: State,
        exits: &mut Exits,
        doubts: usize,
        depth: usize,
    ) -> Walked<Option<State>> {
        let at = self.matcher.at;
        let found = self.matcher.look_up(lookup, &state);
        let mut going_on = None;
        if found.may_miss {
            going_on = exits.unless(lookup.inverted.into(), state);
        }
        for entry in found.entries {
            // A jump for an earlier entry has moved it.
            self.matcher.at = at;
            if entry.acts && !lookup.inverted {
                let cause = Cause::Acts("uses a set whose elements have a state");
                if self.stop(cause, doubts, state)?.is_none() {
                    continue;
                }
                exits.unless(Truth::No, state);
            }
            let after = match entry.data {
                Data::Verdict(verdict) if lookup.maps => {
                    self.verdict(verdict, state, exits, doubts, depth)?
                }
                _ => exits.unless((!lookup.inverted).into(), state),
            };
            going_on = State::join(going_on, after);
        }
        self.matcher.at = at;
        Ok(going_on)
    }

    fn verdict(
        &mut self,
        verdict: Verdict,
        state: State,
        exits: &mut Exits,
        doubts: usize,
        depth: usize,
    ) -> Walked<Option<State>> {
        match verdict {
            Verdict::Continue => return Ok(Some(state)),
            Verdict::Break => exits.next_rule = State::join(exits.next_rule, Some(state)),
            Verdict::Return => exits.caller = State::join(exits.caller, Some(state)),
            Verdict::Jump(chain) => {
                let back = self.chain(chain, state, depth + 1)?;
                exits.next_rule = State::join(exits.next_rule, back);
            }
            Verdict::Goto(chain) => {
                let back = self.chain(chain, state, depth + 1)?;
                exits.caller = State::join(exits.caller, back);
            }
            Verdict::Accept => {
                self.accepts += 1;
                self.accepted = State::join(self.accepted, Some(state));
            }
            Verdict::Drop if self.in_nat_chain => {
                self.stop(Cause::Conntrack, doubts, state)?;
            }
            Verdict::Drop => {
                self.drops += 1;
                self.dropped = Some(self.matcher.at);
            }
        }
        Ok(None)
    }

    fn marked(&mut self, old: Bits, marking: &Marking, state: &State) -> Bits {
        let xor = self.matcher.value(&marking.xor, state);
        if xor.value().is_none() {
            let cause = self.matcher.packet.why_open(marking.xor.source);
            self.matcher.doubt(cause);
        }
        old.map(|it| it & marking.keep).xor(xor)
    }

    fn write(&mut self, state: State, doubts: usize) -> Walked<Option<State>> {
        if self.in_nat_chain {
            return self.stop(Cause::Conntrack, doubts, state);
        }
        self.writes += 1;
        Ok(Some(state))
    }

    /// Notes the cause before the doubts of its own rule, which say less to the user.
    fn stop(&mut self, cause: Cause, doubts: usize, state: State) -> Walked<Option<State>> {
        self.stops += 1;
        self.translated |= self.in_nat_chain;
        let bypasses = matches!(self.purpose, Purpose::Bypass | Purpose::BypassEstablished);
        if matches!(cause, Cause::NotUnderstood(_)) && !bypasses {
            self.matcher.doubt(Cause::Conntrack);
        }
        let doubt = Doubt {
            at: self.matcher.at,
            why: Why::Open(cause),
        };
        self.matcher.doubts.insert(doubts, doubt);
        let mut causes = self.matcher.doubts.iter().rev().map(Doubt::cause);
        let no_cut_helps = causes.all(|cause| {
            self.matcher.work += 1;
            cause.is_some()
        });
        match bypasses {
            true if no_cut_helps => Err(GivenUp),
            true => Ok(None),
            false => Ok(Some(state)),
        }
    }

    fn too_long(&mut self) -> GivenUp {
        self.stops += 1;
        // Whatever was not reached may translate.
        self.translated = true;
        self.matcher.doubts.clear();
        self.matcher.doubt(Cause::TooLong);
        GivenUp
    }
}

impl Exits {
    /// Sends to the next rule the packets for which a match fails, and returns the others.
    fn unless(&mut self, truth: Truth, state: State) -> Option<State> {
        if truth != Truth::Yes {
            self.next_rule = State::join(self.next_rule, Some(state));
        }
        (truth != Truth::No).then_some(state)
    }
}
