//! How soon a changed set or a deleted connection takes hold of a running flow.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use lab::circuit::Circuit;
use lab::{Family, Firewall, Lab, PATIENCE, Ripwire, Stream, attach_host};

use crate::harness::{Bench, Figure, Report, Table, ripwire_binary};

const ROUNDS: u32 = 9;
const POLL: Duration = Duration::from_micros(500);
/// So many packets in a row show what becomes of the flow.
const RUN: u64 = 150;

#[derive(Clone, Copy)]
enum Change {
    /// The flow's source is added to a set, and removed again.
    Ban,
    Deletion,
}

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let columns = [
        "Takes hold after",
        "At worst",
        "Back on the fast path after",
    ];
    let mut table = Table::new("A change of the firewall", "ms", columns);
    for (case, addresses, change) in [
        ("A set of 1,000 addresses changes", 1000, Change::Ban),
        ("A set of 100,000 addresses changes", 100_000, Change::Ban),
        ("A connection is deleted", 1, Change::Deletion),
    ] {
        if bench.wants(case, addresses > 1000) {
            bench.progress(case);
            table.row(case, time(bench, addresses, change)?);
        }
    }
    report.tables.push(table);
    Ok(())
}

fn rules(addresses: u32) -> String {
    // Apart from each other, so that they make no range.
    let elements = (0..addresses).map(|n| Ipv4Addr::from(0x0a80_0000 + 7 * n).to_string());
    format!(
        "table inet t {{
            set banned {{ type ipv4_addr; elements = {{ {} }}; }}
            chain pass {{
                type filter hook forward priority 0; policy drop;
                ip saddr @banned drop
                ct state established accept
                iifname west accept
            }}
        }}",
        Vec::from_iter(elements).join(",\n")
    )
}

fn time(bench: &Bench, addresses: u32, change: Change) -> Result<[Figure; 3]> {
    let lab = Lab::new()?;
    let (alice, router, bob) = (lab.host("alice")?, lab.router("router")?, lab.host("bob")?);
    attach_host(1, (&router, "west"), &alice)?;
    attach_host(2, (&router, "east"), &bob)?;
    Firewall::nft(&router, &rules(addresses))?;
    let config = Circuit::configuration("xdp", bench.cpu, "accelerate_firewall = true");
    let _ripwire = Ripwire::start(&router, ripwire_binary()?, &config)?;
    let stream = Stream::start(&alice, &bob, Family::V4.address(2, 2))?;
    let by_linux = || router.forwarded_by_linux();
    let until_accelerated = || until_steady(|| stream.received(), by_linux);
    until_accelerated()?;

    let (mut delays, mut returns) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        delays.push(match change {
            Change::Ban => {
                Firewall::nft(&router, "add element inet t banned { 10.0.1.2 }")?;
                let delay = until_steady(|| stream.sent(), || Ok(stream.received()))?;
                Firewall::nft(&router, "delete element inet t banned { 10.0.1.2 }")?;
                delay
            }
            Change::Deletion => {
                let before = by_linux()?;
                router.exec("conntrack -D -p udp")?;
                until(|| Ok(by_linux()? > before))?
            }
        });
        returns.push(until_accelerated()?);
    }
    let worst = Figure::single(delays.iter().copied().fold(0.0, f64::max));
    Ok([Figure::of(delays)?, worst, Figure::of(returns)?])
}

/// The milliseconds until the last change of `counter` before a run of `packets` that leaves it as it is.
fn until_steady(packets: impl Fn() -> u64, counter: impl Fn() -> Result<u64>) -> Result<f64> {
    let start = Instant::now();
    let (mut last, mut value, mut since) = (Duration::ZERO, counter()?, packets());
    until(|| {
        let now = counter()?;
        if now != value {
            (last, value, since) = (start.elapsed(), now, packets());
        }
        Ok(packets() >= since + RUN)
    })?;
    Ok(last.as_secs_f64() * 1e3)
}

/// The milliseconds until a condition holds.
fn until(mut condition: impl FnMut() -> Result<bool>) -> Result<f64> {
    let start = Instant::now();
    while !condition()? {
        ensure!(
            start.elapsed() < PATIENCE,
            "the flow has not followed the change"
        );
        sleep(POLL);
    }
    Ok(start.elapsed().as_secs_f64() * 1e3)
}
