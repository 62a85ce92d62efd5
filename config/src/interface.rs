//! An `[[interface]]` table, with its filters and keys.

use std::num::NonZeroU8;
use std::time::Duration;

use ipnet::IpNet;
use rip::{
    Algorithm, BfdTimers, ConfigError, Filter, InterfaceConfig, Key, Offset, ReceiveMode, Rule,
    Secret, SendMode, SplitHorizon,
};

use super::reader::{Table, Value};
use super::{Surroundings, encoding};

/// Linux's `IFNAMSIZ`, less the terminator.
const LONGEST_NAME: usize = 15;

pub struct Interface {
    pub rip: InterfaceConfig,
    /// Whether ripwire may start without it.
    pub optional: bool,
    pub states_ripng: bool,
}

/// Reads one table, and adds its name to the `names` of those before it.
pub fn read(
    table: &mut Table,
    names: &mut Vec<String>,
    surroundings: &Surroundings,
) -> Option<Interface> {
    let name = table.require("name").and_then(|value| name(&value, names));
    let mut rip = InterfaceConfig::new(name.unwrap_or_default());
    let mut optional = false;
    table.set("optional", &mut optional, Value::boolean);
    table.set("cost", &mut rip.cost, Value::metric);
    table.set("passive", &mut rip.passive, Value::boolean);
    table.set("ripng", &mut rip.ripng, Value::boolean);
    table.set("ripng_mtu", &mut rip.ripng_mtu, |value| {
        value.integer(1280..=u16::MAX)
    });
    read_switches(table, &mut rip);
    table.section("import", |table| read_filter(table, &mut rip.import));
    table.section("export", |table| read_filter(table, &mut rip.export));
    table.set("summaries", &mut rip.summaries, |value| {
        value.list(Value::prefix)
    });
    table.set("accept_from", &mut rip.accept_from, |value| {
        value.list(Value::hosts)
    });
    table.set("neighbors", &mut rip.neighbors, |value| {
        value.list(Value::address)
    });
    table.set("unicast_only", &mut rip.unicast_only, Value::boolean);
    table.set("demand_circuit", &mut rip.demand_circuit, Value::boolean);
    table.set("keys", &mut rip.keys, |value| {
        (value.confidential()).list(|item| item.table(|table| key(table, surroundings)))
    });
    rip.bfd = bfd(table);

    if let Err(cause) = rip.validate() {
        let key = match cause {
            ConfigError::NoNeighbors => "unicast_only",
            ConfigError::DemandCircuitSwitches => "demand_circuit",
            _ => "keys",
        };
        table.refuse_at(key, cause);
    }
    name.map(|_| Interface {
        rip,
        optional,
        states_ripng: table.get("ripng").is_some(),
    })
}

fn name<'a>(value: &Value<'a>, earlier: &mut Vec<String>) -> Option<&'a str> {
    let name = value.string("an interface's name, in quotes")?.trim();
    let forbidden = |c: char| matches!(c, '/' | ':') || c.is_whitespace() || c.is_control();
    if matches!(name, "" | "." | "..") || name.len() > LONGEST_NAME || name.contains(forbidden) {
        return value.expected(format_args!(
            "a name of 1 to {LONGEST_NAME} bytes without spaces, `/` or `:`"
        ));
    }
    if earlier.iter().any(|other| other == name) {
        return value.refuse(format_args!("{name} is listed twice"));
    }
    earlier.push(name.to_owned());
    Some(name)
}

fn read_switches(table: &mut Table, rip: &mut InterfaceConfig) {
    table.set("send", &mut rip.send, |value| {
        use SendMode::{None, V1, V1Compatible, V2};
        value.keyword(&[
            ("v2", V2),
            ("v1", V1),
            ("v1-compatible", V1Compatible),
            ("none", None),
        ])
    });
    table.set("receive", &mut rip.receive, |value| {
        use ReceiveMode::{Both, None, V1, V2};
        value.keyword(&[("both", Both), ("v2", V2), ("v1", V1), ("none", None)])
    });
    table.set("split_horizon", &mut rip.split_horizon, |value| {
        use SplitHorizon::{None, Poison, Simple};
        value.keyword(&[("poison", Poison), ("simple", Simple), ("none", None)])
    });
}

fn bfd(table: &mut Table) -> Option<BfdTimers> {
    let mut timers = BfdTimers::default();
    table.set("bfd_interval", &mut timers.interval, |value| {
        let allowed = Duration::from_millis(10)..=Duration::from_secs(60);
        Some(value.clone().duration()?)
            .filter(|interval| allowed.contains(interval))
            .or_else(|| value.expected(r#"from "10ms" to "60s""#))
    });
    table.set("bfd_multiplier", &mut timers.multiplier, |value| {
        NonZeroU8::new(value.integer(1..=u8::MAX)?)
    });
    table.get("bfd")?.boolean()?.then_some(timers)
}

fn read_filter(table: &mut Table, filter: &mut Filter) {
    let short_or_long = |value: Value| match value.is_table() {
        true => value.table(rule),
        false => value.prefix().map(Rule::within),
    };
    table.set("allow", &mut filter.allow, |value| {
        value.list(short_or_long)
    });
    table.set("deny", &mut filter.deny, |value| value.list(short_or_long));
    table.set("offsets", &mut filter.offsets, |value| {
        value.list(|item| {
            item.table(|table| {
                let (rule, add) = (rule(table), table.require("add"));
                Some(Offset {
                    add: add?.metric()?,
                    rule: rule?,
                })
            })
        })
    });
}

fn rule(table: &mut Table) -> Option<Rule> {
    let prefix: Option<Option<IpNet>> = table.get("prefix").map(Value::prefix);
    let [min, max] = ["min_length", "max_length"].map(|key| table.get(key)?.integer(0..=128));
    let tag = table.get("tag").and_then(Value::tag);
    let rule = match prefix {
        None if min.or(max).is_some() => {
            return table.refuse(r#"lengths need a `prefix`, such as "0.0.0.0/0" or "::/0""#);
        }
        None => Rule::default(),
        Some(prefix) => {
            let prefix = prefix?;
            let (min, max) = (
                min.unwrap_or(prefix.prefix_len()),
                max.unwrap_or(prefix.max_prefix_len()),
            );
            Rule::with_lengths(prefix, min, max).map_or_else(|cause| table.refuse(cause), Some)?
        }
    };
    Some(match tag {
        Some(tag) => rule.tagged(tag),
        None => rule,
    })
}

fn key(table: &mut Table, surroundings: &Surroundings) -> Option<Key> {
    let algorithm = table.require("algorithm").and_then(|value| {
        value.keyword(&[
            ("password", Algorithm::Password),
            ("md5", Algorithm::Md5),
            ("hmac-sha1", Algorithm::HmacSha1),
            ("hmac-sha256", Algorithm::HmacSha256),
            ("hmac-sha384", Algorithm::HmacSha384),
            ("hmac-sha512", Algorithm::HmacSha512),
        ])
    });
    let id = match algorithm {
        // A password's packet carries no id.
        Some(Algorithm::Password) if table.get("id").is_none() => Some(0),
        _ => table
            .require("id")
            .and_then(|value| value.integer(0..=u8::MAX)),
    };
    let secret = match (table.get("secret"), table.get("secret_file")) {
        (Some(_), Some(file)) => file.refuse("give `secret` or `secret_file`, not both"),
        (None, Some(file)) => secret_from(&file, surroundings),
        (_, None) => (table.require("secret"))
            .and_then(|value| value.string("text in quotes").map(Secret::new)),
    };
    let [send_from, send_until, accept_from, accept_until] =
        ["send_from", "send_until", "accept_from", "accept_until"]
            .map(|key| table.get(key)?.moment());
    let hash_long_secret = table.get("hash_long_secret").and_then(Value::boolean);

    let mut key = Key::new(id?, algorithm?, secret?);
    key.hash_long_secret = hash_long_secret.unwrap_or(false);
    (key.send.from, key.send.until) = (send_from, send_until);
    (key.accept.from, key.accept.until) = (accept_from, accept_until);
    key.validate()
        .map_or_else(|cause| table.refuse(cause), |()| Some(key))
}

/// The file's one line, without its ending.
fn secret_from(value: &Value, surroundings: &Surroundings) -> Option<Secret> {
    // The path is not named: a secret may have been written in its place.
    let bytes = (surroundings.read)(&value.path(surroundings)?).map_or_else(
        |cause| value.refuse(format_args!("cannot read that file: {cause}")),
        Some,
    )?;
    let text = encoding::decode(&bytes);
    match text.trim_end_matches('\n') {
        secret if secret.contains(['\n', char::REPLACEMENT_CHARACTER]) => {
            value.refuse("that file must hold the secret as one line of UTF-8 text")
        }
        secret => Some(Secret::new(secret)),
    }
}
