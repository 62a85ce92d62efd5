//! An `[[interface]]` table, with its filters and keys.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};
use linux::names;
use rip::{
    Algorithm, ConfigError, InterfaceConfig, Key, ReceiveMode, SendMode, SplitHorizon, Timers,
    TtlSecurity,
};

use super::filter::Filters;
use super::reader::{Table, Value};
use super::{Surroundings, bfd, keys};

/// Linux's `IFNAMSIZ`, less the terminator.
const LONGEST_NAME: usize = 15;
const LONGEST_PATTERN: usize = 60;

pub struct Interface {
    pub rip: InterfaceConfig,
    /// Whether ripwire may start without it.
    pub optional: bool,
    pub states_ripng: bool,
    pub description: Option<String>,
    pub weight: u16,
}

/// Reads one table, and adds its name to the `names` of those before it.
pub fn read(
    table: &mut Table,
    names: &mut Vec<String>,
    timers: &Timers,
    filters: &Filters,
    surroundings: &Surroundings,
) -> Option<Interface> {
    let name = table.require("name").and_then(|value| name(&value, names));
    let mut rip = InterfaceConfig::new(name.unwrap_or_default());
    let mut optional = false;
    table.set("optional", &mut optional, Value::boolean);
    optional |= names::is_pattern(&rip.name);
    let description = (table.get("description")).and_then(|value| value.string("text in quotes"));
    let mut weight = 1;
    table.set("weight", &mut weight, |value| value.integer(1..=256u16));
    table.set("cost", &mut rip.cost, Value::metric);
    table.set("passive", &mut rip.passive, Value::boolean);
    table.set("networks", &mut rip.networks, |value| {
        value.list(Value::hosts)
    });
    let mut own_timers = timers.clone();
    super::rip::read_timers(table, &mut own_timers);
    rip.timers = (own_timers != *timers).then_some(own_timers);
    read_packets(table, &mut rip);
    read_switches(table, &mut rip);
    let mut filters = filters.clone();
    filters.read(table);
    (rip.import, rip.export) = (filters.import, filters.export);
    table.set("summaries", &mut rip.summaries, |value| {
        value.list(Value::prefix)
    });
    table.set("default_routes", &mut rip.default_routes, |value| {
        super::rip::static_routes(value, |value| match value.clone().prefix()? {
            prefix if prefix.prefix_len() == 0 => Some(prefix),
            _ => value.expected(r#""0.0.0.0/0" or "::/0""#),
        })
    });
    table.set("onlink", &mut rip.onlink, onlink);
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
    rip.bfd = bfd::read(table, surroundings);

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
        description: description.map(str::to_owned),
        weight,
        states_ripng: table.get("ripng").is_some(),
    })
}

pub fn name<'a>(value: &Value<'a>, earlier: &mut Vec<String>) -> Option<&'a str> {
    let name = value.string("an interface's name, in quotes")?.trim();
    let forbidden = |c: char| matches!(c, '/' | ':') || c.is_whitespace() || c.is_control();
    let longest = if names::is_pattern(name) {
        LONGEST_PATTERN
    } else {
        LONGEST_NAME
    };
    if matches!(name, "" | "." | "..") || name.len() > longest || name.contains(forbidden) {
        return value.expected(format_args!(
            "a name of 1 to {longest} bytes without spaces, `/` or `:`"
        ));
    }
    if earlier.iter().any(|other| other == name) {
        return value.refuse(format_args!("{name} is listed twice"));
    }
    earlier.push(name.to_owned());
    Some(name)
}

fn onlink(value: Value) -> Option<Vec<IpNet>> {
    match value.as_boolean() {
        Some(all) => Some(Vec::from_iter(all.then(|| Ipv4Net::default().into()))),
        None if !value.is_list() => {
            value.expected("true, false, or a list of addresses and prefixes")
        }
        None => value.list(|item| match item.clone().hosts()? {
            IpNet::V6(_) => {
                item.refuse("this is for IPv4: RIPng knows routers by their link-local addresses")
            }
            hosts => Some(hosts),
        }),
    }
}

fn read_packets(table: &mut Table, rip: &mut InterfaceConfig) {
    table.set("rip_mtu", &mut rip.rip_mtu, |value| {
        value.integer(256..=u16::MAX)
    });
    table.set("ripng_mtu", &mut rip.ripng_mtu, |value| {
        value.integer(1280..=u16::MAX)
    });
    let port = |value: Value| value.integer(1..=u16::MAX);
    table.set("rip_port", &mut rip.rip_port, port);
    table.set("ripng_port", &mut rip.ripng_port, port);
    table.set("rip_group", &mut rip.rip_group, |value| {
        const WANTED: &str = r#"a multicast address, such as "224.0.0.9""#;
        (Some(value.parsed(WANTED)?).filter(Ipv4Addr::is_multicast))
            .or_else(|| value.expected(WANTED))
    });
    table.set("ripng_group", &mut rip.ripng_group, |value| {
        const WANTED: &str = r#"a multicast address of the link's scope, such as "ff02::9""#;
        let is_on_link = |group: &Ipv6Addr| group.segments()[0] & 0xff0f == 0xff02;
        (Some(value.parsed(WANTED)?).filter(is_on_link)).or_else(|| value.expected(WANTED))
    });
    table.set("dscp", &mut rip.dscp, |value| value.integer(0..=63u8));
    table.set("priority", &mut rip.priority, |value| {
        value.integer(0..=u32::MAX)
    });
    table.set("check_zero", &mut rip.check_zero, Value::boolean);
    table.set("ttl_security", &mut rip.ttl_security, |value| {
        match value.as_boolean() {
            Some(true) => Some(TtlSecurity::On),
            Some(false) => Some(TtlSecurity::Off),
            None if value.is_word("send-only") => Some(TtlSecurity::SendOnly),
            None => value.expected(r#""send-only", or true or false without quotes"#),
        }
    });
}

fn read_switches(table: &mut Table, rip: &mut InterfaceConfig) {
    table.set("ripng", &mut rip.ripng, |value| {
        rip.ripng_listens_only = value.is_word("listen-only");
        (value
            .as_boolean()
            .or(rip.ripng_listens_only.then_some(true)))
        .or_else(|| value.expected(r#""listen-only", or true or false without quotes"#))
    });
    table.set("send", &mut rip.send, |value| {
        use SendMode::{Both, None, V1, V1Compatible, V2, V2Broadcast};
        value.keyword(&[
            ("v2", V2),
            ("v1", V1),
            ("v1-compatible", V1Compatible),
            ("v2-broadcast", V2Broadcast),
            ("both", Both),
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

fn key(table: &mut Table, surroundings: &Surroundings) -> Option<Key> {
    let algorithm = table.require("algorithm").and_then(|value| {
        value.keyword(&[
            ("password", Algorithm::Password),
            ("md5", Algorithm::Md5),
            ("sha1", Algorithm::Sha1),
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
    let secret = keys::secret(table, surroundings);
    let (send, accept) = keys::lifetimes(table);
    let hash_long_secret = table.get("hash_long_secret").and_then(Value::boolean);

    let mut key = Key::new(id?, algorithm?, secret?);
    key.hash_long_secret = hash_long_secret.unwrap_or(false);
    (key.send, key.accept) = (send, accept);
    key.validate()
        .map_or_else(|cause| table.refuse(cause), |()| Some(key))
}
