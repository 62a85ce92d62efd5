//! Keys for authentication.

use std::fmt;

/// The authentication types of RFC 5880 section 4.1, with their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Password = 1,
    Md5 = 2,
    MeticulousMd5 = 3,
    Sha1 = 4,
    MeticulousSha1 = 5,
}

impl Algorithm {
    /// Where there is a digest, this is its length too.
    pub fn longest_secret(self) -> usize {
        match self {
            Self::Password | Self::Md5 | Self::MeticulousMd5 => 16,
            Self::Sha1 | Self::MeticulousSha1 => 20,
        }
    }

    /// Whether each packet has a sequence number of its own.
    pub fn is_meticulous(self) -> bool {
        matches!(self, Self::MeticulousMd5 | Self::MeticulousSha1)
    }
}

/// Its secret can be neither printed nor serialized.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub(crate) id: u8,
    pub(crate) algorithm: Algorithm,
    pub(crate) secret: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("BFD takes a secret of 1 to {0} bytes with this algorithm")]
pub struct SecretLength(usize);

impl Key {
    pub fn new(id: u8, algorithm: Algorithm, secret: &[u8]) -> Result<Self, SecretLength> {
        if !(1..=algorithm.longest_secret()).contains(&secret.len()) {
            return Err(SecretLength(algorithm.longest_secret()));
        }
        Ok(Self {
            id,
            algorithm,
            secret: secret.into(),
        })
    }

    pub fn id(&self) -> u8 {
        self.id
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({}, {:?}, ..)", self.id, self.algorithm)
    }
}

/// The keys that are valid now on a link that has authentication.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    /// Without one, nothing is sent.
    pub send: Option<Key>,
    pub accept: Vec<Key>,
}
