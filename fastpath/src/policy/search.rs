//! What is left of the rules for one kind of packet. It retraces `fib_rules_lookup`.

use std::collections::{BTreeMap, BTreeSet};

use forward::layout::MarkTest;
use ipnet::IpNet;
use mirror::{Action, Rule, TableId};

use super::bearers::Bearer;

/// Rules that read nothing but the destination.
pub type Search = Vec<Step>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Step {
    /// Without it, every destination is inside.
    pub to: Option<IpNet>,
    pub inside: Match,
    pub outside: Match,
    pub deed: Deed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Match {
    No,
    /// Only Linux can tell.
    Maybe,
    Yes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Deed {
    /// With the longest prefix whose routes are suppressed.
    Lookup(TableId, Option<u32>),
    /// Goes on at a later step, or just past the last.
    Goto(usize),
    Blackhole,
    /// Linux answers with an error.
    Reject,
}

impl Step {
    pub fn always(deed: Deed, holds: Match) -> Self {
        Self {
            to: None,
            inside: holds,
            outside: Match::No,
            deed,
        }
    }

    /// For the addresses of a prefix that no longer `to` holds.
    pub fn matches(&self, prefix: &IpNet) -> Match {
        match self.to {
            Some(to) if !to.contains(prefix) => self.outside,
            _ => self.inside,
        }
    }
}

/// Packets that the rules can tell apart only by their destination.
#[derive(Clone, Copy, Default)]
pub struct Kind {
    /// `None` stands for any that no rule names.
    pub iif: Option<u32>,
    pub vrf: Option<(u32, TableId)>,
    /// The longest `from` of any rule that holds their source.
    pub source: Option<IpNet>,
    pub mark: Mark,
}

#[derive(Clone, Copy, Default)]
pub enum Mark {
    #[default]
    Zero,
    /// Of all the rules' tests, it passes at most this one.
    Passing(Option<MarkTest>),
    Unknown,
}

/// Why a rule may or may not match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    Selector(&'static str),
    Mark,
    Name,
    /// Only newer kernels take a VRF's name for that of its interfaces.
    NameOfVrf,
}

pub fn mark_test(rule: &Rule) -> Option<MarkTest> {
    let (value, mask) = (rule.mark & rule.mark_mask, rule.mark_mask);
    (mask != 0).then_some(MarkTest { value, mask })
}

impl Kind {
    /// `doubts` gets the priority of each rule that may match.
    pub fn search(&self, rules: &[(Rule, Bearer)], doubts: &mut BTreeSet<(u32, Doubt)>) -> Search {
        let mut steps = Search::new();
        // The steps that go to each priority.
        let mut jumps = BTreeMap::<u32, Vec<usize>>::new();
        let mut is_reached = true;
        for (rule, bearer) in rules {
            for from in jumps.remove(&rule.priority).into_iter().flatten().rev() {
                if from + 1 == steps.len() {
                    // It has nothing to skip. What went just past it now goes to its place.
                    steps.pop();
                    for step in steps
                        .iter_mut()
                        .filter(|it| it.deed == Deed::Goto(from + 1))
                    {
                        step.deed = Deed::Goto(from);
                    }
                } else {
                    steps[from].deed = Deed::Goto(steps.len());
                }
                is_reached = true;
            }
            if !is_reached {
                continue;
            }
            let (selected, doubt) = self.selected_by(rule, bearer);
            let (inside, outside) = match (rule.inverted, selected) {
                (false, _) => (selected, Match::No),
                (true, Match::No) => (Match::Yes, Match::Yes),
                (true, Match::Maybe) => (Match::Maybe, Match::Yes),
                (true, Match::Yes) => (Match::No, Match::Yes),
            };
            let to = rule.to.filter(|_| inside != outside);
            let outside = if to.is_some() { outside } else { Match::No };
            if inside.max(outside) == Match::No {
                continue;
            }
            let deed = match rule.action {
                Action::Lookup(table) => Deed::Lookup(table, rule.suppress_prefix_length),
                Action::LookupInVrf => match self.vrf.filter(|_| !rule.inverted) {
                    Some((_, table)) => Deed::Lookup(table, rule.suppress_prefix_length),
                    None => Deed::Reject,
                },
                Action::Goto(target) if rules.iter().any(|(it, _)| it.priority == target) => {
                    jumps.entry(target).or_default().push(steps.len());
                    Deed::Goto(usize::MAX)
                }
                Action::Goto(_) | Action::Nop => continue,
                Action::Blackhole => Deed::Blackhole,
                Action::Prohibit | Action::Unreachable => Deed::Reject,
            };
            // These match as other rules do, and then do something that the fast path cannot follow.
            let oddity = match rule.action {
                Action::LookupInVrf if rule.inverted => Some("not l3mdev"),
                _ => rule.suppress_group.and(Some("suppress_ifgroup")),
            };
            let most = oddity.map_or(Match::Yes, |_| Match::Maybe);
            let (inside, outside) = (inside.min(most), outside.min(most));
            doubts.extend(
                doubt
                    .or(oddity.map(Doubt::Selector))
                    .map(|it| (rule.priority, it)),
            );
            is_reached = to.is_some() || inside != Match::Yes || matches!(deed, Deed::Lookup(..));
            steps.push(Step {
                to,
                inside,
                outside,
                deed,
            });
        }
        steps
    }

    /// By all but the rule's `to` and `not`.
    fn selected_by(&self, rule: &Rule, bearer: &Bearer) -> (Match, Option<Doubt>) {
        let holds =
            |link: Option<u32>, links: &BTreeSet<u32>| link.is_some_and(|it| links.contains(&it));
        let iif = match bearer {
            Bearer::Any => Ok(true),
            Bearer::OneOf(links) if holds(self.iif, links) && links.len() == 1 => Ok(true),
            Bearer::OneOf(links) if holds(self.iif, links) => Err(Doubt::Name),
            Bearer::OneOf(links) if holds(self.vrf.map(|it| it.0), links) => Err(Doubt::NameOfVrf),
            Bearer::OneOf(_) => Ok(false),
            Bearer::Unknown => Err(Doubt::Name),
        };
        let mark = match (mark_test(rule), self.mark) {
            (None, _) => Ok(true),
            (Some(test), Mark::Zero) => Ok(test.holds(0)),
            (test, Mark::Passing(passed)) => Ok(test == passed),
            (_, Mark::Unknown) => Err(Doubt::Mark),
        };
        // Forwarding counts as root's, but the families differ on which user namespace's.
        let users = match rule.users {
            Some([0, _]) => Err(Doubt::Selector("uidrange")),
            users => Ok(users.is_none()),
        };
        let is_from = |from: IpNet| self.source.is_some_and(|source| from.contains(&source));
        let selectors = [
            Ok(rule.oif.is_none()),
            Ok(rule.action != Action::LookupInVrf || self.vrf.is_some()),
            Ok(rule.from.is_none_or(is_from)),
            iif,
            mark,
            users,
            rule.other_selector
                .map_or(Ok(true), |it| Err(Doubt::Selector(it))),
        ];
        if selectors.contains(&Ok(false)) {
            return (Match::No, None);
        }
        let doubt = selectors.into_iter().find_map(Result::err);
        (doubt.map_or(Match::Yes, |_| Match::Maybe), doubt)
    }
}
