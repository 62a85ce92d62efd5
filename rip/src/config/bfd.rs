//! How BFD watches an interface's neighbours. The router only hands this on.

use std::num::NonZeroU8;
use std::time::Duration;

pub use ::bfd::Algorithm as BfdAlgorithm;

use super::{Lifetime, Secret};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BfdConfig {
    pub transmit_interval: Duration,
    pub receive_interval: Duration,
    pub multiplier: NonZeroU8,
    /// Send only to a neighbour that is heard.
    pub passive: bool,
    pub keys: Vec<BfdKey>,
}

impl Default for BfdConfig {
    fn default() -> Self {
        Self {
            transmit_interval: Duration::from_millis(50),
            receive_interval: Duration::from_millis(50),
            multiplier: const { NonZeroU8::new(3).unwrap() },
            passive: false,
            keys: Vec::new(),
        }
    }
}

impl BfdConfig {
    /// The keys that are valid at that time. `None` without authentication.
    pub fn keys_at(&self, unix_time: u64) -> Option<::bfd::Keys> {
        let sending = self.keys.iter().filter(|it| it.send.contains(unix_time));
        let accepted = self.keys.iter().filter(|it| it.accept.contains(unix_time));
        (!self.keys.is_empty()).then(|| ::bfd::Keys {
            // Reversed, so that the first listed wins a tie.
            send: (sending.rev().max_by_key(|it| it.send.from)).map(|it| it.key.clone()),
            accept: accepted.map(|it| it.key.clone()).collect(),
        })
    }
}

/// Its lifetimes count as those of RIP's keys do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BfdKey {
    pub key: ::bfd::Key,
    pub send: Lifetime,
    pub accept: Lifetime,
}

impl BfdKey {
    /// A key that is always valid.
    pub fn new(
        id: u8,
        algorithm: BfdAlgorithm,
        secret: &Secret,
    ) -> Result<Self, ::bfd::SecretLength> {
        Ok(Self {
            key: ::bfd::Key::new(id, algorithm, &secret.0)?,
            send: Lifetime::default(),
            accept: Lifetime::default(),
        })
    }
}
