//! The `bfd` keys of an `[[interface]]` table.

use std::collections::HashSet;
use std::num::NonZeroU8;
use std::time::Duration;

use rip::{BfdAlgorithm, BfdConfig, BfdKey, ConfigError};

use super::reader::{Table, Value};
use super::{Surroundings, keys};

pub fn read(table: &mut Table, surroundings: &Surroundings) -> Option<BfdConfig> {
    let mut bfd = BfdConfig::default();
    if let Some(both) = table.get("bfd_interval").and_then(interval) {
        (bfd.transmit_interval, bfd.receive_interval) = (both, both);
    }
    table.set(
        "bfd_transmit_interval",
        &mut bfd.transmit_interval,
        interval,
    );
    table.set("bfd_receive_interval", &mut bfd.receive_interval, interval);
    table.set("bfd_multiplier", &mut bfd.multiplier, |value| {
        NonZeroU8::new(value.integer(1..=u8::MAX)?)
    });
    table.set("bfd_passive", &mut bfd.passive, Value::boolean);
    table.set("bfd_keys", &mut bfd.keys, |value| {
        let mut ids = HashSet::new();
        value.confidential().list(|item| {
            item.table(|table| match key(table, surroundings)? {
                found if ids.insert(found.key.id()) => Some(found),
                found => table.refuse(ConfigError::DuplicateKey(found.key.id())),
            })
        })
    });
    table.get("bfd")?.boolean()?.then_some(bfd)
}

fn interval(value: Value) -> Option<Duration> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(60);
    Some(value.clone().duration()?)
        .filter(|interval| allowed.contains(interval))
        .or_else(|| value.expected(r#"from "10ms" to "60s""#))
}

fn key(table: &mut Table, surroundings: &Surroundings) -> Option<BfdKey> {
    let algorithm = table.require("algorithm").and_then(|value| {
        value.keyword(&[
            ("password", BfdAlgorithm::Password),
            ("md5", BfdAlgorithm::Md5),
            ("sha1", BfdAlgorithm::Sha1),
            ("meticulous-md5", BfdAlgorithm::MeticulousMd5),
            ("meticulous-sha1", BfdAlgorithm::MeticulousSha1),
        ])
    });
    // Unlike RIP's, even a password's packet carries an id.
    let id = (table.require("id")).and_then(|value| value.integer(0..=u8::MAX));
    let secret = keys::secret(table, surroundings);
    let (send, accept) = keys::lifetimes(table);

    let (id, algorithm, secret) = (id?, algorithm?, secret?);
    match BfdKey::new(id, algorithm, &secret) {
        Err(cause) => table.refuse(cause),
        Ok(_) if send.is_empty() || accept.is_empty() => table.refuse(ConfigError::Lifetime(id)),
        Ok(key) => Some(BfdKey {
            send,
            accept,
            ..key
        }),
    }
}
