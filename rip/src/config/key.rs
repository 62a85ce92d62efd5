//! Keys for RIPv2 authentication.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::ConfigError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: u8,
    pub algorithm: Algorithm,
    pub secret: Secret,
    /// Sign with the hash of an HMAC secret that is longer than its digest, as RFC 4822 section 2.5
    /// says, rather than with plain HMAC, as BIRD does. Both are accepted either way.
    pub hash_long_secret: bool,
    /// If several keys are valid for sending, the one whose lifetime began last is used, and of those the first.
    pub send: Lifetime,
    pub accept: Lifetime,
}

impl Key {
    /// A key that is always valid.
    pub fn new(id: u8, algorithm: Algorithm, secret: Secret) -> Self {
        Self {
            id,
            algorithm,
            secret,
            hash_long_secret: false,
            send: Lifetime::default(),
            accept: Lifetime::default(),
        }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        let longest = match self.algorithm {
            Algorithm::Password | Algorithm::Md5 => 16,
            Algorithm::Sha1 => 20,
            _ => usize::MAX,
        };
        if self.secret.0.is_empty() {
            Err(ConfigError::EmptySecret(self.id))
        } else if self.secret.0.len() > longest {
            Err(ConfigError::LongSecret(self.id, longest))
        } else if self.send.is_empty() || self.accept.is_empty() {
            Err(ConfigError::Lifetime(self.id))
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    Password,
    Md5,
    HmacSha1,
    HmacSha256,
    HmacSha384,
    HmacSha512,
    /// BIRD's own: keyed like MD5.
    Sha1,
}

/// A span of wall-clock time in Unix seconds, without its end. The default is all time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub from: Option<u64>,
    pub until: Option<u64>,
}

impl Lifetime {
    pub fn contains(self, unix_time: u64) -> bool {
        self.from.is_none_or(|from| from <= unix_time)
            && self.until.is_none_or(|until| unix_time < until)
    }

    pub fn is_empty(self) -> bool {
        !self.contains(self.from.unwrap_or(0))
    }
}

/// Bytes that can be neither printed nor serialized.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub(crate) Box<[u8]>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into().into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
