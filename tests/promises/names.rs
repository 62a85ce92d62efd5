//! The flags, JSON fields, metrics and pins of each release are still offered.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use lab::{Family, Result, Ripwire, Stream, stdout_of};
use serde_json::Value;

use super::{recording, releases};
use crate::commands::json::{BY_REASON, REPORTS, with_everything};
use crate::commands::monitoring::{scrape, wait_for_every_metric};
use crate::support::{Chain, RIPWIRE, require};

type Names = BTreeSet<String>;

fn assert_all_offered(list: &str, offered: &Names) -> Result<()> {
    if let Some(folder) = recording() {
        let lines = offered.iter().map(|name| format!("{name}\n"));
        fs::write(folder.join(list), String::from_iter(lines))?;
    }
    // A field that happens to be null today has lost neither its name nor its type.
    let is_null = |name: &str| {
        let field = name.rsplit_once(": ").map(|it| it.0);
        field.is_some_and(|field| offered.contains(&format!("{field}: null")))
    };
    for release in releases()? {
        let promised = fs::read_to_string(release.join(list))?;
        let lost = (promised.lines())
            .filter(|name| !offered.contains(*name) && !is_null(name) && !name.ends_with(": null"));
        assert!(promised.lines().count() > 10, "{release:?}: {list}");
        assert_eq!(Vec::from_iter(lost), [""; 0], "{release:?}: {list}");
    }
    Ok(())
}

/// Reads the help of a command, and of those below it.
fn add_flags(command: &str, names: &mut Names) -> Result<()> {
    let words = command.split(' ').skip(1);
    let help = stdout_of(Command::new(RIPWIRE).args(words).arg("-h"))?;
    let (mut section, mut position) = ("", 0);
    for line in help.lines() {
        let Some(entry) = line.strip_prefix("  ").map(str::trim_start) else {
            section = line;
            continue;
        };
        let term = entry.split("  ").next().unwrap_or_default();
        let spellings = match section {
            "Commands:" if term != "help" => {
                add_flags(&format!("{command} {term}"), names)?;
                vec![term.to_owned()]
            }
            "Arguments:" => {
                position += 1;
                let optional = if term.starts_with('[') { "?" } else { "" };
                let repeated = if term.ends_with("...") { "..." } else { "" };
                vec![format!("ARGUMENT{position}{optional}{repeated}")]
            }
            "Options:" => {
                let value = if term.contains('<') { " VALUE" } else { "" };
                let flags = term.split([',', ' ']).filter(|it| it.starts_with('-'));
                flags.map(|flag| format!("{flag}{value}")).collect()
            }
            _ => continue,
        };
        let choices =
            (entry.split_once("[possible values: ")).and_then(|(_, rest)| rest.split(']').next());
        for spelling in spellings {
            let choices = choices.into_iter().flat_map(|list| list.split(", "));
            names.extend(choices.map(|choice| format!("{command} {spelling} = {choice}")));
            names.insert(format!("{command} {spelling}"));
        }
    }
    Ok(())
}

#[test]
fn every_command_and_flag_is_still_offered() -> Result<()> {
    let mut names = Names::new();
    add_flags("ripwire", &mut names)?;
    // The help lists no alias.
    stdout_of(Command::new(RIPWIRE).args(["show", "neighbours", "-h"]))?;
    assert_all_offered("flags.txt", &names)
}

/// Each field by its whole path, once alone and once with its type.
fn add_fields(path: &str, value: &Value, names: &mut Names) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            (items.iter()).for_each(|item| add_fields(&format!("{path}[]"), item, names));
            "array"
        }
        Value::Object(fields) => {
            // Only the packets' counters list every reason, whether it has occurred or not.
            let name = path.rsplit('.').next().unwrap_or_default();
            if matches!(name, "program" | "workers") || !BY_REASON.contains(&name) {
                for (name, value) in fields {
                    add_fields(&format!("{path}.{name}"), value, names);
                }
            }
            "object"
        }
    };
    names.extend([path.trim_end().to_owned(), format!("{path}: {kind}")]);
}

fn add_report(ripwire: &Ripwire, command: &str, names: &mut Names) -> Result<()> {
    let output = ripwire.command(command).arg("--json").output()?;
    let report = serde_json::from_slice(&output.stdout)?;
    add_fields(&format!("{command} "), &report, names);
    Ok(())
}

/// Each metric with its type, and with the names of its labels.
fn metrics(page: &str) -> Names {
    let mut names = Names::new();
    for line in page.lines() {
        if let Some(typed) = line.strip_prefix("# TYPE ") {
            names.insert(typed.to_owned());
        } else if let Some((metric, labels)) = line.split_once('{') {
            let labels = labels.split(',').filter_map(|it| it.split_once('='));
            names.extend(labels.map(|(label, _)| format!("{metric}{{{label}}}")));
        }
    }
    names
}

#[test]
fn every_json_field_metric_and_pin_is_still_offered() -> Result<()> {
    require!("nft");
    let net = Chain::new()?;
    let [mut ripwire, _peer] = with_everything(&net)?;

    let pins = fs::read_dir(ripwire.pin_dir())?.flatten();
    let mut pins = Names::from_iter(pins.map(|it| it.file_name().display().to_string()));
    let link = format!("links/{}", net.router.port("west")?.index());
    pins.extend((ripwire.pin_dir().join(link).exists()).then(|| "links/IFINDEX".to_owned()));
    assert_all_offered("pins.txt", &pins)?;

    wait_for_every_metric(&net)?;
    assert_all_offered("metrics.txt", &metrics(&scrape(&net.router, "127.0.0.1")?))?;

    let mut fields = Names::new();
    let stream = Stream::start(&net.alice, &net.bob, Chain::bob(Family::V4))?;
    let text = fs::read_to_string(ripwire.config_file())?;
    fs::write(ripwire.config_file(), text + "cost = 2\n")?;
    for command in REPORTS.into_iter().chain(["undrain", "restart"]) {
        add_report(&ripwire, command, &mut fields)?;
    }
    drop(stream);
    ripwire.stop()?;
    add_report(&ripwire, "detach", &mut fields)?;
    assert_all_offered("json.txt", &fields)
}
