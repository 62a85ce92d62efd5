//! What the keys of RIP and of BFD have in common.

use rip::{Lifetime, Secret};

use super::reader::{Table, Value};
use super::{Surroundings, encoding};

/// For sending, and for accepting.
pub fn lifetimes(table: &mut Table) -> (Lifetime, Lifetime) {
    let mut lifetime = |names: [&'static str; 2]| {
        let [from, until] = names.map(|key| table.get(key)?.moment());
        Lifetime { from, until }
    };
    (
        lifetime(["send_from", "send_until"]),
        lifetime(["accept_from", "accept_until"]),
    )
}

pub fn secret(table: &mut Table, surroundings: &Surroundings) -> Option<Secret> {
    let hex = table.get("secret_hex");
    match (table.get("secret"), table.get("secret_file")) {
        (None, None) if let Some(hex) = &hex => secret_in_hex(hex),
        _ if let Some(hex) = &hex => hex.refuse("give the secret in one way only"),
        (Some(_), Some(file)) => file.refuse("give `secret` or `secret_file`, not both"),
        (None, Some(file)) => secret_from(&file, surroundings),
        (_, None) => (table.require("secret"))
            .and_then(|value| value.string("text in quotes").map(Secret::new)),
    }
}

/// Two digits for each byte, with or without colons between the bytes.
fn secret_in_hex(value: &Value) -> Option<Secret> {
    const WANTED: &str = "pairs of hexadecimal digits, in quotes";
    let byte = |pair: &[u8]| {
        let digit = |at: usize| char::from(*pair.get(at)?).to_digit(16);
        Some((digit(0)? * 16 + digit(1)?) as u8)
    };
    let groups = value.string(WANTED)?.trim().split(':');
    let bytes: Option<Vec<u8>> = groups
        .flat_map(|it| it.as_bytes().chunks(2))
        .map(byte)
        .collect();
    bytes.map(Secret::new).or_else(|| value.expected(WANTED))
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
