//! The authentication section (RFC 5880 sections 4.2 to 4.4, and 6.7).
//!
//! ```text
//! 0      1        2        3   4          8
//! | type | length | key id | password ...
//! | type | length | key id | 0 | sequence | digest ...
//! ```

use md5::{Digest, Md5};
use sha1::Sha1;
use subtle::ConstantTimeEq;

use crate::packet::{AUTHENTICATED, FLAGS, LENGTH};
use crate::{Algorithm, Key, Keys, Packet, Reason};

const BEFORE_PASSWORD: usize = 3;
const BEFORE_DIGEST: usize = 8;

/// What protects a packet against replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub sequence: u32,
    pub meticulous: bool,
}

impl Key {
    /// The packet with its authentication section. A password has no use for `sequence`.
    pub fn sign(&self, packet: Packet, sequence: u32) -> Vec<u8> {
        let mut bytes = packet.to_bytes().to_vec();
        let length = self.section_length() as u8;
        bytes[FLAGS] |= AUTHENTICATED;
        bytes[LENGTH] += length;
        bytes.extend([self.algorithm as u8, length, self.id]);
        if self.algorithm != Algorithm::Password {
            bytes.push(0);
            bytes.extend(sequence.to_be_bytes());
        }
        bytes.extend(self.proof(&bytes));
        bytes
    }

    fn section_length(&self) -> usize {
        match self.algorithm {
            Algorithm::Password => BEFORE_PASSWORD + self.secret.len(),
            keyed => BEFORE_DIGEST + keyed.longest_secret(),
        }
    }

    /// What ends a packet that begins so: the password, or the digest of the packet with the
    /// padded secret in the digest's place.
    fn proof(&self, beginning: &[u8]) -> Vec<u8> {
        let mut whole = [beginning, &self.secret].concat();
        whole.resize(beginning.len() + self.algorithm.longest_secret(), 0);
        match self.algorithm {
            Algorithm::Password => self.secret.to_vec(),
            Algorithm::Md5 | Algorithm::MeticulousMd5 => Md5::digest(whole).to_vec(),
            Algorithm::Sha1 | Algorithm::MeticulousSha1 => Sha1::digest(whole).to_vec(),
        }
    }
}

/// Checks a packet against its link's keys, if that has any.
pub fn verify(datagram: &[u8], keys: Option<&Keys>) -> Result<Option<Stamp>, Reason> {
    let packet = datagram
        .get(LENGTH)
        .and_then(|&it| datagram.get(..it.into()));
    let parts = packet.and_then(|it| Some((it, it.split_first_chunk::<{ Packet::SIZE }>()?)));
    let (packet, (header, section)) = parts.ok_or(Reason::BadLength)?;
    let keys = match (header[FLAGS] & AUTHENTICATED != 0, keys) {
        (false, None) => return Ok(None),
        (false, Some(_)) => return Err(Reason::MissingAuthentication),
        (true, None) => return Err(Reason::UnexpectedAuthentication),
        (true, Some(keys)) => keys,
    };
    let &[kind, length, id, ..] = section else {
        return Err(Reason::BadLength);
    };
    if usize::from(length) != section.len() {
        return Err(Reason::BadLength);
    }
    let mut accepted = keys.accept.iter();
    let key = accepted.find(|it| (it.id, it.algorithm as u8) == (id, kind));
    let key = key.ok_or(Reason::UnknownKey)?;
    let (before_proof, stamp) = match (key.algorithm, section) {
        (Algorithm::Password, _) => (BEFORE_PASSWORD, None),
        (keyed, &[_, _, _, _, a, b, c, d, ..]) if section.len() == key.section_length() => {
            let stamp = Stamp {
                sequence: u32::from_be_bytes([a, b, c, d]),
                meticulous: keyed.is_meticulous(),
            };
            (BEFORE_DIGEST, Some(stamp))
        }
        _ => return Err(Reason::BadLength),
    };
    let (beginning, proof) = packet.split_at(Packet::SIZE + before_proof);
    match key.proof(beginning).ct_eq(proof).into() {
        true => Ok(stamp),
        false => Err(Reason::WrongSecret),
    }
}
