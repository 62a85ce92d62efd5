//! Splits the packets between two interfaces until each part has one judgement.

use std::collections::{BTreeMap, HashMap};
use std::mem;

use forward::Class;
use forward::classifier::{Key, Link, MAX_DEPTH};
use linux::Family;

use super::diagram::Diagram;
use super::likeness::Likeness;
use super::{Budget, Coverage, Pair};
use crate::judgement::{Cause, Judgement, Obstacle};
use crate::known::{Field, Interface, Known, Span, TCP, TcpFlags, UDP};
use crate::rule_set::RuleSet;

const OBSTACLES_PER_PAIR: usize = 8;
/// A path splits each field about once. One that needs many more would be too long for a look-up.
const MAX_SPLITS: usize = 16;
/// Each of the two interfaces takes up to four steps more.
const MAX_PAIR_DEPTH: usize = MAX_DEPTH - 8;

pub struct Compiler<'a> {
    rules: &'a RuleSet,
    family: Family,
    likeness: Likeness<'a>,
    budget: Budget<'a>,
    is_late: bool,
    pub diagram: Diagram,
    /// Of the pair in hand.
    decides_some: bool,
    obstacles: BTreeMap<Obstacle, bool>,
}

impl<'a> Compiler<'a> {
    pub fn new(
        rules: &'a RuleSet,
        family: Family,
        likeness: Likeness<'a>,
        budget: Budget<'a>,
    ) -> Self {
        Self {
            rules,
            family,
            likeness,
            budget,
            is_late: false,
            diagram: Diagram::new(budget.bytes),
            decides_some: false,
            obstacles: BTreeMap::new(),
        }
    }

    pub fn pair(&mut self, ingress: Interface, egress: Interface) -> (Link, Pair) {
        self.check_time();
        let (all, nodes) = (
            Known::pair(self.family, ingress, egress),
            self.diagram.nodes.len(),
        );
        if let Judgement::Accept { .. } = self.judge(&all) {
            let (coverage, obstacles) = (Coverage::Plain, BTreeMap::new());
            return (
                Link::PLAIN,
                Pair {
                    coverage,
                    obstacles,
                },
            );
        }
        let regular = super::regular(all);
        let link = self.follow(&regular, self.judge(&regular), 0);
        let obstacles = mem::take(&mut self.obstacles);
        let coverage = match (mem::take(&mut self.decides_some), obstacles.is_empty()) {
            (true, true) => Coverage::Whole,
            (true, false) => Coverage::Part,
            (false, _) => Coverage::Nothing,
        };
        let (what, limit) = if self.diagram.is_full() {
            ("bytes of classifier", self.budget.bytes)
        } else if self.diagram.depth(link) > MAX_PAIR_DEPTH {
            ("steps in a look-up", MAX_PAIR_DEPTH)
        } else {
            return (
                link,
                Pair {
                    coverage,
                    obstacles,
                },
            );
        };
        self.diagram.truncate(nodes);
        (Class::Unknown.into(), Pair::past_limit(what, limit))
    }

    fn judge(&self, known: &Known) -> Judgement {
        if self.is_late {
            let (place, cause) = (None, Cause::TooLong);
            return Judgement::Unknown(Obstacle { place, cause });
        }
        self.rules.judge(known)
    }

    fn check_time(&mut self) {
        self.is_late = self.is_late || !(self.budget.may_go_on)();
    }

    fn follow(&mut self, known: &Known, judgement: Judgement, splits: usize) -> Link {
        self.check_time();
        match judgement {
            _ if self.diagram.is_full() => Class::Unknown.into(),
            Judgement::Accept { .. } => self.decided(Class::Accept),
            Judgement::Drop(_) => self.decided(Class::Drop),
            Judgement::Depends { field, cuts, .. } if splits < MAX_SPLITS => {
                self.split(known, field, &cuts, splits + 1)
            }
            Judgement::Depends { place, .. } => {
                let (place, cause) = (Some(place), Cause::TooLong);
                self.unknown(known, Obstacle { place, cause })
            }
            Judgement::Unknown(obstacle) => match self.open_flag(known) {
                Some(_) => self.split_flags(known, obstacle, splits + 1),
                None => self.unknown(known, obstacle),
            },
        }
    }

    fn split(&mut self, known: &Known, field: Field, cuts: &[u128], splits: usize) -> Link {
        let mut ranges: Vec<(u128, Link)> = Vec::new();
        let mut by_kind = HashMap::new();
        let mut waiting = Vec::from_iter(parts_backwards(known.fields[field], cuts));
        let mut part = *known;
        while let Some(span) = waiting.pop() {
            let kind = self.likeness.kind(field, span);
            let link = match kind.and_then(|kind| by_kind.get(&kind)) {
                Some(&link) => link,
                None => {
                    part.fields[field] = span;
                    let link = match self.judge(&part) {
                        Judgement::Depends {
                            field: again, cuts, ..
                        } if again == field => {
                            waiting.extend(parts_backwards(span, &cuts));
                            self.check_time();
                            continue;
                        }
                        judgement => self.follow(&part, judgement, splits),
                    };
                    by_kind.extend(kind.map(|kind| (kind, link)));
                    link
                }
            };
            if ranges.last().is_none_or(|last| last.1 != link) {
                ranges.push((span.first, link));
            }
        }
        let word = match field {
            Field::Source => Key::SOURCE,
            Field::Destination => Key::DESTINATION,
            Field::Protocol => Key::PROTOCOL,
            Field::SourcePort => Key::SOURCE_PORT,
            Field::DestinationPort => Key::DESTINATION_PORT,
        };
        let words = field.size(self.family).div_ceil(4);
        self.diagram.wide_branch(word, words, &ranges)
    }

    /// One of TCP's flags that some rule reads, and that is not known yet.
    fn open_flag(&self, known: &Known) -> Option<u8> {
        let open = self.likeness.tcp_flags & !known.tcp_flags.mask;
        let is_tcp = known.fields[Field::Protocol] == Span::only(TCP);
        (is_tcp && open != 0 && !self.is_late).then(|| 1 << open.trailing_zeros())
    }

    /// Flags are known by bits and not by ranges, so the evaluator does not say where to split them.
    fn split_flags(&mut self, known: &Known, obstacle: Obstacle, splits: usize) -> Link {
        let mut links = [Link::from(Class::Unknown); 256];
        let mut waiting = vec![(known.tcp_flags, Judgement::Unknown(obstacle))];
        while let Some((tcp_flags, judgement)) = waiting.pop() {
            let TcpFlags { mask, set } = tcp_flags;
            let part = |tcp_flags| Known {
                tcp_flags,
                ..*known
            };
            let link = match (judgement, self.open_flag(&part(tcp_flags))) {
                (Judgement::Unknown(_), Some(flag)) => {
                    let mask = mask | flag;
                    let halves = [set, set | flag].map(|set| TcpFlags { mask, set });
                    waiting.extend(halves.map(|half| (half, self.judge(&part(half)))));
                    continue;
                }
                (judgement, _) => self.follow(&part(tcp_flags), judgement, splits),
            };
            for flags in (0..=u8::MAX).filter(|flags| flags & mask == set) {
                links[usize::from(flags)] = link;
            }
        }
        (self.diagram).branch(Key::TCP_FLAGS, (0..).zip(links).collect())
    }

    fn decided(&mut self, class: Class) -> Link {
        self.decides_some = true;
        class.into()
    }

    fn unknown(&mut self, known: &Known, obstacle: Obstacle) -> Link {
        let has = |protocol| known.fields[Field::Protocol].covers(Span::only(protocol));
        let TcpFlags { mask, set } = known.tcp_flags;
        let may_be_data = (set ^ TcpFlags::DATA.set) & mask & TcpFlags::DATA.mask == 0;
        let meets_bulk = has(UDP) || has(TCP) && may_be_data;
        // The pair's treatment turns on whether it has one of these.
        let is_first_for_flows = obstacle.cause.yields_to_flows()
            && !self.obstacles.keys().any(|it| it.cause.yields_to_flows());
        if self.obstacles.len() < OBSTACLES_PER_PAIR
            || obstacle.place.is_none()
            || is_first_for_flows
        {
            self.obstacles.entry(obstacle.clone()).or_default();
        }
        if let Some(noted) = self.obstacles.get_mut(&obstacle) {
            *noted |= meets_bulk;
        }
        Class::Unknown.into()
    }
}

fn parts_backwards(span: Span, cuts: &[u128]) -> impl Iterator<Item = Span> {
    (0..=cuts.len()).rev().map(move |at| {
        let first = at.checked_sub(1).map_or(span.first, |below| cuts[below]);
        Span::new(first, cuts.get(at).map_or(span.last, |next| next - 1))
    })
}
