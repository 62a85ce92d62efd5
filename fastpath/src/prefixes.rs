//! Merges the tables of one search into a trie, and keeps that in step with the mirror.
//!
//! The trie has the prefixes at which the search's result may change: those of the routes that it meets, of its `to`s,
//! and of the guards' claims. A route that an earlier table hides takes no room.

use std::cell::LazyCell;
use std::net::IpAddr;

use forward::Reason;
use ipnet::IpNet;
use linux::Family;
use mirror::{Changed, Route, Table, TableId};
use prefix_trie::joint::JointPrefixMap;

use crate::compiler::Compiler;
use crate::hops::{BLACKHOLE, leaf_for_list, leaf_for_reason};
use crate::policy::{Deed, Match, Search};

/// A longer prefix holds few routes of any real table.
const LONGEST_SHORT: u8 = 16;

/// Destinations that a guard claims for Linux, whatever their routes.
pub type Claims = JointPrefixMap<IpNet, Reason>;

/// What a search reads.
#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub tables: &'a Table,
    pub claims: &'a Claims,
}

/// What a search comes to for the addresses of a prefix that no longer one holds.
pub struct Found {
    pub leaf: u16,
    /// The route that it has ended at.
    pub route: Option<(TableId, IpNet)>,
    /// It has met this very prefix. Otherwise the next shorter one has the same result.
    is_own: bool,
}

pub struct Prefixes {
    family: Family,
    search: Search,
    pub trie: Compiler,
    /// The search's tables that the mirror had not read when the trie was filled. `None` until then.
    unread: Option<Vec<TableId>>,
    /// The search's tables that had a default route when the trie last followed them.
    defaulted: Vec<TableId>,
    /// `None` if nobody asks for them.
    touched: Option<Vec<IpNet>>,
}

impl Prefixes {
    pub fn new(family: Family, search: Search) -> Self {
        Self {
            family,
            search,
            trie: Compiler::new(family),
            unread: None,
            defaulted: Vec::new(),
            touched: None,
        }
    }

    pub fn search(&self) -> &Search {
        &self.search
    }

    /// The prefixes that may have changed since the last call. Filling the trie touches none.
    pub fn take_touched(&mut self) -> Vec<IpNet> {
        self.touched.replace(Vec::new()).unwrap_or_default()
    }

    pub fn stop_noting(&mut self) {
        self.touched = None;
    }

    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.search.iter().filter_map(|step| match step.deed {
            Deed::Lookup(table, _) => Some(table),
            _ => None,
        })
    }

    pub fn longest_match(&self, address: IpAddr) -> Option<IpNet> {
        std::iter::successors(Some(IpNet::from(address)), IpNet::supernet)
            .find(|&prefix| self.trie.get(prefix).is_some())
    }

    /// The first `count` prefixes after a given one that may be in the trie.
    pub fn following(
        &self,
        sources: Sources<'_>,
        after: Option<IpNet>,
        count: usize,
    ) -> Vec<IpNet> {
        let (start, inclusive) = (after.unwrap_or(self.everything()), after.is_none());
        let mut prefixes = Vec::from_iter(self.own_prefixes().filter(|&it| Some(it) > after));
        for table in self.tables() {
            let routed = sources.tables.get(table).iter_from(&start, inclusive);
            prefixes.extend(routed.take(count).map(|(prefix, _)| prefix));
        }
        let claimed = sources.claims.iter_from(&start, inclusive);
        prefixes.extend(claimed.take(count).map(|(prefix, _)| prefix));
        prefixes.sort_unstable();
        prefixes.truncate(count);
        prefixes
    }

    /// Whether [`Prefixes::follow`] will fill the trie afresh.
    pub fn is_outdated(&self, tables: &Table) -> bool {
        let unread = self.tables().filter(|&it| !tables.keeps(it));
        (self.unread.as_ref()).is_none_or(|before| !unread.eq(before.iter().copied()))
    }

    /// The routes that [`Prefixes::follow`] is about to go through, to fill the trie or for a short prefix.
    pub fn backlog<'a>(
        &'a self,
        tables: &'a Table,
        changed: &'a Changed,
    ) -> impl Iterator<Item = IpNet> + 'a {
        let regions = match self.is_outdated(tables) {
            true => vec![(self.everything(), None)],
            false => (self.changes(changed))
                .filter(|(prefix, _)| prefix.prefix_len() <= LONGEST_SHORT)
                .map(|(prefix, table)| (prefix, Some(table)))
                .collect(),
        };
        let has_throw = LazyCell::new(|| has_throw(tables));
        regions.into_iter().flat_map(move |(outer, table)| {
            let consulted = self.consulted(tables, outer, table, &|| *has_throw);
            (consulted.into_iter())
                .flat_map(move |it| tables.get(it).children(&outer))
                .map(|(prefix, _)| prefix)
        })
    }

    /// Those in the search's tables.
    fn changes(&self, changed: &Changed) -> impl Iterator<Item = (IpNet, TableId)> {
        (changed.prefixes.iter())
            .filter(|(table, _)| self.tables().any(|it| it == **table))
            .flat_map(|(&table, prefixes)| prefixes.iter().map(move |&it| (it, table)))
    }

    pub fn follow(&mut self, sources: Sources<'_>, changed: &Changed) {
        let has_throw = LazyCell::new(|| has_throw(sources.tables));
        if self.is_outdated(sources.tables) {
            let unread = self.tables().filter(|&it| !sources.tables.keeps(it));
            self.unread = Some(unread.collect());
            (self.trie, self.touched) = (Compiler::new(self.family), None);
            self.update_within(sources, self.everything(), None, &|| *has_throw);
        } else if changed.any() {
            for (prefix, table) in Vec::from_iter(self.changes(changed)) {
                self.update_within(sources, prefix, Some(table), &|| *has_throw);
            }
        } else {
            return;
        }
        let defaulted = (self.tables()).filter(|&it| self.has_default(sources.tables, it));
        self.defaulted = defaulted.collect();
    }

    /// Whether it has a default route, and none that throws.
    fn has_default(&self, tables: &Table, table: TableId) -> bool {
        let routes = tables.routes_in(table, &self.everything());
        !routes.is_empty() && routes.iter().all(|it| it.kind != libc::RTN_THROW)
    }

    /// Takes note that the claim to this prefix has changed.
    pub fn reclaim(&mut self, sources: Sources<'_>, prefix: IpNet) {
        if !self.is_outdated(sources.tables) {
            // Routes may have changed too, which `follow` has yet to hear of. So no table is taken to hide another.
            self.update_within(sources, prefix, None, &|| true);
        }
    }

    fn everything(&self) -> IpNet {
        IpNet::new_assert(self.family.unspecified(), 0)
    }

    /// Those that need no route to be in the trie.
    fn own_prefixes(&self) -> impl Iterator<Item = IpNet> {
        (self.search.iter().filter_map(|step| step.to)).chain([self.everything()])
    }

    /// `changed` is the table in which the routes of `outer` have changed. Its own longer routes hide that.
    fn update_within(
        &mut self,
        sources: Sources<'_>,
        outer: IpNet,
        changed: Option<TableId>,
        has_throw: &dyn Fn() -> bool,
    ) {
        let own = self
            .own_prefixes()
            .filter(|it| outer.contains(it) && *it != outer);
        let claimed = sources.claims.children(&outer).map(|(prefix, _)| prefix);
        let others = Vec::from_iter(own.chain(claimed));
        let consulted = self.consulted(sources.tables, outer, changed, has_throw);
        let routed = (consulted.into_iter()).flat_map(|it| sources.tables.get(it).children(&outer));
        for prefix in routed
            .map(|(prefix, _)| prefix)
            .chain(others)
            .chain([outer])
        {
            let found = self.find(sources, prefix);
            let is_needed = match prefix.prefix_len() {
                0 => found.leaf != leaf_for_reason(Reason::NoRoute),
                _ => found.is_own,
            };
            if self.trie.set(prefix, is_needed.then_some(found.leaf)) || prefix == outer {
                self.touched.iter_mut().for_each(|it| it.push(prefix));
            }
        }
    }

    /// The tables, but for `changed`, in which the search may look for an address of `outer`.
    fn consulted(
        &self,
        tables: &Table,
        outer: IpNet,
        changed: Option<TableId>,
        has_throw: &dyn Fn() -> bool,
    ) -> Vec<TableId> {
        // What a change has just hidden must still be taken out of the trie.
        let (mut consulted, mut may_end) = (Vec::new(), true);
        for step in &self.search {
            let is_split = step.to.is_some_and(|to| to != outer && outer.contains(&to));
            if !is_split && step.matches(&outer) == Match::No {
                continue;
            }
            let ends = match step.deed {
                Deed::Lookup(table, _) if !tables.keeps(table) => true,
                Deed::Lookup(table, suppressed) if Some(table) != changed => {
                    if !consulted.contains(&table) {
                        consulted.push(table);
                    }
                    may_end
                        && suppressed.is_none()
                        && tables.get(table).is_covered(&outer)
                        && !has_throw()
                }
                // One default route has replaced another, so the later tables show where they did before.
                Deed::Lookup(table, None)
                    if outer == self.everything()
                        && self.defaulted.contains(&table)
                        && self.has_default(tables, table) =>
                {
                    true
                }
                Deed::Lookup(..) | Deed::Goto(_) => {
                    may_end = false;
                    false
                }
                Deed::Blackhole | Deed::Reject => true,
            };
            if ends && may_end && !is_split {
                break;
            }
        }
        consulted
    }

    pub fn find(&self, sources: Sources<'_>, prefix: IpNet) -> Found {
        let mut found = self.run_search(sources.tables, prefix);
        if found.leaf != leaf_for_reason(Reason::Local)
            && let Some((claimed, &reason)) = sources.claims.get_spm(&prefix)
        {
            (found.leaf, found.route) = (leaf_for_reason(reason), None);
            found.is_own |= claimed == prefix;
        }
        found
    }

    fn run_search(&self, tables: &Table, prefix: IpNet) -> Found {
        let (mut place, mut is_own, mut route) = (0, false, None);
        // Asked for a path, IPv6 ends at a route that forwarding throws or suppresses.
        let mut misleads = false;
        let leaf = loop {
            let Some(step) = self.search.get(place) else {
                break leaf_for_reason(Reason::NoRoute);
            };
            place += 1;
            is_own |= step.to == Some(prefix);
            let matches = step.matches(&prefix);
            let leaf = match step.deed {
                _ if matches == Match::No => continue,
                Deed::Lookup(table, suppressed) if tables.keeps(table) => {
                    let Some((routed, &list)) = tables.get(table).get_lpm(&prefix) else {
                        continue;
                    };
                    is_own |= routed == prefix;
                    let routes = tables.pool().get(list);
                    let is_short =
                        suppressed.is_some_and(|it| u32::from(routed.prefix_len()) <= it);
                    // IPv4 without policy rules merges the local table into the main one, where a longer prefix wins.
                    // Linux still gets those packets right.
                    let leaf = if table == TableId::LOCAL {
                        leaf_for_reason(Reason::Local)
                    } else if throws(routes) || is_short && are_suppressed(routes, routed) {
                        misleads = self.family == Family::V6;
                        continue;
                    } else if misleads && routes.iter().any(may_have_several_paths) {
                        leaf_for_reason(Reason::Multipath)
                    } else if is_short && !routes.iter().all(|it| is_error(it.kind)) {
                        leaf_for_reason(Reason::UnsupportedRoute)
                    } else {
                        leaf_for_list(list)
                    };
                    route = Some((table, routed)).filter(|_| matches == Match::Yes);
                    leaf
                }
                Deed::Goto(target) if matches == Match::Yes => {
                    place = target;
                    continue;
                }
                Deed::Lookup(..) | Deed::Goto(_) => leaf_for_reason(Reason::PolicyRouting),
                Deed::Blackhole => BLACKHOLE,
                Deed::Reject => leaf_for_reason(Reason::RejectRoute),
            };
            break if matches == Match::Yes {
                leaf
            } else {
                leaf_for_reason(Reason::PolicyRouting)
            };
        };
        Found {
            leaf,
            route,
            is_own,
        }
    }
}

fn has_throw(tables: &Table) -> bool {
    (tables.pool().lists().flatten()).any(|route| route.kind == libc::RTN_THROW)
}

fn may_have_several_paths(route: &Route) -> bool {
    route.next_hops.len() > 1 || route.object.is_some()
}

/// A rule suppresses no such result.
fn is_error(kind: u8) -> bool {
    matches!(
        kind,
        libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT
    )
}

/// Whether Linux may pass over the route, and take a shorter prefix of the same table.
fn may_be_passed_over(route: &Route) -> bool {
    route.is_selective()
        || route.expires
        || route.unsure
        || route.next_hops.iter().any(|hop| hop.dead)
}

/// Whether a prefix's routes surely send Linux on to the next rule.
fn throws(routes: &[Route]) -> bool {
    let [best, rest @ ..] = routes else {
        return false;
    };
    best.kind == libc::RTN_THROW
        && !may_be_passed_over(best)
        && !rest
            .iter()
            .any(|it| it.is_selective() || it.ties_with(best))
}

/// The same, for those of a prefix that a rule finds too short.
fn are_suppressed(routes: &[Route], prefix: IpNet) -> bool {
    routes.iter().all(|route| {
        let is_lasting = !may_be_passed_over(route) && route.object.is_none();
        !is_error(route.kind) && !route.unsure && (is_lasting || prefix.prefix_len() == 0)
    })
}
