//! With `accelerate_firewall`: follows nftables, and says which traffic must take the firewall's path.

mod bearing;
mod compiled;
mod follower;
mod listener;
mod news;
mod verdict;
mod way_back;

use std::io;
use std::sync::Arc;

use dataplane::Maps;
use firewall::classifier::{Classifier, Coverage, Pair};
use firewall::{Interface, RuleSet};
use forward::Reason;
use forward::layout::Filtering;
use linux::{Family, PerFamily, Waker};
use mirror::State;

use self::bearing::Bearing;
use self::compiled::{Compiled, needs_flows};
pub use self::follower::InForce;
use self::follower::{Follower, Standing};
pub use self::listener::RuleListener;
pub use self::verdict::Ruling;
use crate::Settings;
use crate::candidate::Candidate;
use crate::guards::{Finding, read_rule_set};
use crate::policy::Marks;
use crate::report::{self, Extent, FirewallPairs, Handoff};

/// A classifier with the generation under which it holds.
pub type Stamped = (u64, Arc<Classifier>);

#[derive(Default)]
pub struct Firewall {
    /// `None` while the key is off, or the kernel has no netfilter.
    follower: Option<Follower>,
    standing: Standing,
    /// The families that have chains which the configuration does not bypass.
    concerned: PerFamily<bool>,
    /// The configuration bypasses some kind of chain, so only the guards can tell whether a new one counts.
    bypasses: bool,
    /// The last result. It is reported while the next is made, so that the log does not flicker.
    reported: Option<Arc<Compiled>>,
    generations: u64,
    /// By the last rules that were in force.
    marks: PerFamily<Marks>,
}

impl Firewall {
    /// Starts or stops following, and takes the findings that it answers for out of `findings`.
    pub fn review(
        &mut self,
        settings: &Settings,
        state: &State,
        candidates: &[Candidate<'_>],
        findings: &mut Vec<Finding>,
        maps: Option<&Arc<Maps>>,
        waker: &Waker,
    ) {
        let interfaces = interfaces(state, candidates);
        if !settings.accelerate_firewall {
            *self = Self::default();
        } else if let Some(follower) = &self.follower {
            follower.use_interfaces(&interfaces);
        } else {
            // If it cannot start, the findings stay in force, and the next review tries again.
            self.follower = Follower::start(interfaces.into(), waker.clone()).ok();
            maps.into_iter().for_each(|maps| self.use_maps(maps));
        }
        if let Some(follower) = &self.follower {
            self.concerned = take_chains(findings);
            self.bypasses = settings.bypass_firewall || settings.bypass_nat;
            follower.obey(PerFamily::new(|it| self.concerned[it] || !self.bypasses));
            self.catch_up();
        }
        if let Some(in_force) = self.in_force() {
            way_back::review(&in_force.rules, state, candidates, findings);
        }
    }

    /// Every write to the map of interfaces goes through here, since a withdrawal writes to it too.
    pub fn write_interfaces<T>(&self, write: impl FnOnce() -> T) -> T {
        match &self.follower {
            Some(follower) => follower.write_interfaces(write),
            None => write(),
        }
    }

    pub fn use_maps(&self, maps: &Arc<Maps>) {
        (self.follower.iter()).for_each(|follower| follower.use_maps(maps.clone()));
    }

    /// Returns whether anything has been withdrawn, read or compiled since the last call.
    pub fn catch_up(&mut self) -> bool {
        let Some(standing) = self.follower.as_ref().and_then(Follower::fetch) else {
            return false;
        };
        self.standing = standing;
        self.marks = (self.in_force()).map_or(self.marks, |it| marks_of(&it.rules));
        if let Some(compiled) = self.compiled().cloned() {
            self.generations += 1;
            self.reported = Some(compiled);
        }
        true
    }

    /// `None` while the rules are withdrawn, or the key is off.
    pub fn in_force(&self) -> Option<&InForce> {
        match &self.standing {
            Standing::InForce(in_force) => Some(in_force),
            Standing::Withdrawn | Standing::Unreadable(_) => None,
        }
    }

    fn compiled(&self) -> Option<&Arc<Compiled>> {
        self.in_force()?.compiled.as_ref()
    }

    /// What the family's snapshot should carry.
    pub fn classifier(&self, family: Family) -> Option<Stamped> {
        let classifier = self.compiled()?.classifiers[family].clone();
        self.concerned[family].then_some((self.in_force()?.generation, classifier))
    }

    /// Whether the family has chains on the forwarding path that the fast path obeys.
    pub fn concerns(&self, family: Family) -> bool {
        self.concerned[family]
    }

    pub fn marks(&self, family: Family) -> Marks {
        self.marks[family]
    }

    /// Whether it may have such chains before the guards say so, which takes them long beside many rules.
    fn may_concern(&self, family: Family) -> bool {
        let is_new = match &self.standing {
            Standing::InForce(in_force) => in_force.rules.acts_on(family),
            Standing::Withdrawn => self.reported.is_some(),
            Standing::Unreadable(_) => false,
        };
        self.concerned[family] || is_new && !self.bypasses
    }

    /// The [`Filtering`] of what arrives there.
    pub fn filtering(&self, family: Family, ingress: u32) -> u8 {
        let all = |compiled: &Compiled, holds: fn(&Pair) -> bool| {
            let pairs = compiled.classifiers[family].pairs_from(ingress);
            pairs.is_some_and(|pairs| pairs.iter().all(holds))
        };
        let is_plain = |it: &Arc<Compiled>| all(it, |pair| pair.coverage == Coverage::Plain);
        let is_stateless = |it: &Arc<Compiled>| all(it, |pair| !needs_flows(pair));
        if !self.may_concern(family) || self.compiled().is_some_and(is_plain) {
            Filtering::NONE
        } else if (self.in_force()).is_some_and(|it| it.rules.reads_reverse_path(family)) {
            Filtering::RULES_AND_REVERSE_PATH
        } else if self.compiled().is_some_and(is_stateless) {
            Filtering::STATELESS_RULES
        } else {
            Filtering::RULES
        }
    }

    pub fn is_settled(&self) -> bool {
        self.follower.as_ref().is_none_or(Follower::is_settled)
    }

    pub fn is_running(&self) -> bool {
        self.follower.as_ref().is_none_or(Follower::is_running)
    }

    pub fn handoffs(&self) -> Vec<Handoff> {
        match (&self.standing, &self.reported) {
            (Standing::Unreadable(cause), _) => unreadable(cause, self.concerned),
            (_, Some(compiled)) => of_families(&compiled.handoffs, self.concerned),
            (_, None) => Vec::new(),
        }
    }

    /// `None` while the key is off.
    pub fn status(&self) -> Option<report::Firewall> {
        self.follower.as_ref()?;
        let bytes = |family| Some(self.classifier(family)?.1.bytes().len());
        let pairs = |compiled: &Arc<Compiled>| of_families(&compiled.pairs, self.concerned);
        Some(report::Firewall {
            in_force: self.compiled().is_some(),
            compilations: self.generations,
            classifier_bytes: Family::BOTH.into_iter().filter_map(bytes).sum(),
            pairs: self.reported.as_ref().map(pairs).unwrap_or_default(),
        })
    }
}

/// What a running router would report. Takes the findings that it would answer for out of `findings`.
pub fn survey(
    state: &State,
    candidates: &[Candidate<'_>],
    findings: &mut Vec<Finding>,
) -> (Vec<Handoff>, Vec<FirewallPairs>, PerFamily<Marks>) {
    let concerned = take_chains(findings);
    let mut marks = PerFamily::default();
    let compile = |rules| {
        marks = marks_of(&rules);
        way_back::review(&rules, state, candidates, findings);
        Compiled::new(&rules, &interfaces(state, candidates), &|| true)
    };
    match read_rule_set().map(compile) {
        Ok(compiled) => (
            of_families(&compiled.handoffs, concerned),
            of_families(&compiled.pairs, concerned),
            marks,
        ),
        Err(error) => (
            unreadable(&io::Error::to_string(&error), concerned),
            Vec::new(),
            marks,
        ),
    }
}

/// Removes the findings of chains that the evaluator covers, and returns the families that had any.
fn take_chains(findings: &mut Vec<Finding>) -> PerFamily<bool> {
    let chains = Vec::from_iter(findings.extract_if(.., |found| found.can_be_accelerated()));
    PerFamily::new(|family| (chains.iter()).any(|it| it.family.is_none_or(|its| its == family)))
}

fn marks_of(rules: &RuleSet) -> PerFamily<Marks> {
    PerFamily::new(|family| match rules.marks_before_routing(family) {
        true => Marks::OfFlows,
        false => Marks::None,
    })
}

fn interfaces(state: &State, candidates: &[Candidate<'_>]) -> Vec<Interface> {
    let describe = |link: &linux::netlink::Link| Interface {
        group: Some(link.group),
        ..Interface::ethernet(link.index, &link.name)
    };
    let bearings = Family::BOTH.map(|family| Bearing::new(state, family));
    let links = candidates.iter().map(|it| &it.interface.link);
    let described = links.map(|link| Interface {
        vrf: state
            .vrf_of(link.index)
            .map(|vrf| describe(vrf.link).as_vrf()),
        routing: bearings.each_ref().map(|it| it.on(link)),
        ..describe(link)
    });
    described.collect()
}

fn of_families<T: Clone>(lists: &PerFamily<Vec<T>>, wanted: PerFamily<bool>) -> Vec<T> {
    let families = Family::BOTH.into_iter().filter(|&family| wanted[family]);
    families.flat_map(|family| lists[family].clone()).collect()
}

fn unreadable(cause: &str, concerned: PerFamily<bool>) -> Vec<Handoff> {
    let handoffs = PerFamily::new(|family| {
        vec![Handoff {
            member: None,
            extent: Extent::All,
            reason: Reason::Firewall.name().to_owned(),
            interface: None,
            family: Some(family.name().to_owned()),
            cause: format!("cannot read the rule set of nftables: {cause}"),
            remedy: "none is needed if it is changing; ripwire tries again".to_owned(),
        }]
    });
    of_families(&handoffs, concerned)
}
