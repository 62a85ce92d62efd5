//! The routes of one prefix, in the kernel's order, and how a notification changes them.
//!
//! A notification does not name the route that it replaces, so these functions retrace
//! `fib_table_insert` and `fib6_add_rt2node`. Applying a change twice does no harm.

use linux::netlink::packet::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE};

use crate::route::{NextHop, Route};
use linux::Family;

/// Adds a route as the notification's `flags` say.
pub fn add(routes: &mut Vec<Route>, family: Family, mut new: Route, flags: u16) {
    if flags & NLM_F_EXCL != 0 {
        routes.retain(|old| !old.ties_with(&new));
    }
    let find = |test: &dyn Fn(&Route) -> bool| {
        routes
            .iter()
            .position(|old| old.ties_with(&new) && test(old))
    };
    let place = match (family, flags & NLM_F_REPLACE != 0) {
        (Family::V4, false) => find(&|old| same_v4(old, &new)),
        (Family::V4, true) => find(&|old| same_v4(old, &new)).or_else(|| find(&|_| true)),
        // A new sibling is announced together with the old ones.
        (Family::V6, false) => find(&|old| covers_v6(&new, old)),
        (Family::V6, true) => {
            let announced_anew = |old: &Route| new.object.is_some() && old.object == new.object;
            find(&announced_anew)
                .or_else(|| find(&|old| can_have_siblings(old) == can_have_siblings(&new)))
                .or_else(|| find(&|_| true))
        }
    };
    if let Some(place) = place {
        let old = &mut routes[place];
        if flags & NLM_F_REPLACE == 0 && new.next_hops.len() > old.next_hops.len() {
            // Each sibling has its own limits, and the message shows only one's.
            new.mtu = new.mtu.into_iter().chain(old.mtu).min();
            new.expires |= old.expires;
        }
        *old = new;
    } else {
        insert(
            routes,
            new,
            family == Family::V4 && flags & NLM_F_APPEND == 0,
        );
    }
}

/// Puts a route before or behind those that it ties with.
pub fn insert(routes: &mut Vec<Route>, new: Route, goes_first: bool) {
    let rank = |route: &Route| (route.metric, route.tos, route.source);
    let place =
        routes.partition_point(|old| rank(old) < rank(&new) || old.ties_with(&new) && !goes_first);
    routes.insert(place, new);
}

/// Whether the notification of a new route leaves open what the kernel did.
pub fn is_unclear_addition(routes: &[Route], family: Family, new: &Route, flags: u16) -> bool {
    let mut tied = routes.iter().filter(|old| old.ties_with(new));
    if flags & NLM_F_EXCL != 0 {
        false
    } else if flags & NLM_F_REPLACE != 0 {
        // A change to an object announces its routes in the same words as a replacement. And which
        // route IPv6 replaces depends on flags that it does not show.
        (family == Family::V6 || new.object.is_some()) && tied.count() > 1
    } else {
        // Routes on one object can differ in ways that the mirror does not keep.
        new.object.is_some() && tied.any(|old| old.object == new.object)
    }
}

/// Whether the notification of a removal fits several routes.
pub fn is_unclear_removal(routes: &[Route], family: Family, gone: &Route) -> bool {
    routes.iter().filter(|old| fits(old, family, gone)).count() > 1
}

/// Whether an IPv6 removal takes only some of a route's next hops.
pub fn leaves_siblings(routes: &[Route], gone: &Route) -> bool {
    let is_larger = |old: &Route| old.next_hops.len() > gone.next_hops.len();
    routes
        .iter()
        .any(|old| fits(old, Family::V6, gone) && is_larger(old))
}

fn fits(old: &Route, family: Family, gone: &Route) -> bool {
    old.ties_with(gone)
        && match family {
            Family::V4 => same_v4(old, gone),
            Family::V6 => covers_v6(old, gone),
        }
}

/// Removes a route, or some siblings of an IPv6 one. Returns false when it is not there.
pub fn remove(routes: &mut Vec<Route>, family: Family, gone: &Route) -> bool {
    let place = routes.iter().position(|old| fits(old, family, gone));
    let Some(place) = place else { return false };
    let hops = &mut routes[place].next_hops;
    hops.retain(|hop| !gone.next_hops.iter().any(|gone| gone.same_way(hop)));
    if hops.is_empty() {
        routes.remove(place);
    }
    true
}

/// Whether any two of the routes tie, so that their order depends on their history.
pub fn have_ties(routes: &[Route]) -> bool {
    routes
        .windows(2)
        .any(|pair| pair[0].metric == pair[1].metric)
}

/// Whether a route with several next hops ties with another.
pub fn tie_with_siblings(routes: &[Route]) -> bool {
    routes.windows(2).any(|pair| {
        pair[0].ties_with(&pair[1]) && pair.iter().any(|route| route.next_hops.len() > 1)
    })
}

fn same_v4(a: &Route, b: &Route) -> bool {
    let alive = |hop: &NextHop| NextHop {
        dead: false,
        ..*hop
    };
    (a.protocol, a.preferred_source, a.object) == (b.protocol, b.preferred_source, b.object)
        && (a.rest, a.mtu) == (b.rest, b.mtu)
        // A route takes on the type of a blackhole object while it uses one.
        && (a.kind == b.kind || a.object.is_some())
        && a.next_hops.iter().map(alive).eq(b.next_hops.iter().map(alive))
}

/// Whether `whole` has every next hop of `part`. IPv6 tells routes apart by nothing else.
fn covers_v6(whole: &Route, part: &Route) -> bool {
    let has = |hop: &NextHop| whole.next_hops.iter().any(|other| other.same_way(hop));
    whole.object == part.object && part.next_hops.iter().all(has)
}

fn can_have_siblings(route: &Route) -> bool {
    route
        .next_hops
        .first()
        .is_some_and(|hop| hop.gateway.is_some())
}
