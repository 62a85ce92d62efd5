//! BIRD 2.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use ipnet::IpNet;

use super::{PeerConfig, PeerRoute, wait_until_ready};
use crate::{Node, Process, stdout_of};

pub const PROGRAM: &str = "/usr/sbin/bird";
const CLIENT: &str = "/usr/sbin/birdc";

pub fn start(node: &Node, dir: &Path, config: &PeerConfig) -> Result<Vec<Process>> {
    let file = dir.join("bird.conf");
    fs::write(&file, render(config))?;
    let mut bird = node.command(PROGRAM);
    bird.arg("-f").arg("-c").arg(file);
    let mut process = node.spawn(bird.arg("-s").arg(dir.join("socket")))?;
    wait_until_ready(&mut process, || command(dir, "show status"))?;
    Ok(vec![process])
}

fn render(config: &PeerConfig) -> String {
    let PeerConfig {
        preamble,
        rip,
        rip_interface,
        ripng_interface,
        ..
    } = config;
    let names: Vec<_> = config
        .interfaces
        .iter()
        .map(|name| format!("{name:?}"))
        .collect();
    let names = names.join(", ");
    let timers = if config.frequent_updates {
        "update time 1;"
    } else {
        ""
    };
    let bfd = config.bfd.as_deref().unwrap_or_default();
    let common = format!(
        "log stderr all;
        router id 192.0.2.1;
        {preamble}
        protocol device {{}}
        {bfd}"
    );
    if config.interfaces.is_empty() {
        return common;
    }
    let export = if config.announces_nothing {
        "none"
    } else {
        "all"
    };
    format!(
        "{common}
        protocol direct {{ ipv4; ipv6; check link; }}
        protocol kernel {{ learn; merge paths; ipv4 {{ export where source = RTS_RIP; }}; }}
        protocol kernel {{ learn; merge paths; ipv6 {{ export where source = RTS_RIP; }}; }}
        protocol rip rip4 {{
            ipv4 {{ export {export}; }};
            {rip}
            interface {names} {{ {timers} {rip_interface} }};
        }}
        protocol rip ng rip6 {{
            ipv6 {{ export {export}; }};
            interface {names} {{ {timers} {ripng_interface} }};
        }}"
    )
}

pub fn command(dir: &Path, lines: &str) -> Result<String> {
    let run = |line| {
        stdout_of(
            Command::new(CLIENT)
                .arg("-s")
                .arg(dir.join("socket"))
                .arg(line),
        )
    };
    lines.lines().map(run).collect()
}

pub fn routes(dir: &Path) -> Result<BTreeMap<IpNet, PeerRoute>> {
    let listing = command(dir, "show route all where source = RTS_RIP")?;
    let mut routes = BTreeMap::new();
    // A prefix, then its next hops, then its metric, then its tag, each on a line of its own.
    let (mut prefix, mut next_hop, mut metric) = (None, None, 0);
    for line in listing.lines() {
        let mut words = line.split_whitespace();
        match (words.next(), words.next()) {
            (Some("via"), Some(address)) if next_hop.is_none() => next_hop = Some(address.parse()?),
            (Some("RIP.metric:"), Some(value)) => metric = value.parse()?,
            (Some("RIP.tag:"), Some(value)) => {
                if let (Some(prefix), Some(next_hop)) = (prefix.take(), next_hop.take()) {
                    let tag = u16::from_str_radix(value, 16)?;
                    routes.insert(
                        prefix,
                        PeerRoute {
                            metric,
                            tag,
                            next_hop,
                        },
                    );
                }
            }
            (Some(first), _) => prefix = first.parse().ok().or(prefix),
            _ => {}
        }
    }
    Ok(routes)
}
