//! Prefix filters and metric offsets (RFC 2080 section 3).

use std::fmt;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::{ConfigError, Metric};

/// The policy of one interface in one direction. The default passes everything unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// When given, a route must match one of these.
    pub allow: Option<Vec<Rule>>,
    /// A route that matches one of these is refused, even if it is allowed.
    pub deny: Vec<Rule>,
    /// The first that matches applies.
    pub offsets: Vec<Offset>,
}

impl Filter {
    /// The route's metric beyond this filter, unless it is refused.
    pub fn apply(&self, prefix: IpNet, tag: u16, metric: Metric) -> Option<Metric> {
        if self.refusal(prefix, tag).is_some() {
            return None;
        }
        let mut offsets = self.offsets.iter();
        let offset = offsets.find(|offset| offset.rule.matches(prefix, tag));
        Some(metric.plus(offset.map_or(0, |offset| offset.add.get())))
    }

    pub(crate) fn refusal(&self, prefix: IpNet, tag: u16) -> Option<Refusal<'_>> {
        let matches = |rule: &Rule| rule.matches(prefix, tag);
        if let Some(place) = self.deny.iter().position(matches) {
            return Some(Refusal::Denied(place, &self.deny[place]));
        }
        (!self.allow.as_ref()?.iter().any(matches)).then_some(Refusal::NotAllowed)
    }
}

/// Why a filter refuses a route.
pub(crate) enum Refusal<'a> {
    /// With the rule's place in the list.
    Denied(usize, &'a Rule),
    NotAllowed,
}

impl fmt::Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Denied(place, rule) => write!(f, "deny rule {}, {rule}", place + 1),
            Self::NotAllowed => f.write_str("no allow rule matches"),
        }
    }
}

/// Adds to the metric of the routes that match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offset {
    pub rule: Rule,
    pub add: Metric,
}

/// A set of routes. The default matches every route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    within: Option<(IpNet, RangeInclusive<u8>)>,
    tag: Option<u16>,
}

impl Rule {
    /// That prefix and all inside it.
    pub fn within(prefix: IpNet) -> Self {
        let lengths = prefix.prefix_len()..=prefix.max_prefix_len();
        Self {
            within: Some((prefix, lengths)),
            tag: None,
        }
    }

    /// The prefixes inside `prefix` that are from `min` to `max` bits long.
    pub fn with_lengths(prefix: IpNet, min: u8, max: u8) -> Result<Self, ConfigError> {
        if min < prefix.prefix_len() || min > max || max > prefix.max_prefix_len() {
            return Err(ConfigError::Lengths { prefix, min, max });
        }
        Ok(Self {
            within: Some((prefix, min..=max)),
            tag: None,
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

    fn matches(&self, prefix: IpNet, tag: u16) -> bool {
        self.tag.is_none_or(|wanted| wanted == tag)
            && self.within.as_ref().is_none_or(|(outer, lengths)| {
                outer.contains(&prefix) && lengths.contains(&prefix.prefix_len())
            })
    }
}

/// As the configuration file would have it.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut keys = Vec::new();
        if let Some((prefix, lengths)) = &self.within {
            if *self == Self::within(*prefix) {
                return write!(f, "\"{prefix}\"");
            }
            keys.push(format!("prefix = \"{prefix}\""));
            let (&min, &max) = (lengths.start(), lengths.end());
            keys.extend((min != prefix.prefix_len()).then(|| format!("min_length = {min}")));
            keys.extend((max != prefix.max_prefix_len()).then(|| format!("max_length = {max}")));
        }
        keys.extend(self.tag.map(|tag| format!("tag = {tag}")));
        write!(f, "{{ {} }}", keys.join(", "))
    }
}
