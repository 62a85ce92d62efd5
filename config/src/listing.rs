//! A valid configuration as `show config` prints it. It is written anew from the parsed file, since
//! a comment may hold an old secret.

use std::fmt::Write as _;

use control::configuration::{Listing, Source};
use serde_json::Value;
use toml::de::{DeTable, DeValue};

const HIDDEN: &str = "(hidden)";

pub fn listing(source: &Source) -> Listing {
    let (document, _) = DeTable::parse_recoverable(&source.text);
    let mut text = String::new();
    write_table(&mut text, "", document.get_ref());
    Listing {
        text: text.trim_start().to_owned(),
        json: object(document.get_ref()),
    }
}

/// Goes by the start of the name, so that a new way to give a secret is hidden too.
fn is_secret(key: &str) -> bool {
    key.starts_with("secret") && key != "secret_file"
}

/// In the order in which they were written.
fn entries<'a>(table: &'a DeTable<'a>) -> Vec<(&'a str, &'a DeValue<'a>)> {
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| key.span().start);
    (entries.into_iter())
        .map(|(key, value)| (key.get_ref().as_ref(), value.get_ref()))
        .collect()
}

/// The tables that a value is written as, each under a heading. Lists of rules stay on one line.
fn sections<'a>(path: &str, value: &'a DeValue<'a>) -> Vec<&'a DeTable<'a>> {
    let holds_a_secret =
        |table: &&DeTable| table.keys().any(|it| it.get_ref().starts_with("secret"));
    match value {
        DeValue::Table(table) => vec![table],
        DeValue::Array(items) => {
            let tables = items.iter().map(|it| it.get_ref().as_table());
            let tables: Vec<_> = tables.collect::<Option<_>>().unwrap_or_default();
            match path.is_empty() || tables.iter().any(holds_a_secret) {
                true => tables,
                false => Vec::new(),
            }
        }
        _ => Vec::new(),
    }
}

fn write_table(text: &mut String, path: &str, table: &DeTable) {
    let entries = entries(table);
    for &(key, value) in &entries {
        // As a comment, so that a copy of the listing fails `check` rather than runs on a known key.
        if is_secret(key) {
            let _ = writeln!(text, "# {key} is hidden");
        } else if sections(path, value).is_empty() {
            let _ = writeln!(text, "{key} = {}", inline(value));
        }
    }
    for &(key, value) in &entries {
        for section in sections(path, value) {
            let _ = match value {
                DeValue::Array(_) => writeln!(text, "\n[[{path}{key}]]"),
                _ => writeln!(text, "\n[{path}{key}]"),
            };
            write_table(text, &format!("{path}{key}."), section);
        }
    }
}

fn inline(value: &DeValue) -> String {
    match value {
        // JSON's escapes are TOML's too.
        DeValue::String(text) => Value::from(&**text).to_string().replace('\x7f', "\\u007f"),
        DeValue::Array(items) => {
            let items = Vec::from_iter(items.iter().map(|it| inline(it.get_ref())));
            format!("[{}]", items.join(", "))
        }
        DeValue::Table(table) => {
            let shown = entries(table).into_iter().filter(|it| !is_secret(it.0));
            let pairs = Vec::from_iter(shown.map(|(key, it)| format!("{key} = {}", inline(it))));
            format!("{{ {} }}", pairs.join(", "))
        }
        _ => super::difference::render(value),
    }
}

fn object(table: &DeTable) -> Value {
    let pairs = entries(table).into_iter().map(|(key, value)| {
        let shown = if is_secret(key) {
            HIDDEN.into()
        } else {
            json(value)
        };
        (key.to_owned(), shown)
    });
    Value::Object(pairs.collect())
}

fn json(value: &DeValue) -> Value {
    match value {
        DeValue::String(text) => (**text).into(),
        DeValue::Integer(it) => i64::from_str_radix(it.as_str(), it.radix()).ok().into(),
        DeValue::Float(it) => it.as_str().parse::<f64>().ok().into(),
        DeValue::Boolean(truth) => (*truth).into(),
        DeValue::Datetime(moment) => moment.to_string().into(),
        DeValue::Array(items) => items.iter().map(|it| json(it.get_ref())).collect(),
        DeValue::Table(table) => object(table),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{difference, interpret};

    fn source(text: &str) -> Source {
        Source {
            path: "/etc/ripwire/ripwire.toml".into(),
            text: text.into(),
            ..Source::default()
        }
    }

    #[test]
    fn a_listing_says_all_that_the_file_does_but_its_secrets() {
        let file = source(
            r#"
            rip.redistribute = ["connected", { source = "static", tag = 0x10 }]
            [[interface]] # The secret was hunter1.
            name = "eth0"
            description = "a \"b\" \\ é"
            import = { deny = ["10.66.0.0/16", { tag = 666 }] }
            keys = [{ id = 1, algorithm = "md5", secret = "hunter2", send_from = 2020-01-01T00:00:00Z }]
            [[interface]]
            name = "eth1"
            [[interface.keys]]
            id = 2
            algorithm = "hmac-sha256"
            secret_hex = "abcdef"
            "#,
        );
        assert_eq!(interpret(&file).err(), None);
        let Listing { text, json } = listing(&file);
        let all = format!("{text}{json}");
        assert!(!all.contains("hunter") && !all.contains("abcdef"), "{all}");
        assert_eq!(json["interface"][1]["keys"][0]["secret_hex"], HIDDEN);
        assert_eq!(json["rip"]["redistribute"][1]["tag"], 16);

        assert!(interpret(&source(&text)).is_err());
        let restored = (text.replace("# secret is hidden", "secret = 'hunter2'"))
            .replace("# secret_hex is hidden", "secret_hex = 'abcdef'");
        assert_eq!(interpret(&source(&restored)).err(), None);
        assert_eq!(difference(&file, &source(&restored)), []);
    }
}
