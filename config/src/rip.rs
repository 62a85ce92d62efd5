//! The `[rip]` section.

use std::collections::HashSet;
use std::num::{NonZeroU8, NonZeroU32};

use control::kernel::{Protocol, TableId};
use ipnet::IpNet;
use rip::{ConfigError, Filter, Limits, Metric, Redistribute, StaticRoute, Timers};

use super::Settings;
use super::filter::{self, Place};
use super::reader::{Table, Value};

const STATIC: &str = "static";
/// The most that one of the fast path's next hops can spread over.
const MOST_PATHS: u8 = 32;
const LARGEST_BURST: u8 = 32;

pub fn read(table: &mut Table, settings: &mut Settings) {
    read_timers(table, &mut settings.speaker.rip.timers);
    table.set("kernel_table", &mut settings.kernel.table, kernel_table);
    table.set(
        "kernel_protocol",
        &mut settings.kernel.protocol,
        |value| match protocol(value.clone(), &[])? {
            taken @ (Protocol(..=4) | Protocol::RA) => value.refuse(format_args!(
                "ripwire removes the routes of its protocol, and `{taken}` marks the system's own"
            )),
            protocol => Some(protocol),
        },
    );
    read_routing(table, settings);
}

/// The keys that a VRF may have for itself.
pub fn read_routing(table: &mut Table, settings: &mut Settings) {
    let (rip, kernel) = (&mut settings.speaker.rip, &mut settings.kernel);
    read_limits(table, &mut rip.limits);
    table.set("allow_queries_from", &mut rip.allow_queries_from, |value| {
        value.list(Value::hosts)
    });
    table.set("routes", &mut rip.routes, |value| {
        static_routes(value, |value| value.prefix())
    });
    kernel
        .originated
        .extend(rip.routes.iter().map(|it| it.prefix.trunc()));

    table.set("kernel_metric", &mut kernel.metric, |value| {
        value.integer(1..=u32::MAX)
    });
    rip.kernel_metric = kernel.metric;
    table.set("redistribute", &mut rip.redistribute, |value| {
        (kernel.redistribute, kernel.filters) = Default::default();
        let mut seen = HashSet::new();
        value.list(|item| {
            let (entry, protocols) = redistribute(item.clone())?;
            if protocols.contains(&kernel.protocol) {
                return item
                    .refuse("that is the protocol of ripwire's own routes; see `kernel_protocol`");
            }
            if !seen.insert(entry.source.clone()) {
                return item.refuse(format_args!("`{}` is listed twice", entry.source));
            }
            let filters = protocols.iter().map(|&it| (it, entry.filter.clone()));
            kernel.filters.extend(filters);
            kernel.redistribute.extend(protocols);
            Some(entry)
        })
    });
}

fn kernel_table(value: Value) -> Option<TableId> {
    if value.is_word("main") {
        return Some(TableId::MAIN);
    }
    if !value.is_integer() {
        return value.expected(r#""main", or a table's number without quotes"#);
    }
    match TableId(value.clone().integer(1..=u32::MAX)?) {
        TableId::LOCAL => value.refuse("that is the table of the machine's own addresses"),
        table => Some(table),
    }
}

/// An interface's begin as the router's.
pub fn read_timers(table: &mut Table, timers: &mut Timers) {
    let inherited = timers.clone();
    table.set(
        "update_interval",
        &mut timers.update_interval,
        Value::duration,
    );
    table.set("timeout", &mut timers.timeout, Value::duration);
    table.set(
        "garbage_collection",
        &mut timers.garbage_collection,
        Value::duration,
    );
    table.set(
        "trigger_delay",
        &mut timers.trigger_delay,
        |value| match value.clone().list(Value::duration)?[..] {
            [shortest, longest] => Some(shortest..=longest),
            _ => {
                value.refuse(r#"expected the shortest and the longest pause, such as ["1s", "5s"]"#)
            }
        },
    );
    table.set("trigger_burst", &mut timers.trigger_burst, |value| {
        value.integer(0..=LARGEST_BURST)
    });
    // An inherited mistake has been noted where it was made.
    if let Err(cause) = timers.validate()
        && *timers != inherited
    {
        let key = match cause {
            ConfigError::Timer(key) => key,
            ConfigError::TriggerDelay => "trigger_delay",
            _ if table.get("timeout").is_some() => "timeout",
            _ => "update_interval",
        };
        table.refuse_at(key, cause);
    }
}

fn read_limits(table: &mut Table, limits: &mut Limits) {
    let routes = |value: Value| value.integer(1..=u32::MAX as usize);
    table.set("max_routes", &mut limits.max_routes, routes);
    table.set(
        "max_routes_per_neighbor",
        &mut limits.max_routes_per_neighbor,
        routes,
    );
    table.set("max_paths", &mut limits.max_paths, |value| {
        NonZeroU8::new(value.integer(1..=MOST_PATHS)?)
    });
    table.set("send_rate", &mut limits.send_rate, |value| {
        NonZeroU32::new(value.integer(1..=u32::MAX)?)
    });
}

/// Reads something that is announced: either its name alone, or a table with a metric and a tag.
fn announced<'a, T>(
    value: Value<'a>,
    key: &'static str,
    read: impl FnOnce(Value<'a>) -> Option<T>,
    read_more: impl FnOnce(&mut Table<'a>),
) -> Option<(T, Metric, u16)> {
    let (mut metric, mut tag) = (Metric::ONE, 0);
    let subject = match value.is_table() {
        false => read(value),
        true => value.table(|table| {
            table.set("metric", &mut metric, Value::metric);
            table.set("tag", &mut tag, Value::tag);
            read_more(table);
            read(table.require(key)?)
        }),
    };
    Some((subject?, metric, tag))
}

pub fn static_routes(value: Value, prefix: fn(Value) -> Option<IpNet>) -> Option<Vec<StaticRoute>> {
    let mut seen = HashSet::new();
    value.list(|item| match static_route(item.clone(), prefix)? {
        route if seen.insert(route.prefix) => Some(route),
        route => item.refuse(format_args!("{} is listed twice", route.prefix)),
    })
}

fn static_route(value: Value, prefix: fn(Value) -> Option<IpNet>) -> Option<StaticRoute> {
    let mut when = Vec::new();
    let (prefix, metric, tag) = announced(value, "prefix", prefix, |table| {
        table.set("when", &mut when, |value| {
            match value.clone().list(Value::prefix)? {
                none if none.is_empty() => {
                    value.refuse("list at least one prefix, or leave `when` out")
                }
                prefixes => Some(prefixes),
            }
        });
    })?;
    Some(StaticRoute {
        prefix,
        metric,
        tag,
        when,
    })
}

/// Also returns the kernel protocols that the source stands for.
fn redistribute(value: Value) -> Option<(Redistribute, Vec<Protocol>)> {
    // Linux marks the networks of its interfaces as protocol `kernel`.
    let connected = [(Redistribute::CONNECTED, Protocol::KERNEL)];
    let source = |value: Value| {
        if value.is_word("kernel") {
            return value.refuse(r#"write "static" for routes added by `ip route`, or "connected" for the interfaces' networks"#);
        }
        protocol(value, &connected)
    };
    let mut filter = Filter::default();
    let (named, metric, tag) = announced(value, "source", source, |table| {
        filter::read(table, Place::Redistribution, &mut filter);
    })?;
    let (source, protocols) = match named {
        Protocol::KERNEL => (Redistribute::CONNECTED.to_owned(), vec![]),
        Protocol::BOOT | Protocol::STATIC => {
            (STATIC.to_owned(), vec![Protocol::BOOT, Protocol::STATIC])
        }
        other => (other.to_string(), vec![other]),
    };
    Some((
        Redistribute {
            source,
            metric,
            tag,
            filter,
        },
        protocols,
    ))
}

fn protocol(value: Value, further_names: &[(&str, Protocol)]) -> Option<Protocol> {
    if value.is_integer() {
        return value.integer(1..=u8::MAX).map(Protocol);
    }
    if let Ok(number) = value.string("a routing protocol's name or number")?.parse() {
        return Some(Protocol(number));
    }
    let names = Protocol::NAMES.map(|(name, number)| (name, Protocol(number)));
    value.keyword(&[further_names, &names].concat())
}
