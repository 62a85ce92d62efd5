//! One family's tries: one for each search of its plan, and one that tells sources apart.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::net::IpAddr;
use std::rc::Rc;

use dataplane::DirectoryContents;
use fib::TooLarge;
use forward::Reason;
use ipnet::IpNet;
use linux::Family;
use mirror::{Changed, Table, TableId};

use crate::compiler::Compiler;
use crate::hops::is_local;
use crate::policy::{Deed, Match, Plan, Step};
use crate::prefixes::{Claims, Prefixes, Sources};
use crate::report::{Extent, Handoff};

/// In all but the first trie. Each search that reaches a large table has a copy of it.
const MOST_FURTHER_PREFIXES: usize = 4_000_000;
/// In routes that have not changed themselves.
const LONGEST_BACKLOG: usize = 20_000;

/// The addresses that Linux may take for the router's own, in any VRF.
#[derive(Default, PartialEq, Eq)]
pub struct Own {
    pub addresses: Vec<IpAddr>,
    /// There are whole prefixes of them besides.
    pub ranges: bool,
}

/// What has happened to the first trie.
pub enum Touched {
    These(Vec<IpNet>),
    Everything,
}

pub struct Tries {
    family: Family,
    plan: Rc<Plan>,
    /// In the order of the plan's searches. There is always a first.
    tries: Vec<Prefixes>,
    sources: Compiler,
    claims: Claims,
    /// The prefixes that are delivered locally, outside the local table.
    local_elsewhere: BTreeSet<(TableId, IpNet)>,
    /// Some tries have been given up for their size.
    is_overgrown: bool,
    first_is_new: bool,
}

impl Tries {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            plan: Rc::default(),
            tries: vec![left_to_linux(family)],
            sources: Compiler::new(family),
            claims: Claims::new(),
            local_elsewhere: BTreeSet::new(),
            is_overgrown: false,
            first_is_new: false,
        }
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn first(&self) -> &Prefixes {
        &self.tries[0]
    }

    /// By the plan's number for its search.
    pub fn numbered(&self, number: u32) -> Option<&Prefixes> {
        self.tries.get(number.checked_sub(1)? as usize)
    }

    pub fn sources<'a>(&'a self, tables: &'a Table) -> Sources<'a> {
        Sources {
            tables,
            claims: &self.claims,
        }
    }

    pub fn len(&self) -> usize {
        self.tries.iter().map(|it| it.trie.len()).sum()
    }

    /// Whether [`Tries::compile`] would give something new.
    pub fn has_changed(&self) -> bool {
        self.sources.has_changed() || self.tries.iter().any(|it| it.trie.has_changed())
    }

    /// Keeps the tries whose searches the plan still has. [`Tries::follow`] fills the others.
    pub fn adopt(&mut self, plan: &Rc<Plan>) {
        if Rc::ptr_eq(plan, &self.plan) {
            return;
        }
        self.first_is_new |= plan.searches.first() != Some(self.first().search());
        let old = mem::take(&mut self.tries).into_iter();
        let mut old = HashMap::<_, _>::from_iter(old.map(|it| (it.search().clone(), it)));
        for search in &plan.searches {
            let kept = old.remove(search);
            (self.tries).push(kept.unwrap_or_else(|| Prefixes::new(self.family, search.clone())));
        }
        self.tries
            .iter_mut()
            .skip(1)
            .for_each(Prefixes::stop_noting);
        self.sources = Compiler::new(self.family);
        for (class, &prefix) in (1..).zip(&plan.sources) {
            self.sources.set(prefix, Some(class));
        }
        (self.plan, self.is_overgrown) = (plan.clone(), false);
    }

    /// Whether [`Tries::follow`] is about to take too long to go on by the old snapshot meanwhile.
    pub fn has_backlog(&self, tables: &Table, changed: &Changed) -> bool {
        let mut routes = self.tries.iter().flat_map(|it| it.backlog(tables, changed));
        routes.nth(LONGEST_BACKLOG).is_some()
    }

    pub fn follow(&mut self, tables: &Table, changed: &Changed) -> Touched {
        self.follow_local_routes(tables, changed);
        let first_is_new = mem::take(&mut self.first_is_new) || self.first().is_outdated(tables);
        let sources = Sources {
            tables,
            claims: &self.claims,
        };
        let mut further = 0;
        for (place, prefixes) in self.tries.iter_mut().enumerate() {
            prefixes.follow(sources, changed);
            further += if place == 0 { 0 } else { prefixes.trie.len() };
            if further > MOST_FURTHER_PREFIXES {
                further -= mem::replace(prefixes, left_to_linux(self.family))
                    .trie
                    .len();
                prefixes.follow(sources, changed);
                self.is_overgrown = true;
            }
        }
        let touched = self.tries[0].take_touched();
        if first_is_new {
            Touched::Everything
        } else {
            Touched::These(touched)
        }
    }

    pub fn claim(&mut self, tables: &Table, claims: Claims) {
        let differing =
            (self.claims.union(&claims)).filter(|pair| pair.both().is_none_or(|(_, a, b)| a != b));
        let differing: Vec<IpNet> = differing.map(|pair| pair.into_prefix()).collect();
        self.claims = claims;
        let sources = Sources {
            tables,
            claims: &self.claims,
        };
        for prefix in differing {
            self.tries
                .iter_mut()
                .for_each(|it| it.reclaim(sources, prefix));
        }
    }

    pub fn handoff(&self) -> Option<Handoff> {
        self.is_overgrown.then(|| Handoff {
            member: None,
            extent: Extent::Some,
            reason: Reason::PolicyRouting.name().to_owned(),
            interface: None,
            family: Some(self.family.name().to_owned()),
            cause: format!("the tries for policy rules and VRFs would have more than {MOST_FURTHER_PREFIXES} prefixes"),
            remedy: "give their tables a default route, so that fewer packets go on to a large one".to_owned(),
        })
    }

    /// Hands `take` the first trie, and the directory if there is one.
    pub fn compile<T>(
        &mut self,
        take: impl FnOnce(&[u8], Option<DirectoryContents<'_>>) -> T,
    ) -> Result<T, TooLarge> {
        let tries = self.tries.iter_mut().map(|it| it.trie.compile());
        let (tries, plan) = (tries.collect::<Result<Vec<_>, _>>()?, &self.plan);
        let sources = self.sources.compile()?;
        let directory = plan.needs_directory().then(|| DirectoryContents {
            further_tries: &tries[1..],
            sources: if plan.sources.is_empty() {
                &[]
            } else {
                sources
            },
            source_classes: plan.source_classes() as u32,
            mark_tests: &plan.mark_tests,
            listings: &plan.listings,
            cells: &plan.cells,
        });
        Ok(take(tries[0], directory))
    }

    pub fn own(&self, tables: &Table) -> Own {
        let searched = BTreeSet::from_iter(self.tries.iter().flat_map(Prefixes::tables));
        let mut own = Own {
            addresses: Vec::new(),
            // Any address may be local in a table that nothing is known of.
            ranges: self.plan.is_partial
                || self.is_overgrown
                || searched.iter().any(|&it| !tables.keeps(it)),
        };
        let elsewhere = self
            .local_elsewhere
            .iter()
            .filter(|it| searched.contains(&it.0));
        for prefix in tables.local().keys().chain(elsewhere.map(|it| it.1)) {
            let address = prefix.addr();
            if prefix.prefix_len() == prefix.max_prefix_len() {
                own.addresses.push(address);
            } else {
                // The fast path never forwards from these.
                let special = address.is_loopback() || address.is_multicast();
                own.ranges |= !special || prefix.prefix_len() < 8;
            }
        }
        own
    }

    fn follow_local_routes(&mut self, tables: &Table, changed: &Changed) {
        let is_delivered = |table, prefix| {
            table != TableId::LOCAL && tables.routes_in(table, &prefix).iter().any(is_local)
        };
        if changed.everything {
            for table in tables.kept().filter(|&it| it != TableId::LOCAL) {
                let routed = tables.get(table).iter();
                let local =
                    routed.filter(|&(_, &list)| tables.pool().get(list).iter().any(is_local));
                self.local_elsewhere
                    .extend(local.map(|(prefix, _)| (table, prefix)));
            }
        }
        for (&table, prefixes) in &changed.prefixes {
            for &prefix in prefixes {
                match is_delivered(table, prefix) {
                    true => self.local_elsewhere.insert((table, prefix)),
                    false => self.local_elsewhere.remove(&(table, prefix)),
                };
            }
        }
    }
}

fn left_to_linux(family: Family) -> Prefixes {
    Prefixes::new(family, vec![Step::always(Deed::Reject, Match::Maybe)])
}
