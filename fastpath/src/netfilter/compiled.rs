//! Both families' classifiers, and what the operator is told of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use firewall::classifier::{Budget, Classifier, Coverage, Pair};
use firewall::{Interface, Obstacle, RuleSet};
use forward::Reason;
use linux::{Family, PerFamily};

use crate::report::{Extent, FirewallPairs, Handoff};

/// For one family. What is left then stays with Linux.
const LONGEST_COMPILATION: Duration = Duration::from_secs(10);
const LARGEST_CLASSIFIER: usize = 32 << 20;
/// For one family.
const SHOWN_PAIRS: usize = 64;
const SHOWN_NAMES: usize = 4;

pub struct Compiled {
    pub classifiers: PerFamily<Arc<Classifier>>,
    pub pairs: PerFamily<Vec<FirewallPairs>>,
    /// The rules that keep even established flows in Linux.
    pub handoffs: PerFamily<Vec<Handoff>>,
}

impl Compiled {
    pub fn new(rules: &RuleSet, interfaces: &[Interface], is_wanted: &dyn Fn() -> bool) -> Self {
        let classifiers = PerFamily::new(|family| {
            let deadline = Instant::now() + LONGEST_COMPILATION;
            let may_go_on = || Instant::now() < deadline && is_wanted();
            Arc::new(Classifier::compile(
                rules,
                family,
                interfaces,
                Budget {
                    bytes: LARGEST_CLASSIFIER,
                    may_go_on: &may_go_on,
                },
            ))
        });
        Self {
            pairs: PerFamily::new(|family| summary(&classifiers[family], family)),
            handoffs: PerFamily::new(|family| handoffs(&classifiers[family], family)),
            classifiers,
        }
    }
}

pub fn needs_flows(pair: &Pair) -> bool {
    pair.obstacles.keys().any(|it| it.cause.yields_to_flows())
}

/// One word for what the fast path does between two interfaces.
pub fn treatment(pair: &Pair) -> &'static str {
    match pair.coverage {
        Coverage::Plain => "plain",
        Coverage::Whole => "classified",
        _ if needs_flows(pair) => "flows",
        Coverage::Part => "partly_classified",
        Coverage::Nothing => "linux",
    }
}

pub fn names(interfaces: &[Interface]) -> impl Iterator<Item = String> {
    interfaces.iter().map(|interface| {
        let name = interface.name.split(|&byte| byte == 0).next();
        String::from_utf8_lossy(name.unwrap_or_default()).into_owned()
    })
}

/// Merges the ingresses that fare alike towards the same egresses. The worst come first.
fn summary(classifier: &Classifier, family: Family) -> Vec<FirewallPairs> {
    let mut egresses = BTreeMap::<_, (&[Interface], BTreeSet<String>)>::new();
    for (from, to, pair) in classifier.pairs() {
        let entry = egresses.entry((pair, from[0].index));
        entry.or_insert((from, BTreeSet::new())).1.extend(names(to));
    }
    let mut ingresses = BTreeMap::<_, BTreeSet<String>>::new();
    for ((pair, _), (from, to)) in egresses {
        ingresses.entry((pair, to)).or_default().extend(names(from));
    }
    let report = |((pair, to), from): ((&Pair, BTreeSet<_>), _)| FirewallPairs {
        family: family.name().to_owned(),
        from: Vec::from_iter(from),
        to: Vec::from_iter(to),
        treatment: treatment(pair).to_owned(),
        obstacles: pair.obstacles.keys().map(Obstacle::to_string).collect(),
    };
    let worst_first = ingresses.into_iter().rev();
    worst_first.take(SHOWN_PAIRS).map(report).collect()
}

fn handoffs(classifier: &Classifier, family: Family) -> Vec<Handoff> {
    let mut ingresses = BTreeMap::<_, BTreeMap<u32, &[Interface]>>::new();
    for (from, _, pair) in classifier.pairs() {
        for (obstacle, &meets_bulk) in &pair.obstacles {
            if meets_bulk && !obstacle.cause.yields_to_flows() {
                let groups = ingresses.entry(obstacle).or_default();
                groups.insert(from[0].index, from);
            }
        }
    }
    let mut treatments = classifier.pairs().map(|(_, _, pair)| treatment(pair));
    let extent = match treatments.all(|it| it == "linux") {
        true => Extent::All,
        false => Extent::Some,
    };
    let describe = |(obstacle, groups): (&Obstacle, BTreeMap<_, _>)| {
        let from = BTreeSet::from_iter(groups.into_values().flat_map(names));
        let mut shown = Vec::from_iter(from.iter().take(SHOWN_NAMES).cloned()).join(", ");
        if from.len() > SHOWN_NAMES {
            shown += &format!(" and {} more", from.len() - SHOWN_NAMES);
        }
        let (cause, remedy) = match obstacle.place {
            Some(_) => (
                format!("{obstacle}, and some packets from {shown} reach it"),
                "accept bulk traffic before that rule, or narrow it; \
                    `nft --handle list ruleset` shows the rules' numbers",
            ),
            None => (obstacle.to_string(), "make the rule set smaller"),
        };
        Handoff {
            member: None,
            extent,
            reason: Reason::Firewall.name().to_owned(),
            interface: None,
            family: Some(family.name().to_owned()),
            cause,
            remedy: remedy.to_owned(),
        }
    };
    ingresses.into_iter().map(describe).collect()
}
