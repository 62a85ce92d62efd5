//! Filters: which routes pass, and what is changed in them (RFC 2080 section 3).

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::{ConfigError, Metric, NextHop};

/// The policy of one interface in one direction, or of one redistributed source.
/// The default passes everything unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// When given, a route must match one of these.
    pub allow: Option<Vec<Rule>>,
    /// A route that matches one of these is refused, even if it is allowed.
    pub deny: Vec<Rule>,
    /// Each attribute comes from the first that matches and sets it.
    pub rewrite: Vec<Rewrite>,
    /// The first that matches applies, after `rewrite`.
    pub offsets: Vec<Offset>,
}

/// A route as rules see it. All rules see it as it came, before any has changed it.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub prefix: IpNet,
    pub tag: u16,
    pub metric: Metric,
    pub next_hops: &'a [NextHop],
    /// Who offers it. Only an import filter knows.
    pub neighbor: Option<IpAddr>,
}

impl Subject<'_> {
    /// A route that leads to no other router.
    pub fn new(prefix: IpNet, tag: u16, metric: Metric) -> Self {
        Self {
            prefix,
            tag,
            metric,
            next_hops: &[],
            neighbor: None,
        }
    }
}

/// A route beyond a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passed {
    pub metric: Metric,
    /// Like the fields after it, only if a rule has set it.
    pub new_tag: Option<u16>,
    pub next_hop: Option<NewNextHop>,
    pub kernel_metric: Option<NonZeroU32>,
}

impl Filter {
    /// Nothing if the route is refused. One that is unreachable stays so.
    pub fn apply(&self, route: Subject<'_>) -> Option<Passed> {
        // A lost route no longer has the metric and next hop that let it pass, and yet its
        // withdrawal must follow it.
        let is_lost = !route.metric.is_finite();
        let allows = |rule: &Rule| rule.matches(route) || (is_lost && rule.matches_name(route));
        let denies = |rule: &Rule| rule.matches(route) && !(is_lost && rule.looks_at_path());
        let is_allowed = (self.allow.as_ref()).is_none_or(|rules| rules.iter().any(allows));
        if !is_allowed || self.deny.iter().any(denies) {
            return None;
        }
        let set = (self.rewrite.iter().filter(|it| it.rule.matches(route)))
            .fold(Attributes::default(), |set, it| {
                set.or(it.set.for_family_of(route.prefix))
            });
        let offset = self.offsets.iter().find(|it| it.rule.matches(route));
        let metric = set.metric.filter(|_| !is_lost).unwrap_or(route.metric);
        Some(Passed {
            metric: metric.plus(offset.map_or(0, |offset| offset.add.get())),
            new_tag: set.tag,
            next_hop: set.next_hop,
            kernel_metric: set.kernel_metric,
        })
    }

    /// If not, a caller need not gather them.
    pub(crate) fn looks_at_next_hops(&self) -> bool {
        let rules = self.allow.iter().flatten().chain(&self.deny);
        (rules.chain(self.rewrite.iter().map(|it| &it.rule)))
            .chain(self.offsets.iter().map(|it| &it.rule))
            .any(Rule::looks_at_next_hops)
    }
}

/// Adds to the metric of the routes that match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offset {
    pub rule: Rule,
    pub add: Metric,
}

/// Replaces attributes of the routes that match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rewrite {
    pub rule: Rule,
    pub set: Attributes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub metric: Option<Metric>,
    pub tag: Option<u16>,
    pub next_hop: Option<NewNextHop>,
    /// On import: the lowest wins, among RIP's offers and against the kernel's other routes.
    pub kernel_metric: Option<NonZeroU32>,
}

impl Attributes {
    fn for_family_of(self, prefix: IpNet) -> Self {
        let next_hop = self.next_hop.filter(|it| it.suits(prefix));
        Self { next_hop, ..self }
    }

    fn or(self, other: Self) -> Self {
        Self {
            metric: self.metric.or(other.metric),
            tag: self.tag.or(other.tag),
            next_hop: self.next_hop.or(other.next_hop),
            kernel_metric: self.kernel_metric.or(other.kernel_metric),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewNextHop {
    /// The router that sends the update: on export, this one.
    Sender,
    Address(IpAddr),
}

impl NewNextHop {
    fn suits(self, prefix: IpNet) -> bool {
        match self {
            Self::Sender => true,
            Self::Address(address) => address.is_ipv4() == prefix.addr().is_ipv4(),
        }
    }

    /// As an entry of a packet has it.
    pub(crate) fn named(self) -> Option<IpAddr> {
        match self {
            Self::Sender => None,
            Self::Address(address) => Some(address),
        }
    }
}

/// A set of routes. The default matches every route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub(super) within: Option<(IpNet, RangeInclusive<u8>)>,
    pub tag: Option<u16>,
    pub metrics: Option<RangeInclusive<Metric>>,
    /// Holds one of the route's next hops.
    pub next_hop: Option<IpNet>,
    pub neighbor: Option<IpNet>,
    /// A route that matches one of these is left out of the set.
    pub except: Vec<Rule>,
}

impl Rule {
    /// That prefix and all inside it.
    pub fn within(prefix: IpNet) -> Self {
        let lengths = prefix.prefix_len()..=prefix.max_prefix_len();
        Self {
            within: Some((prefix, lengths)),
            ..Self::default()
        }
    }

    /// The prefixes inside `prefix` that are from `min` to `max` bits long.
    pub fn with_lengths(prefix: IpNet, min: u8, max: u8) -> Result<Self, ConfigError> {
        if min < prefix.prefix_len() || min > max || max > prefix.max_prefix_len() {
            return Err(ConfigError::Lengths { prefix, min, max });
        }
        Ok(Self {
            within: Some((prefix, min..=max)),
            ..Self::default()
        })
    }

    /// Narrows the rule to the routes with that tag.
    #[must_use]
    pub fn tagged(self, tag: u16) -> Self {
        Self {
            tag: Some(tag),
            ..self
        }
    }

    pub(super) fn matches(&self, route: Subject<'_>) -> bool {
        let leads_into =
            |hosts: IpNet| (route.next_hops.iter()).any(|it| hosts.contains(&it.address));
        self.matches_name(route)
            && (self.metrics.as_ref()).is_none_or(|metrics| metrics.contains(&route.metric))
            && self.next_hop.is_none_or(leads_into)
            && !self.except.iter().any(|it| it.matches(route))
    }

    /// Looks only at what a route keeps when it is lost.
    fn matches_name(&self, route: Subject<'_>) -> bool {
        let offered_by = |hosts: IpNet| route.neighbor.is_some_and(|it| hosts.contains(&it));
        self.tag.is_none_or(|wanted| wanted == route.tag)
            && self.neighbor.is_none_or(offered_by)
            && !(self.except.iter()).any(|it| !it.looks_at_path() && it.matches(route))
            && self.within.as_ref().is_none_or(|(outer, lengths)| {
                outer.contains(&route.prefix) && lengths.contains(&route.prefix.prefix_len())
            })
    }

    fn looks_at_path(&self) -> bool {
        self.metrics.is_some()
            || self.next_hop.is_some()
            || self.except.iter().any(Self::looks_at_path)
    }

    fn looks_at_next_hops(&self) -> bool {
        self.next_hop.is_some() || self.except.iter().any(Self::looks_at_next_hops)
    }
}
