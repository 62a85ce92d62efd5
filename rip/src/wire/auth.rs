//! RIPv2's authentication entry and trailer (RFC 2453 section 4.1, RFC 2082, RFC 4822).
//!
//! ```text
//! 0      2   4                6        7               8          12     20
//! | ffff | 2 | password                                                  |
//! | ffff | 3 | trailer offset | key id | digest length | sequence | zero |  entries  | ffff | 1 | digest |
//! ```

use hmac::{EagerHash, Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;

use super::{BLOCK, Block, field};
use crate::{Algorithm, Key, Reason};

const FAMILY: [u8; 2] = [0xff, 0xff];
const PASSWORD: [u8; 4] = [0xff, 0xff, 0, 2];
const KEYED: [u8; 4] = [0xff, 0xff, 0, 3];
const TRAILER: [u8; 4] = [0xff, 0xff, 0, 1];
/// Stands in for the digest while an HMAC is computed (RFC 4822 section 2.5).
const APAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

/// What protects a packet against replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySequence {
    pub key_id: u8,
    pub sequence: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Signer<'a> {
    pub keys: &'a [Key],
    pub unix_time: u64,
    pub sequence: u32,
}

impl Signer<'_> {
    /// Completes `packet`, which holds its headers. None when no key may send now.
    pub(super) fn append(self, packet: &mut Vec<u8>, entries: &[u8]) -> Option<()> {
        // Reversed, so that the first listed wins a tie.
        let key = (self.keys.iter().rev())
            .filter(|key| key.send.contains(self.unix_time))
            .max_by_key(|key| key.send.from)?;
        if key.algorithm == Algorithm::Password {
            packet.extend([&PASSWORD[..], &padded::<16>(key), entries].concat());
            return Some(());
        }
        let trailer_offset = (packet.len() + BLOCK + entries.len()) as u16;
        packet.extend(KEYED);
        packet.extend(trailer_offset.to_be_bytes());
        packet.extend([key.id, digest_length(key.algorithm) as u8]);
        packet.extend(self.sequence.to_be_bytes());
        packet.extend([&[0; 8], entries, &TRAILER].concat());
        packet.extend(digest(key, key.hash_long_secret, packet));
        Some(())
    }
}

/// The bytes that the key adds to a packet.
pub fn overhead(key: &Key) -> usize {
    match key.algorithm {
        Algorithm::Password => BLOCK,
        keyed => BLOCK + TRAILER.len() + digest_length(keyed),
    }
}

/// Checks `packet`, of which `body` is all after the headers, and returns its route entries.
pub fn verify<'a>(
    packet: &[u8],
    body: &'a [u8],
    keys: &[Key],
    unix_time: u64,
) -> Result<(&'a [u8], Option<KeySequence>), Reason> {
    let first = body.split_first_chunk::<BLOCK>();
    let first = first.filter(|(block, _)| block.starts_with(&FAMILY));
    let (block, rest) = match (first, keys) {
        (None, []) => return Ok((body, None)),
        (None, _) => return Err(Reason::Unauthenticated),
        (Some(_), []) => return Err(Reason::UnexpectedAuthentication),
        (Some(parts), _) => parts,
    };
    let valid = keys.iter().filter(|key| key.accept.contains(unix_time));
    let is_password = |key: &&Key| key.algorithm == Algorithm::Password;
    match field::<0, 4>(block) {
        PASSWORD => {
            let matches = |key| bool::from(padded::<16>(key).ct_eq(&block[4..]));
            match valid.filter(is_password).map(matches).max() {
                Some(true) => Ok((rest, None)),
                Some(false) => Err(Reason::WrongSecret),
                None => Err(Reason::UnknownKey),
            }
        }
        KEYED => {
            let mut keyed = valid.filter(|key| !is_password(key));
            let key = keyed.find(|key| key.id == block[6]);
            let key = key.ok_or(Reason::UnknownKey)?;
            let key_sequence = KeySequence {
                key_id: key.id,
                sequence: u32::from_be_bytes(field::<8, 4>(block)),
            };
            Ok((verify_digest(key, packet, block, rest)?, Some(key_sequence)))
        }
        _ => Err(Reason::BadAuthentication),
    }
}

fn verify_digest<'a>(
    key: &Key,
    packet: &[u8],
    block: &Block,
    rest: &'a [u8],
) -> Result<&'a [u8], Reason> {
    let length = digest_length(key.algorithm);
    let trailer_length = TRAILER.len() + length;
    let entries_length = rest.len().checked_sub(trailer_length);
    let (entries, trailer) = rest.split_at(entries_length.ok_or(Reason::BadAuthentication)?);

    let stated_offset = usize::from(u16::from_be_bytes(field::<4, 2>(block)));
    let stated_length = usize::from(block[7]);
    // RFC 2082 leaves open whether the length counts the trailer's first four bytes.
    let length_fits = stated_length == length
        || (matches!(key.algorithm, Algorithm::Md5 | Algorithm::Sha1)
            && stated_length == trailer_length);
    if !length_fits || stated_offset + trailer_length != packet.len() || trailer[..4] != TRAILER {
        return Err(Reason::BadAuthentication);
    }
    let (signed, received) = packet.split_at(packet.len() - length);
    let fits = |hashed| bool::from(digest(key, hashed, signed).ct_eq(received));
    if fits(false) || (is_long(key) && fits(true)) {
        Ok(entries)
    } else {
        Err(Reason::WrongSecret)
    }
}

fn digest_length(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::Password | Algorithm::Md5 => 16,
        Algorithm::HmacSha1 | Algorithm::Sha1 => 20,
        Algorithm::HmacSha256 => 32,
        Algorithm::HmacSha384 => 48,
        Algorithm::HmacSha512 => 64,
    }
}

fn is_long(key: &Key) -> bool {
    key.secret.0.len() > digest_length(key.algorithm)
}

/// `hashed`: whether a long secret is replaced by its hash.
fn digest(key: &Key, hashed: bool, signed: &[u8]) -> Vec<u8> {
    match key.algorithm {
        Algorithm::Password | Algorithm::Md5 => {
            let hash = Md5::new_with_prefix(signed).chain_update(padded::<16>(key));
            hash.finalize().to_vec()
        }
        Algorithm::Sha1 => {
            let hash = Sha1::new_with_prefix(signed).chain_update(padded::<20>(key));
            hash.finalize().to_vec()
        }
        Algorithm::HmacSha1 => hmac::<Sha1>(key, hashed, signed),
        Algorithm::HmacSha256 => hmac::<Sha256>(key, hashed, signed),
        Algorithm::HmacSha384 => hmac::<Sha384>(key, hashed, signed),
        Algorithm::HmacSha512 => hmac::<Sha512>(key, hashed, signed),
    }
}

fn hmac<H: EagerHash + Digest>(key: &Key, hashed: bool, signed: &[u8]) -> Vec<u8> {
    let hash = (hashed && is_long(key)).then(|| H::digest(&key.secret.0));
    let secret = hash.as_ref().map_or(&key.secret.0[..], |hash| &hash[..]);
    let mut mac = Hmac::<H>::new_from_slice(secret).expect("HMAC takes any key length");
    mac.update(signed);
    mac.update(&APAD.repeat(digest_length(key.algorithm) / APAD.len()));
    mac.finalize().into_bytes().to_vec()
}

fn padded<const N: usize>(key: &Key) -> [u8; N] {
    std::array::from_fn(|index| key.secret.0.get(index).copied().unwrap_or(0))
}
