//! What changes between two valid configurations, key by key, in the file's own words.

use std::collections::{BTreeMap, BTreeSet};

use control::api::report::Change;
use control::configuration::Source;
use toml::de::{DeArray, DeTable, DeValue};

/// A value as it is shown, and what it hides.
#[derive(PartialEq)]
struct Entry {
    shown: String,
    secret: Vec<u8>,
}

type Outline = BTreeMap<String, Entry>;

pub fn difference(old: &Source, new: &Source) -> Vec<Change> {
    let (old, new) = (outline(old), outline(new));
    let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    let shown = |outline: &Outline, key| outline.get(key).map(|entry| entry.shown.clone());
    keys.into_iter()
        .filter(|&key| old.get(key) != new.get(key))
        .map(|key| Change {
            key: key.clone(),
            old: shown(&old, key),
            new: shown(&new, key),
        })
        .collect()
}

fn outline(source: &Source) -> Outline {
    let mut outline = Outline::new();
    add_table(
        &mut outline,
        source,
        "",
        DeTable::parse_recoverable(&source.text).0.get_ref(),
    );
    outline
}

fn add_table(outline: &mut Outline, source: &Source, path: &str, table: &DeTable) {
    for (key, value) in table {
        let (key, value) = (key.get_ref().as_ref(), value.get_ref());
        let text = value.as_str().unwrap_or_default();
        let (shown, secret) = match (key, value) {
            (_, DeValue::Table(inner)) => {
                add_table(outline, source, &format!("{path}{key}."), inner);
                continue;
            }
            ("interface" | "keys" | "bfd_keys" | "vrf", DeValue::Array(items)) => {
                add_order_of_patterns(outline, items);
                for item in items.iter().filter_map(|item| item.get_ref().as_table()) {
                    let name = item
                        .get("name")
                        .or(item.get("id"))
                        .map(|name| render(name.get_ref()));
                    let name = name.as_deref().unwrap_or("0").trim_matches('"');
                    add_table(outline, source, &format!("{path}{key}[{name}]."), item);
                }
                continue;
            }
            ("secret" | "secret_hex", _) => ("(hidden)".into(), text.into()),
            ("secret_file", _) => {
                let contents = source.files.get(&super::beside(&source.path, text));
                (
                    format!("(hidden, in {text:?})"),
                    contents.cloned().unwrap_or_default(),
                )
            }
            _ => (render(value), Vec::new()),
        };
        outline.insert(format!("{path}{key}"), Entry { shown, secret });
    }
}

/// The first that matches wins, so to move one is a change.
fn add_order_of_patterns(outline: &mut Outline, tables: &DeArray) {
    let names = (tables.iter()).filter_map(|it| it.get_ref().get("name")?.get_ref().as_str());
    let patterns = Vec::from_iter(names.filter(|name| linux::names::is_pattern(name)));
    if patterns.len() > 1 {
        let (shown, secret) = (patterns.join(", "), Vec::new());
        outline.insert("order of patterns".into(), Entry { shown, secret });
    }
}

/// A value on one line, without the comments and spacing that it was written with.
pub fn render(value: &DeValue) -> String {
    match value {
        DeValue::String(text) => format!("{text:?}"),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(moment) => moment.to_string(),
        DeValue::Array(items) => {
            let items: Vec<_> = items.iter().map(|item| render(item.get_ref())).collect();
            format!("[{}]", items.join(", "))
        }
        DeValue::Table(table) => {
            let entries: Vec<_> = (table.iter())
                .map(|(key, value)| format!("{} = {}", key.get_ref(), render(value.get_ref())))
                .collect();
            format!("{{ {} }}", entries.join(", "))
        }
    }
}
