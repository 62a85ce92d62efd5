//! `ripwire top`: live rates.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use anstyle::Style;
use control::api::report::{Counters, InterfaceCounters, PortCounters};
use control::api::{Client, Error};
use control::run_dir::RunDir;
use forward::{Fate, Reason};
use serde::Serialize;

use crate::arguments;
use crate::output::units::{count, scaled};
use crate::output::{BAD, Cell, FAINT, Output, Screen, Table, WARNING, printable};

/// However small the screen.
const FEWEST_INTERFACES: usize = 3;
/// Kept free for the reasons, so that the list of interfaces does not change its length with each reading.
const LINES_FOR_REASONS: usize = 5;

#[derive(clap::Args)]
pub struct Options {
    /// The time between two readings
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = arguments::duration)]
    interval: Duration,
    /// Print this many readings, one below the other, and end
    #[arg(short = 'n', long, value_name = "N", value_parser = arguments::count)]
    count: Option<u64>,
}

/// One port's packets a second.
#[derive(Debug, Default, PartialEq, Serialize)]
struct Rates {
    name: String,
    forwarded: f64,
    linux: f64,
    dropped: f64,
    /// Without those that are zero.
    reasons: BTreeMap<&'static str, f64>,
}

impl Rates {
    fn between(before: &PortCounters, now: &PortCounters, seconds: f64) -> Self {
        let mut rates = Self {
            name: now.name.clone(),
            ..Self::default()
        };
        for &reason in Reason::ALL {
            let [before, now] = [before, now].map(|port| port.get(reason).iter().sum::<u64>());
            // Counters start again when a port is attached anew.
            let rate = now.saturating_sub(before) as f64 / seconds;
            *match reason.fate() {
                Fate::Forwarded => &mut rates.forwarded,
                Fate::Linux => &mut rates.linux,
                Fate::Dropped => &mut rates.dropped,
            } += rate;
            rates
                .reasons
                .extend((rate > 0.0).then_some((reason.name(), rate)));
        }
        rates
    }
}

/// One interface's packets and bits a second.
#[derive(Debug, PartialEq, Serialize)]
struct Traffic {
    name: String,
    rx_pps: f64,
    rx_bps: f64,
    tx_pps: f64,
    tx_bps: f64,
}

impl Traffic {
    fn between(before: &InterfaceCounters, now: &InterfaceCounters, seconds: f64) -> Self {
        let rate = |count: fn(&InterfaceCounters) -> u64| {
            count(now).saturating_sub(count(before)) as f64 / seconds
        };
        Self {
            name: now.name.clone(),
            rx_pps: rate(|it| it.rx_packets),
            rx_bps: rate(|it| it.rx_bytes) * 8.0,
            tx_pps: rate(|it| it.tx_packets),
            tx_bps: rate(|it| it.tx_bytes) * 8.0,
        }
    }
}

#[derive(Serialize)]
struct Reading {
    interval_ms: u128,
    interfaces: Vec<Traffic>,
    ports: Vec<Rates>,
}

struct Meter {
    client: Client,
    last: (Instant, Counters),
}

impl Meter {
    fn read(&mut self) -> Result<Reading, Error> {
        let now = self.client.totals()?;
        let (then, before) = std::mem::replace(&mut self.last, (Instant::now(), now));
        let interval = self.last.0 - then;
        let ports = self.last.1.ports.iter().map(|now| {
            let before = before.ports.iter().find(|port| port.name == now.name);
            Rates::between(before.unwrap_or(now), now, interval.as_secs_f64())
        });
        let by_index =
            HashMap::<_, _>::from_iter(before.interfaces.iter().map(|it| (it.ifindex, it)));
        let interfaces = self.last.1.interfaces.iter().map(|now| {
            let before = by_index.get(&now.ifindex).copied();
            Traffic::between(before.unwrap_or(now), now, interval.as_secs_f64())
        });
        Ok(Reading {
            interval_ms: interval.as_millis(),
            interfaces: interfaces.collect(),
            ports: ports.collect(),
        })
    }

    fn page(&mut self, lines: usize) -> Result<String, Error> {
        let (reading, status) = (self.read()?, self.client.status()?);
        let (style, state) = super::state(&status);
        // What arrives on a port without the program is in no counter.
        let handoffs = status.kernel.iter().flat_map(|kernel| &kernel.handoffs);
        let unseen = handoffs.filter(|it| it.reason == Reason::UnknownInterface.name());
        let unseen = String::from_iter(
            unseen.map(|it| format!("{WARNING}{}{WARNING:#}\n", printable(&super::headline(it)))),
        );
        let prefixes = status
            .kernel
            .map_or(0, |kernel| kernel.ipv4.prefixes + kernel.ipv6.prefixes);
        let rip = status.rip.unwrap_or_default();
        Ok(format!(
            "ripwire {style}{state}{style:#}; prefixes on the fast path: {prefixes}; RIP: {} and {}\n\n{}{unseen}",
            count(rip.routes, "route"),
            count(rip.neighbors, "neighbor"),
            tables(&reading, lines.saturating_sub(2 + unseen.lines().count())),
        ))
    }
}

pub fn run(options: &Options, run_dir: &RunDir, out: &mut Output) -> anyhow::Result<()> {
    let client = Client::new(run_dir);
    let mut meter = Meter {
        last: (Instant::now(), client.totals()?),
        client,
    };
    if options.count.is_none()
        && !out.wants_json
        && let Some(screen) = Screen::open()?
    {
        screen.draw("measuring...", out);
        while screen.linger(options.interval) {
            // A restart is worth watching through.
            let page = meter
                .page(screen.lines().saturating_sub(2))
                .unwrap_or_else(|cause| format!("{BAD}{cause}{BAD:#}\n"));
            screen.draw(&format!("{page}\n{FAINT}q quits{FAINT:#}"), out);
        }
        return Ok(());
    }
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        std::thread::sleep(options.interval);
        if out.wants_json {
            out.compact(&meter.read()?);
        } else {
            out.text(meter.page(usize::MAX)?);
        }
        out.line("");
        if !out.flush() {
            break;
        }
    }
    Ok(())
}

/// The interfaces get those of the `lines` that the ports and the reasons leave.
fn tables(reading: &Reading, lines: usize) -> String {
    let (ports, reasons) = (port_table(reading), reason_table(reading));
    // The interfaces' heading, and a blank line after each of two tables.
    let taken = 3 + ports.lines().count() + reasons.lines().count().max(LINES_FOR_REASONS);
    let most = match lines.saturating_sub(taken) {
        left if left >= reading.interfaces.len() => left,
        // One line says how many are missing.
        left => left.saturating_sub(1).max(FEWEST_INTERFACES),
    };
    format!("{}\n{ports}\n{reasons}", interface_table(reading, most))
}

/// In order of name. Of more than `most` interfaces, the busiest.
fn interface_table(reading: &Reading, most: usize) -> String {
    let mut rows = Vec::from_iter(&reading.interfaces);
    rows.sort_by(|one, other| (other.rx_bps + other.tx_bps).total_cmp(&(one.rx_bps + one.tx_bps)));
    rows.truncate(most);
    rows.sort_by_key(|it| &it.name);
    let mut table = Table::new([
        "INTERFACE",
        ">BITS/S IN",
        ">PACKETS/S IN",
        ">BITS/S OUT",
        ">PACKETS/S OUT",
    ]);
    for interface in &rows {
        table.row([
            interface.name.as_str().into(),
            scaled(interface.rx_bps).into(),
            scaled(interface.rx_pps).into(),
            scaled(interface.tx_bps).into(),
            scaled(interface.tx_pps).into(),
        ]);
    }
    match reading.interfaces.len() - rows.len() {
        0 => table.take(),
        more => format!(
            "{}{FAINT}and {more} more with less traffic; `ripwire top -n 1` lists all{FAINT:#}\n",
            table.take()
        ),
    }
}

fn port_table(reading: &Reading) -> String {
    let mut table = Table::new(["PORT", ">PACKETS/S", ">FORWARDED", ">TO LINUX", ">DROPPED"]);
    for port in &reading.ports {
        table.row([
            port.name.as_str().into(),
            scaled(port.forwarded + port.linux + port.dropped).into(),
            scaled(port.forwarded).into(),
            scaled(port.linux).into(),
            Cell::styled(
                if port.dropped > 0.0 {
                    BAD
                } else {
                    Style::new()
                },
                scaled(port.dropped),
            ),
        ]);
    }
    table.take()
}

/// Why packets left the fast path, the commonest reason first.
fn reason_table(reading: &Reading) -> String {
    let mut rows: Vec<_> = (reading.ports.iter())
        .flat_map(|port| {
            port.reasons
                .iter()
                .map(move |(name, &rate)| (port, name, rate))
        })
        .filter_map(|(port, name, rate)| Some((&port.name, Reason::from_name(name)?, rate)))
        .filter(|&(_, reason, _)| reason != Reason::Forwarded)
        .collect();
    if rows.is_empty() {
        return "No packet went to Linux or was dropped.\n".into();
    }
    rows.sort_by(|one, other| other.2.total_cmp(&one.2));
    let mut table = Table::new(["PORT", ">PACKETS/S", "REASON", "MEANING"]);
    for (port, reason, rate) in rows {
        table.row([
            port.into(),
            scaled(rate).into(),
            reason.name().into(),
            Cell::styled(FAINT, reason.meaning()),
        ]);
    }
    table.take()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port(forwarded: [u64; 2], local: u64) -> PortCounters {
        PortCounters {
            name: "eth0".into(),
            program: [("forwarded".into(), forwarded[0]), ("local".into(), local)].into(),
            workers: [("forwarded".into(), forwarded[1])].into(),
            ..PortCounters::default()
        }
    }

    #[test]
    fn a_screen_shows_the_bit_rates_of_the_busiest_interfaces() {
        let traffic = |name: &str, rx_bytes| {
            let now = InterfaceCounters {
                name: name.into(),
                rx_packets: 20,
                rx_bytes,
                tx_packets: 6,
                tx_bytes: 100,
                ..InterfaceCounters::default()
            };
            Traffic::between(&InterfaceCounters::default(), &now, 2.0)
        };
        let reading = Reading {
            interval_ms: 2000,
            interfaces: vec![traffic("a", 200), traffic("b", 100), traffic("c", 30_000)],
            ports: Vec::new(),
        };
        let table = anstream::adapter::strip_str(&interface_table(&reading, 2)).to_string();
        let rows = table.lines().skip(1);
        let rows = Vec::from_iter(rows.map(|it| Vec::from_iter(it.split_whitespace()).join(" ")));
        assert_eq!(rows[..2], ["a 800 10 400 3", "c 120k 10 400 3"]);
        assert!(rows[2].starts_with("and 1 more"));
    }

    #[test]
    fn the_interfaces_leave_room_for_the_reasons_and_fill_a_tall_screen() {
        let idle = InterfaceCounters::default();
        let rates = || Rates::between(&port([0, 0], 0), &port([0, 0], 9), 1.0);
        let reading = Reading {
            interval_ms: 1000,
            interfaces: Vec::from_iter((0..30).map(|_| Traffic::between(&idle, &idle, 1.0))),
            ports: Vec::from_iter((0..4).map(|_| rates())),
        };
        assert_eq!(tables(&reading, 19).lines().count(), 19);
        assert!(tables(&reading, 42).contains("and 2 more"));
        assert!(!tables(&reading, 43).contains("more with less"));
    }

    #[test]
    fn a_rate_adds_up_both_engines_and_survives_a_counter_that_starts_again() {
        let rates = Rates::between(&port([100, 1000], 50), &port([120, 1980], 3), 2.0);
        assert_eq!((rates.forwarded, rates.linux), (500.0, 0.0));
        assert_eq!(rates.reasons, [("forwarded", 500.0)].into());
    }
}
