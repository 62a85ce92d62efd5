//! Turns the routes of a prefix into the hop that does what Linux would do with them.

use std::net::IpAddr;

use forward::Reason;
use forward::layout::{AdjacencyId, Hop, HopKind, MAX_MULTIPATH};

use crate::interfaces::ServedMap;
use linux::Family;
use mirror::{ListId, Loss, NeighborKey, NextHop, Route, State};

/// Every snapshot begins with these hops to Linux. The mirror's lists follow in order of id, so
/// that a change of a link or a sysctl changes hops and leaves the trie alone.
const FIXED: [Reason; 9] = [
    Reason::NoRoute,
    Reason::UnsupportedRoute,
    Reason::Local,
    Reason::PolicyRouting,
    Reason::Ipsec,
    Reason::KernelSetting,
    Reason::Multipath,
    Reason::RejectRoute,
    Reason::Blackhole,
];
/// The index of the hop for a policy rule that discards packets.
pub const BLACKHOLE: u16 = FIXED.len() as u16 - 1;
/// As many lists as the trie can number.
pub const MOST_LISTS: usize = u16::MAX as usize + 1 - FIXED.len();

/// The index of a hop that hands packets to Linux.
pub fn leaf_for_reason(reason: Reason) -> u16 {
    FIXED.iter().position(|&fixed| fixed == reason).unwrap_or(1) as u16
}

/// The index of a list's hop. Lists beyond what the trie can number go to Linux.
pub fn leaf_for_list(id: ListId) -> u16 {
    u16::try_from(id as usize + FIXED.len()).unwrap_or(leaf_for_reason(Reason::UnsupportedRoute))
}

/// Whether Linux delivers such a route's packets to the router itself.
pub fn is_local(route: &Route) -> bool {
    matches!(
        route.kind,
        libc::RTN_LOCAL | libc::RTN_BROADCAST | libc::RTN_ANYCAST | libc::RTN_MULTICAST
    )
}

fn is_reject(route: &Route) -> bool {
    matches!(
        route.kind,
        libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT | libc::RTN_THROW
    )
}

enum Paths {
    One(Hop),
    /// Linux chooses among several, of which the fast path can take these.
    Several {
        usable: Vec<Hop>,
        are_all: bool,
    },
}

pub struct Translator<'a> {
    pub family: Family,
    pub state: &'a State,
    pub served: &'a ServedMap,
    /// Finds a gateway its place.
    pub adjacency: &'a mut dyn FnMut(NeighborKey) -> Option<AdjacencyId>,
}

impl Translator<'_> {
    /// The hops of a snapshot: the fixed ones, one for each list, then the multipath members.
    pub fn table(&mut self) -> Vec<Hop> {
        let pool = self.state.tables[self.family].pool();
        let lists = || pool.lists().take(MOST_LISTS);
        let first_member = FIXED.len() + lists().count();
        let (mut hops, mut members) = (FIXED.map(Hop::linux).to_vec(), Vec::new());
        hops[usize::from(BLACKHOLE)] = Hop::blackhole();
        for routes in lists() {
            hops.push(match self.paths(routes) {
                Err(reason) => Hop::linux(reason),
                Ok(Paths::One(only)) => only,
                Ok(Paths::Several { usable, are_all }) => {
                    let first = (first_member + members.len()) as u32;
                    members.extend(Hop::members(&usable));
                    Hop::multipath(first, usable.len() as u8).with_every_path(are_all)
                }
            });
        }
        hops.append(&mut members);
        hops
    }

    fn paths(&mut self, routes: &[Route]) -> Result<Paths, Reason> {
        if routes.iter().any(is_local) {
            return Err(Reason::Local);
        }
        if routes.iter().any(Route::is_selective) {
            return Err(Reason::UnsupportedRoute);
        }
        if routes.iter().any(|route| route.unsure) {
            return Err(Reason::StaleSnapshot);
        }
        for (place, route) in routes.iter().enumerate() {
            // IPv6 chooses between equal metrics by preference, and ignores a route that has
            // expired long before it says so.
            let tied = routes
                .get(place + 1)
                .is_some_and(|next| next.ties_with(route));
            if route.expires || tied && self.family == Family::V6 {
                return Err(Reason::UnsupportedRoute);
            }
            if is_reject(route) {
                return self.reject(route).map(Paths::One);
            }
            let next_hops = self.usable_next_hops(route)?;
            let hops = Vec::from_iter(next_hops.iter().map(|hop| self.hop(route, hop)));
            let usable = Vec::from_iter(hops.iter().flatten().copied());
            let count = self.state.next_hops(route).len();
            match hops[..] {
                [] => {}
                [Err(Reason::EgressNotServed)] if count == 1 => {
                    return Ok(Paths::One(Hop::unserved(next_hops[0].ifindex)));
                }
                // Linux does not always share the flows out anew when a path dies.
                [only] if count == 1 => return only.map(Paths::One),
                [Err(reason), ..] if usable.is_empty() => return Err(reason),
                _ => {
                    let are_all = usable.len() == count;
                    return Ok(Paths::Several { usable, are_all });
                }
            }
        }
        // Linux goes on to a shorter prefix, and can do that itself.
        Err(Reason::NoRoute)
    }

    /// Packets to and from its prefix may be dropped for this hop, so the route must surely be in force.
    fn reject(&self, route: &Route) -> Result<Hop, Reason> {
        let losses = self.state.tables[self.family].losses();
        if losses.iter().any(|loss| loss.may_take(route)) {
            return Err(Reason::StaleSnapshot);
        }
        // A route shows as a blackhole while its object is one, and the object may have changed since.
        let has_other_object = route.object.is_some_and(|id| !self.state.leads_nowhere(id));
        if has_other_object || route.next_hops.iter().any(|hop| hop.dead) {
            return Err(Reason::UnsupportedRoute);
        }
        match route.kind {
            libc::RTN_BLACKHOLE => Ok(Hop::blackhole()),
            // Where it is surely in force, the trie has what the next rule finds.
            libc::RTN_THROW => Err(Reason::UnsupportedRoute),
            _ => Err(Reason::RejectRoute),
        }
    }

    fn usable_next_hops(&self, route: &Route) -> Result<Vec<NextHop>, Reason> {
        let mut hops = self.state.next_hops(route).into_owned();
        if route.kind != libc::RTN_UNICAST || hops.is_empty() {
            return Err(Reason::UnsupportedRoute);
        }
        let has_carrier = |hop: &NextHop| {
            let link = self.state.link(hop.ifindex);
            link.is_some_and(|link| link.has(libc::IFF_RUNNING) || link.has(libc::IFF_LOWER_UP))
        };
        let ignores_linkdown = |hop: &NextHop| {
            let served = self.served.get(&hop.ifindex);
            served.is_some_and(|served| served.ignores_linkdown[self.family])
        };
        hops.retain(|hop| {
            !hop.dead
                && self
                    .state
                    .link(hop.ifindex)
                    .is_some_and(|link| link.is_up())
                && (has_carrier(hop) || !ignores_linkdown(hop))
        });
        if hops
            .iter()
            .any(|hop| ignores_linkdown(hop) && self.is_half_down(hop))
        {
            return Err(Reason::UnsupportedRoute);
        }
        // A link that is still down takes no packet, whatever has become of its routes.
        let may_be_gone = |loss: &Loss| match *loss {
            Loss::Link(ifindex) => {
                route.object.is_none() && hops.iter().any(|hop| hop.ifindex == ifindex)
            }
            other => other.may_take(route),
        };
        if self.state.tables[self.family]
            .losses()
            .iter()
            .any(may_be_gone)
        {
            return Err(Reason::StaleSnapshot);
        }
        // Whether Linux passes over a dark link is known only for those that are served.
        let unknown = |hop: &NextHop| !has_carrier(hop) && !self.served.contains_key(&hop.ifindex);
        if hops.len() > MAX_MULTIPATH || hops.iter().any(unknown) {
            return Err(Reason::UnsupportedRoute);
        }
        Ok(hops)
    }

    /// Whether it depends on a route's history if Linux takes its link for down. A new route goes by
    /// the carrier. A change of the link marks the old ones: in IPv6 by whether it runs, which a
    /// dormant one does not.
    fn is_half_down(&self, hop: &NextHop) -> bool {
        self.state.link(hop.ifindex).is_some_and(|link| {
            !link.has(libc::IFF_LOWER_UP)
                || self.family == Family::V6 && !link.has(libc::IFF_RUNNING)
        })
    }

    fn hop(&mut self, route: &Route, hop: &NextHop) -> Result<Hop, Reason> {
        let NextHop {
            ifindex,
            gateway,
            encapsulates,
            ..
        } = *hop;
        let mapped = |gateway: IpAddr| gateway != gateway.to_canonical();
        if encapsulates || gateway.is_some_and(mapped) {
            return Err(Reason::UnsupportedRoute);
        }
        let slot = self
            .served
            .get(&ifindex)
            .ok_or(Reason::EgressNotServed)?
            .slot;
        let mtu = route.mtu.and_then(|mtu| u16::try_from(mtu).ok());
        let Some(address) = gateway else {
            return Ok(Hop::connected(slot, ifindex, mtu));
        };
        let adjacency = (self.adjacency)(NeighborKey { ifindex, address });
        Ok(Hop::gateway(
            slot,
            ifindex,
            mtu,
            adjacency.ok_or(Reason::UnsupportedRoute)?,
        ))
    }
}

/// The hops by which a leaf's packets leave: none, itself, or its members.
pub fn ways_out(hops: &[Hop], leaf: u16) -> &[Hop] {
    let Some(hop) = hops.get(usize::from(leaf)) else {
        return &[];
    };
    match hop.kind {
        HopKind::LINUX => &[],
        HopKind::MULTIPATH => &hops[hop.target as usize..][..hop.detail.into()],
        _ => std::slice::from_ref(hop),
    }
}

pub fn is_way_out(hop: &Hop) -> bool {
    matches!(hop.kind, HopKind::GATEWAY | HopKind::CONNECTED)
}
