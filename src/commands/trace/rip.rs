//! `ripwire trace rip`: RIP's packets, decoded.

use std::io::{self, IsTerminal};
use std::net::IpAddr;

use anyhow::Result;
use control::api::Client;
use control::run_dir::RunDir;
use ipnet::IpNet;
use rip::{Direction, Dissected, TracedEntry, TracedPacket};
use serde::Serialize;

use crate::arguments::{self, Place};
use crate::exit::Failure;
use crate::output::{self, FAINT, Output, WARNING, printable};

#[derive(clap::Args)]
pub struct Options {
    /// Only the entries for this prefix and those inside it
    #[arg(value_parser = arguments::prefix)]
    prefix: Option<IpNet>,
    /// Only packets from this router, or addressed to it alone
    #[arg(long, alias = "neighbour", value_name = "ADDRESS")]
    neighbor: Option<IpAddr>,
    #[command(flatten)]
    place: Place,
    /// End after this many packets
    #[arg(short = 'n', long, value_name = "N", value_parser = arguments::count)]
    count: Option<u64>,
}

#[derive(Serialize)]
struct Story {
    time: String,
    /// Packets before this one that were not read in time.
    missed: u64,
    #[serde(flatten)]
    packet: TracedPacket,
}

pub fn run(options: &Options, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    let selection = options.place.select(options.prefix, options.neighbor)?;
    let mut trace = Client::new(run_dir).trace_rip(selection)?;
    if io::stderr().is_terminal() {
        output::aside(format_args!("{FAINT}tracing; Ctrl-C ends it{FAINT:#}"));
    }
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        let traced = (trace.next_packet())
            .map_err(|_| Failure::NotRunning("the control process has ended the trace".into()))?;
        let story = Story {
            time: humantime::format_rfc3339_micros(traced.time).to_string(),
            missed: traced.missed,
            packet: traced.packet,
        };
        if out.wants_json {
            out.compact(&story);
            out.line("");
        } else {
            print(&story, out);
        }
        if !out.flush() {
            break;
        }
    }
    Ok(())
}

fn print(story: &Story, out: &mut Output) {
    let Story { missed, packet, .. } = story;
    if *missed > 0 {
        out.line(format_args!(
            "{WARNING}{missed} packets are missing here: they came faster than they were read{WARNING:#}"
        ));
    }
    let clock = story.time.get(11..23).unwrap_or(&story.time);
    let direction = match packet.direction {
        Direction::In => "in ",
        Direction::Out => "out",
    };
    let [source, destination] = packet.ends();
    out.line(format_args!(
        "{FAINT}{clock}{FAINT:#} {} {direction} {source} > {destination} {}{}",
        printable(&packet.interface),
        summary(&packet.contents),
        ignored(packet.ignored),
    ));
    for entry in &packet.contents.entries {
        out.line(format_args!(
            "    {}{}",
            route(entry),
            ignored(entry.ignored)
        ));
    }
}

fn summary(packet: &Dissected) -> String {
    let command = packet.command.as_deref().unwrap_or("unreadable");
    let mut parts = vec![match &packet.version {
        Some(version) => format!("{version} {command}"),
        None => command.to_owned(),
    }];
    parts.extend(packet.whole_table.then(|| "whole table".to_owned()));
    parts.extend(packet.update_sequence.map(|it| format!("number {it}")));
    parts.extend((packet.flush == Some(true)).then(|| "flush".to_owned()));
    if let Some(it) = &packet.authentication {
        parts.push(match (it.key_id, it.sequence) {
            (Some(id), Some(sequence)) => format!("key {id}, sequence {sequence}"),
            _ if it.kind == "password" => "password (hidden)".to_owned(),
            _ => "unknown authentication".to_owned(),
        });
    }
    parts.push(format!("{} bytes", packet.length));
    parts.join(", ")
}

fn route(entry: &TracedEntry) -> String {
    let mut parts = vec![(entry.prefix).map_or("invalid entry".to_owned(), |it| it.to_string())];
    parts.extend(entry.metric.map(|it| format!("metric {it}")));
    parts.extend((entry.tag.filter(|&it| it != 0)).map(|it| format!("tag {it}")));
    parts.extend(entry.next_hop.map(|it| format!("via {it}")));
    parts.join(" ")
}

fn ignored(reason: Option<rip::Reason>) -> String {
    reason.map_or_else(String::new, |reason| {
        format!(
            ": {WARNING}ignored, {} ({reason}){WARNING:#}",
            reason.name()
        )
    })
}
