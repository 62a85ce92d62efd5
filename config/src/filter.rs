//! Filters and their rules.

use std::net::IpAddr;
use std::num::NonZeroU32;

use ipnet::IpNet;
use rip::{Attributes, Filter, Metric, NewNextHop, Offset, Rewrite, Rule};

use super::reader::{Table, Value};

/// Where a filter stands, which decides what its rules can see and set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Import,
    Export,
    Redistribution,
}

/// Those of an interface, or those that each interface begins with.
#[derive(Clone, Default)]
pub struct Filters {
    pub import: Filter,
    pub export: Filter,
}

impl Filters {
    /// Replaces the lists that the table states.
    pub fn read(&mut self, table: &mut Table) {
        table.section("import", |table| {
            read(table, Place::Import, &mut self.import)
        });
        table.section("export", |table| {
            read(table, Place::Export, &mut self.export)
        });
    }
}

pub fn read(table: &mut Table, place: Place, filter: &mut Filter) {
    let rules = |value| rules(value, |table| rule(table, place));
    table.set("allow", &mut filter.allow, rules);
    table.set("deny", &mut filter.deny, rules);
    table.set("rewrite", &mut filter.rewrite, |value| {
        value.list(|item| {
            item.table(|table| {
                let (rule, set) = (rule(table, place), table.require("set"));
                Some(Rewrite {
                    set: set?.table(|table| attributes(table, place))?,
                    rule: rule?,
                })
            })
        })
    });
    table.set("offsets", &mut filter.offsets, |value| {
        value.list(|item| {
            item.table(|table| {
                let (rule, add) = (rule(table, place), table.require("add"));
                Some(Offset {
                    add: add?.metric()?,
                    rule: rule?,
                })
            })
        })
    });
}

/// Each is a prefix, or a table.
fn rules(value: Value, read: impl Fn(&mut Table) -> Option<Rule>) -> Option<Vec<Rule>> {
    value.list(|item| match item.is_table() {
        true => item.table(&read),
        false => item.prefix().map(Rule::within),
    })
}

fn rule(table: &mut Table, place: Place) -> Option<Rule> {
    let mut except = Vec::new();
    table.set("except", &mut except, |value| {
        rules(value, |table| conditions(table, place))
    });
    let mut rule = conditions(table, place)?;
    rule.except = except;
    Some(rule)
}

fn conditions(table: &mut Table, place: Place) -> Option<Rule> {
    let mut rule = prefixes(table);
    let mut mistaken = Rule::default();
    let narrowed = rule.as_mut().unwrap_or(&mut mistaken);
    table.set("next_hop", &mut narrowed.next_hop, Value::hosts);
    // A kernel route has neither a tag nor a metric of RIP's.
    if place != Place::Redistribution {
        table.set("tag", &mut narrowed.tag, Value::tag);
        table.set("metric", &mut narrowed.metrics, metrics);
    }
    if place == Place::Import {
        table.set("neighbor", &mut narrowed.neighbor, Value::hosts);
    }
    rule
}

fn prefixes(table: &mut Table) -> Option<Rule> {
    let prefix: Option<Option<IpNet>> = table.get("prefix").map(Value::prefix);
    let [min, max] = ["min_length", "max_length"].map(|key| table.get(key)?.integer(0..=128));
    match prefix {
        None if min.or(max).is_some() => {
            table.refuse(r#"lengths need a `prefix`, such as "0.0.0.0/0" or "::/0""#)
        }
        None => Some(Rule::default()),
        Some(prefix) => {
            let prefix = prefix?;
            let (min, max) = (
                min.unwrap_or(prefix.prefix_len()),
                max.unwrap_or(prefix.max_prefix_len()),
            );
            Rule::with_lengths(prefix, min, max).map_or_else(|cause| table.refuse(cause), Some)
        }
    }
}

fn metrics(value: Value) -> Option<std::ops::RangeInclusive<Metric>> {
    if !value.is_list() {
        return value.metric().map(|only| only..=only);
    }
    match value.clone().list(Value::metric)?[..] {
        [least, most] if least <= most => Some(least..=most),
        _ => value.refuse("expected one metric, or the least and the most, such as [1, 4]"),
    }
}

fn attributes(table: &mut Table, place: Place) -> Option<Attributes> {
    let mut set = Attributes::default();
    table.set("metric", &mut set.metric, Value::metric);
    table.set("tag", &mut set.tag, Value::tag);
    if place != Place::Redistribution {
        table.set("next_hop", &mut set.next_hop, |value| {
            next_hop(value, place)
        });
    }
    if place == Place::Import {
        table.set("kernel_metric", &mut set.kernel_metric, |value| {
            NonZeroU32::new(value.integer(1..=u32::MAX)?)
        });
    }
    match table.is_empty() {
        true => table.refuse("this sets nothing; give it a `metric` or a `tag`, for example"),
        false => Some(set),
    }
}

fn next_hop(value: Value, place: Place) -> Option<NewNextHop> {
    let sender = match place {
        Place::Import => "neighbor",
        _ => "self",
    };
    if value.is_word(sender) {
        return Some(NewNextHop::Sender);
    }
    match value.parsed(&format!(r#""{sender}", or an address"#))? {
        IpAddr::V6(address) if !address.is_unicast_link_local() => {
            value.refuse("RIPng's next hops are link-local addresses")
        }
        IpAddr::V4(it)
            if it.is_unspecified()
                || it.is_multicast()
                || it.is_broadcast()
                || it.is_loopback() =>
        {
            value.expected(format_args!(r#""{sender}", or a router's address"#))
        }
        address => Some(NewNextHop::Address(address)),
    }
}
