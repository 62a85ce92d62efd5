//! Which route forwards when RIP and the kernel both have one: that with the lower kernel metric.
//!
//! IPv4 gives a route of no stated metric 0 and IPv6 gives it 1024. So that it wins in both, RIP's
//! route goes behind an IPv6 route of that metric.

use ipnet::IpNet;
use linux::netlink::Link;

use super::Settings;
use mirror::Protocol;
use mirror::{NextHop, Route, State};

/// `IP6_RT_PRIO_USER`.
const UNSTATED_IN_IPV6: u32 = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Preference {
    stated: Option<u32>,
}

impl Preference {
    pub fn of(settings: &Settings) -> Self {
        Self {
            stated: settings.metric,
        }
    }

    /// The metric of RIP's route, beside the prefix's other usable routes.
    pub fn metric<'a>(self, prefix: IpNet, mut others: impl Iterator<Item = &'a Route>) -> u32 {
        // A router advertisement's route has 1024 too, but is nobody's choice.
        let is_static = |it: &Route| is_unstated(prefix, it) && it.protocol != Protocol::RA;
        match self.stated {
            Some(metric) => metric,
            None if others.any(is_static) => UNSTATED_IN_IPV6 + 1,
            None => rip::DEFAULT_KERNEL_METRIC,
        }
    }
}

/// Whether RIP's route, with that metric, would forward in place of the other.
pub fn beats(metric: u32, other: &Route) -> bool {
    metric < other.metric && !is_connected(other)
}

pub fn is_unstated(prefix: IpNet, route: &Route) -> bool {
    prefix.addr().is_ipv6() && route.metric == UNSTATED_IN_IPV6
}

/// IPv6 gives such a network the metric 256, which a neighbour's word must not beat.
pub fn is_connected(route: &Route) -> bool {
    route.protocol == Protocol::KERNEL && route.next_hops.iter().any(|hop| hop.gateway.is_none())
}

/// Whether a route decides the fate of all its prefix's packets, and has a way to send them.
pub fn is_usable(state: &State, route: &Route) -> bool {
    !route.is_selective()
        && match route.kind {
            libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => true,
            libc::RTN_UNICAST => (state.next_hops(route).iter()).any(|hop| is_alive(state, hop)),
            _ => false,
        }
}

pub fn is_alive(state: &State, hop: &NextHop) -> bool {
    !hop.dead && state.link(hop.ifindex).is_some_and(Link::is_running)
}
