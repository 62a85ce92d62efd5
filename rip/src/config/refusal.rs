//! Which rule of a filter keeps a route out, in the configuration's words.

use std::fmt;

use super::{Filter, Rule, Subject};

/// Each rule comes with its place in its list.
#[derive(Clone, Copy, Debug)]
pub enum Refusal<'a> {
    Denied(usize, &'a Rule),
    NotAllowed,
    /// The rule gives the route a metric of 16.
    Rewritten(usize, &'a Rule),
    Offset(usize, &'a Rule),
}

impl Filter {
    /// Why a reachable route does not get beyond this filter as one.
    pub fn refusal(&self, route: Subject<'_>) -> Option<Refusal<'_>> {
        let passed = self.apply(route);
        if !route.metric.is_finite() || passed.is_some_and(|it| it.metric.is_finite()) {
            return None;
        }
        if passed.is_none() {
            let mut rules = self.deny.iter().enumerate();
            let denied = rules.find(|(_, rule)| rule.matches(route));
            return Some(denied.map_or(Refusal::NotAllowed, |(at, it)| Refusal::Denied(at, it)));
        }
        let mut rewrites = self.rewrite.iter().enumerate();
        let rewrite = rewrites.find(|(_, it)| it.set.metric.is_some() && it.rule.matches(route));
        match rewrite {
            Some((at, it)) if it.set.metric.is_some_and(|it| !it.is_finite()) => {
                Some(Refusal::Rewritten(at, &it.rule))
            }
            _ => {
                let mut offsets = self.offsets.iter().enumerate();
                let (at, offset) = offsets.find(|(_, it)| it.rule.matches(route))?;
                Some(Refusal::Offset(at, &offset.rule))
            }
        }
    }
}

impl fmt::Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Denied(at, rule) => write!(f, "deny rule {}, {rule}", at + 1),
            Self::NotAllowed => f.write_str("no allow rule matches"),
            Self::Rewritten(at, rule) => write!(f, "rewrite rule {}, {rule}: metric 16", at + 1),
            Self::Offset(at, rule) => write!(f, "offsets rule {}, {rule}: metric 16", at + 1),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Taken apart whole, so that no new condition can be left out.
        let Self {
            within,
            tag,
            metrics,
            next_hop,
            neighbor,
            except,
        } = self;
        let mut keys = Vec::new();
        if let Some((prefix, lengths)) = within {
            if *self == Self::within(*prefix) {
                return write!(f, "\"{prefix}\"");
            }
            keys.push(format!("prefix = \"{prefix}\""));
            let (&min, &max) = (lengths.start(), lengths.end());
            keys.extend((min != prefix.prefix_len()).then(|| format!("min_length = {min}")));
            keys.extend((max != prefix.max_prefix_len()).then(|| format!("max_length = {max}")));
        }
        keys.extend(tag.map(|tag| format!("tag = {tag}")));
        keys.extend(metrics.as_ref().map(|it| match (it.start(), it.end()) {
            (least, most) if least == most => format!("metric = {least}"),
            (least, most) => format!("metric = [{least}, {most}]"),
        }));
        for (key, hosts) in [("next_hop", next_hop), ("neighbor", neighbor)] {
            keys.extend(
                hosts.map(|it| match it.prefix_len() == it.max_prefix_len() {
                    true => format!("{key} = \"{}\"", it.addr()),
                    false => format!("{key} = \"{it}\""),
                }),
            );
        }
        let except = Vec::from_iter(except.iter().map(Self::to_string));
        keys.extend((!except.is_empty()).then(|| format!("except = [{}]", except.join(", "))));
        match keys.is_empty() {
            true => f.write_str("{}"),
            false => write!(f, "{{ {} }}", keys.join(", ")),
        }
    }
}
