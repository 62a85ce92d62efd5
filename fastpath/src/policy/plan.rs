//! One family's searches, and the directory that says which packets take which.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use forward::Reason;
use forward::layout::{Listing, MAX_CELLS, MAX_MARK_TESTS, MarkClass, MarkTest};
use ipnet::IpNet;
use linux::Family;
use mirror::{Action, Rule, TableId};

use super::bearers::Bearer;
use super::search::{Deed, Doubt, Kind, Mark, Match, Search, Step, mark_test};
use crate::guards::{Device, Finding, Scope};
use crate::handoffs::handoff;
use crate::report::Handoff;

const MOST_RULES: usize = 1024;
const MOST_SEARCHES: usize = 256;
/// The tables of a kernel's own rules, in their order.
const USUAL: [TableId; 3] = [TableId::LOCAL, TableId::MAIN, TableId::DEFAULT];

/// The marks that packets have when they are routed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Marks {
    #[default]
    None,
    /// The fast path obeys the rules that set them.
    OfFlows,
    /// It bypasses rules that may set some.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ingress {
    pub ifindex: u32,
    /// The device's index, and its table.
    pub vrf: Option<(u32, TableId)>,
}

/// All that a plan follows from.
#[derive(PartialEq, Eq)]
pub struct Premises {
    pub family: Family,
    pub rules: Vec<(Rule, Bearer)>,
    pub ingresses: Vec<Ingress>,
    pub marks: Marks,
}

/// Searches are numbered from 1, and 0 leaves packets to Linux.
#[derive(Default)]
pub struct Plan {
    pub(super) premises: Option<Premises>,
    /// The first is for the packets that no rule sets apart.
    pub searches: Vec<Search>,
    /// Each is the class of sources that is one more than its place. They ascend, so the longer of two comes later.
    pub sources: Vec<IpNet>,
    pub mark_tests: Vec<MarkTest>,
    pub listings: Vec<Listing>,
    pub cells: Vec<u32>,
    /// The interfaces of which some unmarked packets take another search than the first, on either way.
    pub apart: BTreeSet<u32>,
    /// There are other rules than the kernel's own.
    pub has_rules: bool,
    /// Some search did not fit.
    pub is_partial: bool,
    pub(super) findings: Vec<Finding>,
    pub(super) handoffs: Vec<Handoff>,
}

impl Plan {
    pub(super) fn new(premises: Premises) -> Self {
        let mut plan = Draft::new(&premises)
            .map(Draft::finish)
            .unwrap_or_else(|limit| Self {
                searches: vec![vec![Step::always(Deed::Reject, Match::Maybe)]],
                is_partial: true,
                findings: vec![past_limit(premises.family, &limit)],
                ..Self::default()
            });
        plan.premises = Some(premises);
        plan
    }

    pub fn needs_directory(&self) -> bool {
        !self.apart.is_empty() || !self.mark_tests.is_empty()
    }

    /// Whether some interface that it sets apart takes the first search in the next plan.
    pub fn is_joined_in(&self, next: &Self) -> bool {
        (self.apart.difference(&next.apart)).any(|&it| next.listing(it).is_some())
    }

    pub fn source_classes(&self) -> usize {
        self.sources.len() + 1
    }

    pub fn class_of(&self, source: Option<IpAddr>) -> u16 {
        let holds = |prefix: &IpNet| source.is_some_and(|it| prefix.contains(&it));
        (self.sources.iter().rposition(holds)).map_or(0, |place| place as u16 + 1)
    }

    pub fn listing(&self, ifindex: u32) -> Option<&Listing> {
        self.listings.iter().find(|it| it.ifindex == ifindex)
    }

    /// The number of the search for a packet's route.
    pub fn search_for(&self, ingress: u32, source_class: u16, mark: u32) -> Option<u32> {
        let marked = MarkClass::of(mark, &self.mark_tests)? as usize * self.source_classes();
        (mark == 0 || !self.mark_tests.is_empty()).then_some(())?;
        let first = usize::from(self.listing(ingress)?.first_cell);
        self.cells
            .get(first + marked + usize::from(source_class))
            .copied()
    }
}

/// The cells are in rows, one for each VRF and named interface. A row has every class of mark and source.
struct Draft<'a> {
    premises: &'a Premises,
    vrfs: Vec<(u32, TableId)>,
    named: Vec<u32>,
    marks: Vec<Mark>,
    plan: Plan,
    numbers: HashMap<Search, u32>,
    /// For the rows that have been filled, the one search of all their unmarked packets, or 0.
    rows: HashMap<usize, u32>,
    doubts: BTreeSet<(u32, Doubt)>,
}

impl<'a> Draft<'a> {
    /// Fails with the limit that is passed.
    fn new(premises: &'a Premises) -> Result<Self, String> {
        let Premises {
            rules, ingresses, ..
        } = premises;
        if rules.len() > MOST_RULES {
            return Err(format!("{MOST_RULES} policy rules"));
        }
        let vrfs = distinct(ingresses.iter().filter_map(|it| it.vrf));
        let is_named = |ifindex: &u32| {
            (rules.iter())
                .any(|(_, it)| matches!(it, Bearer::OneOf(links) if links.contains(ifindex)))
        };
        let links = ingresses
            .iter()
            .map(|it| it.ifindex)
            .chain(vrfs.iter().map(|it| it.0));
        let named = distinct(links.filter(is_named));
        let tests = rules.iter().filter_map(|(rule, _)| mark_test(rule));
        let tests = distinct(tests.map(|it| (it.value, it.mask)));
        let mut plan = Plan {
            sources: distinct(rules.iter().filter_map(|(rule, _)| rule.from)),
            has_rules: !rules.iter().map(|(it, _)| it).all(is_usual)
                || !(rules.iter().zip(USUAL))
                    .all(|((it, _), table)| it.action == Action::Lookup(table)),
            ..Plan::default()
        };
        let marks = match premises.marks {
            Marks::OfFlows if tests.len() > MAX_MARK_TESTS => {
                return Err(format!("{MAX_MARK_TESTS} different `fwmark`s"));
            }
            Marks::OfFlows if !tests.is_empty() => {
                plan.mark_tests
                    .extend(tests.iter().map(|&(value, mask)| MarkTest { value, mask }));
                let passing = plan.mark_tests.iter().map(|&it| Mark::Passing(Some(it)));
                [Mark::Zero, Mark::Passing(None)]
                    .into_iter()
                    .chain(passing)
                    .collect()
            }
            Marks::Unknown => vec![Mark::Unknown],
            _ => vec![Mark::Zero],
        };
        let cells = (vrfs.len() + 1) * (named.len() + 1) * marks.len() * plan.source_classes();
        if cells > MAX_CELLS {
            return Err(format!(
                "{MAX_CELLS} combinations of a VRF, an `iif`, a `fwmark` and a `from`"
            ));
        }
        plan.cells = vec![0; cells];
        let (numbers, rows, doubts) = Default::default();
        Ok(Self {
            premises,
            vrfs,
            named,
            marks,
            plan,
            numbers,
            rows,
            doubts,
        })
    }

    fn finish(mut self) -> Plan {
        let Premises {
            family, ingresses, ..
        } = self.premises;
        self.number(Kind {
            mark: self.marks[0],
            ..Kind::default()
        });
        let shares = Vec::from_iter(ingresses.iter().map(|it| self.shares(it.vrf, it.ifindex)));
        let egresses = distinct(shares.iter().copied());
        for (ingress, &(vrf_share, own_share)) in ingresses.iter().zip(&shares) {
            let first_cell = match (family, ingress.vrf) {
                // IPv6 routes after the VRF device has taken the packet over.
                (Family::V6, Some((vrf, _))) => vrf_share + self.shares(None, vrf).1,
                _ => vrf_share + own_share,
            };
            if first_cell != vrf_share + own_share {
                self.plan.findings.push(hides_path(ingress.ifindex));
            }
            let trie = self.row(first_cell);
            let mut is_symmetric = trie != 0;
            for &(its_vrf, egress) in egresses.iter().filter(|_| *family == Family::V4) {
                let vrf = if vrf_share == 0 { its_vrf } else { vrf_share };
                is_symmetric &= self.row(vrf + egress) == trie;
            }
            if trie != 1 || !is_symmetric {
                self.plan.apart.insert(ingress.ifindex);
            }
            self.plan.listings.push(Listing {
                ifindex: ingress.ifindex,
                trie,
                is_symmetric: is_symmetric.into(),
                first_cell: first_cell as u16,
                vrf_share: vrf_share as u16,
                own_share: own_share as u16,
            });
        }
        let doubted = self.doubts.iter().map(|&it| uncertain(*family, it));
        let limit = format!("{MOST_SEARCHES} different ways through the tables");
        let partial = self.plan.is_partial.then(|| past_limit(*family, &limit));
        self.plan.handoffs = doubted
            .chain(partial)
            .map(|it| handoff(&it, None))
            .collect();
        self.plan
    }

    fn row_length(&self) -> usize {
        self.marks.len() * self.plan.source_classes()
    }

    fn shares(&self, vrf: Option<(u32, TableId)>, ifindex: u32) -> (usize, usize) {
        let number = |place: Option<usize>| place.map_or(0, |it| it + 1);
        let vrf = number(self.vrfs.iter().position(|&it| Some(it) == vrf));
        let own = number(self.named.iter().position(|&it| it == ifindex));
        (
            vrf * (self.named.len() + 1) * self.row_length(),
            own * self.row_length(),
        )
    }

    /// Fills the row that begins at this cell, and returns its entry of `rows`.
    fn row(&mut self, first: usize) -> u32 {
        if let Some(&known) = self.rows.get(&first) {
            return known;
        }
        let (row, columns) = (first / self.row_length(), self.named.len() + 1);
        let classes = self.plan.source_classes();
        for cell in 0..self.row_length() {
            self.plan.cells[first + cell] = self.number(Kind {
                vrf: (row / columns).checked_sub(1).map(|it| self.vrfs[it]),
                iif: (row % columns).checked_sub(1).map(|it| self.named[it]),
                mark: self.marks[cell / classes],
                source: (cell % classes)
                    .checked_sub(1)
                    .map(|it| self.plan.sources[it]),
            });
        }
        let unmarked = &self.plan.cells[first..][..classes];
        let only = if unmarked.iter().all(|&it| it == unmarked[0]) {
            unmarked[0]
        } else {
            0
        };
        self.rows.insert(first, only);
        only
    }

    fn number(&mut self, kind: Kind) -> u32 {
        let rules = &self.premises.rules;
        let mut search = kind.search(rules, &mut self.doubts);
        // Until a rule has been added, Linux goes on as if none had been deleted. Older kernels do so only in IPv6.
        let local = Step::always(Deed::Lookup(TableId::LOCAL, None), Match::Yes);
        if rules.iter().all(|(it, _)| is_usual(it)) && search.first() != Some(&local) {
            search.insert(0, local);
        }
        if let Some(&number) = self.numbers.get(&search) {
            return number;
        }
        if self.plan.searches.len() == MOST_SEARCHES {
            self.plan.is_partial = true;
            return 0;
        }
        self.plan.searches.push(search.clone());
        let number = self.plan.searches.len() as u32;
        self.numbers.insert(search, number);
        number
    }
}

fn distinct<T: Ord>(all: impl Iterator<Item = T>) -> Vec<T> {
    Vec::from_iter(BTreeSet::from_iter(all))
}

/// Whether it is like one of the kernel's own.
pub fn is_usual(rule: &Rule) -> bool {
    let (priority, action) = (rule.priority, rule.action);
    USUAL.map(Action::Lookup).contains(&action)
        && *rule
            == Rule {
                priority,
                action,
                ..Rule::default()
            }
}

fn finding(family: Family, cause: String, remedy: &str) -> Finding {
    Finding {
        reason: Reason::PolicyRouting,
        family: Some(family),
        scope: Scope::Everything,
        cause,
        remedy: remedy.to_owned(),
    }
}

fn past_limit(family: Family, limit: &str) -> Finding {
    finding(
        family,
        format!("there are more than {limit}"),
        "use fewer policy rules or VRFs",
    )
}

fn uncertain(family: Family, (priority, doubt): (u32, Doubt)) -> Finding {
    let (what, remedy) = match doubt {
        Doubt::Selector(name) => (
            format!("has `{name}`, which only Linux can apply"),
            "narrow it with `from`, `to` or `iif`",
        ),
        Doubt::Mark => (
            "reads a mark that bypassed firewall rules may set".to_owned(),
            "set `accelerate_firewall = true` in place of `bypass_firewall`",
        ),
        Doubt::Name => (
            "names an interface by an altname that has changed hands".to_owned(),
            "make it again with the interface's own name",
        ),
        Doubt::NameOfVrf => (
            "has a VRF for its `iif`, which kernels treat differently".to_owned(),
            "name the VRF's interfaces instead",
        ),
    };
    let cause =
        format!("policy rule {priority} {what}, so Linux gets the packets that it may route");
    finding(family, cause, remedy)
}

/// `bpf_fib_lookup` takes the interface for the `iif` where forwarding takes its VRF.
fn hides_path(ifindex: u32) -> Finding {
    let cause = "a policy rule names it or its VRF, so Linux cannot be asked which of a route's paths it takes";
    Finding {
        reason: Reason::Multipath,
        scope: Scope::Spread(Device::Index(ifindex)),
        ..finding(
            Family::V6,
            cause.to_owned(),
            "do without `iif` in that rule",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_table_outlives_its_rule_while_none_has_been_added() {
        let main = Rule {
            priority: 32766,
            action: Action::Lookup(TableId::MAIN),
            ..Rule::default()
        };
        for family in Family::BOTH {
            let plan = Plan::new(Premises {
                family,
                rules: vec![(main.clone(), Bearer::Any)],
                ingresses: Vec::new(),
                marks: Marks::None,
            });
            let deeds = Vec::from_iter(plan.searches[0].iter().map(|it| it.deed));
            let tables = [TableId::LOCAL, TableId::MAIN];
            assert_eq!(deeds, tables.map(|it| Deed::Lookup(it, None)));
        }
    }
}
