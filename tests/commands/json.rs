//! The JSON of each command has just the fields that docs/json.md promises.

use std::collections::BTreeSet;

use lab::{Family, Result, Ripwire, Stream, wait_until};
use serde_json::Value;

use crate::support::{Chain, config, project_file, require, start};

/// Objects whose keys are the names of reasons.
pub const BY_REASON: [&str; 5] = [
    "program",
    "workers",
    "reasons",
    "ignored_packets",
    "ignored_entries",
];

/// A command for each kind of report, in an order in which all succeed.
pub const REPORTS: [&str; 20] = [
    "show status",
    "show routes",
    "show neighbors",
    "show interfaces",
    "show counters",
    "show announced",
    "route get 10.0.3.2",
    "query 10.0.2.2",
    "trace -n 1",
    "top -n 1 --interval 10ms",
    "check",
    "doctor",
    "reload --confirm-within 1h",
    "confirm",
    "log-level",
    "clear counters",
    "clear routes 10.99.0.0/16",
    "clear neighbors -i west",
    "drain",
    "fastpath off west",
];

fn add_fields(value: &Value, fields: &mut BTreeSet<String>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| add_fields(item, fields)),
        Value::Object(object) => {
            fields.extend(object.keys().cloned());
            let nested = object
                .iter()
                .filter(|(name, value)| !(BY_REASON.contains(&name.as_str()) && value.is_object()));
            nested.for_each(|(_, value)| add_fields(value, fields));
        }
        _ => {}
    }
}

/// The names in the first column of the table under the command's heading.
fn promised(page: &str, command: &str) -> BTreeSet<String> {
    let mut sections = page.split("\n## ");
    let section = sections.find(|it| {
        it.strip_prefix('`')
            .and_then(|it| it.split_once('`'))
            .is_some_and(|it| command.starts_with(it.0))
    });
    let cells = section
        .unwrap_or_default()
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    let names = cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .flat_map(|path| path.split('.'));
    names
        .filter(|name| !name.is_empty())
        .map(|name| name.trim_end_matches("[]").to_owned())
        .collect()
}

pub fn assert_documented(command: &str, report: &Value) -> Result<()> {
    let page = std::fs::read_to_string(project_file("docs/json.md"))?;
    let mut fields = BTreeSet::new();
    add_fields(report, &mut fields);
    assert_eq!(fields, promised(&page, command), "{command}");
    Ok(())
}

/// Two routers between which every optional part of a report is filled in.
pub fn with_everything(net: &Chain) -> Result<[Ripwire; 2]> {
    let keys = "bfd = true\nbfd_interval = '1s'\ndemand_circuit = true\n";
    net.router.sysctl("ipv4/conf/east/forwarding", "0")?;
    let rules =
        "table ip t { chain c { type filter hook forward priority 0; tcp dport 23 log; }; }";
    lab::stdout_of(net.router.command("nft").arg(rules))?;
    let accelerating = config("afxdp", &["west", "east"])
        .replace("[dataplane]", "[dataplane]\naccelerate_firewall = true")
        .replace("[rip]", "[sflow]\ncollectors = ['127.0.0.1']\n[rip]");
    let routers = [
        start(&net.router, &(accelerating + keys))?,
        start(&net.peer, &(config("xdp", &["east", "west"]) + keys))?,
    ];
    net.wait_for_fast_path()?;
    wait_until("BFD is up", || {
        Ok(routers[0].json("show neighbors")?[0]["bfd"]["state"] == "up")
    })?;
    Ok(routers)
}

#[test]
fn every_field_is_documented_and_every_documented_field_is_there() -> Result<()> {
    require!("nft");
    let net = Chain::new()?;
    let [ripwire, _peer] = with_everything(&net)?;
    let _stream = Stream::start(&net.alice, &net.bob, Chain::bob(Family::V4))?;
    let text = std::fs::read_to_string(ripwire.config_file())?;
    std::fs::write(ripwire.config_file(), text + "cost = 2\n")?;

    for command in REPORTS {
        let output = ripwire.command(command).arg("--json").output()?;
        assert_documented(command, &serde_json::from_slice(&output.stdout)?)?;
    }
    Ok(())
}
