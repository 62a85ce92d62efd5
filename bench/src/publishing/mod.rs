//! How soon the fast path obeys the kernel, and what following it costs.

mod churn;
mod rig;
mod usage;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use fastrand::Rng;
use lab::{Family, Ripwire, wait_until};

use crate::harness::{Bench, Figure, Goal, Report, Table};
use crate::prefixes::{Version, origin};
use rig::{Rig, probed_prefix};

const ENGINES: [&str; 2] = ["xdp", "afxdp"];
const IDLE: Duration = Duration::from_secs(4);

/// What stops the probes, what lifts it again, and whether ripwire has to poll for it.
const GUARDS: [(&str, &str, &str, bool); 5] = [
    (
        "nftables rule",
        "nft 'table ip t { chain c { type filter hook forward priority 0; drop; }; }'",
        "nft flush ruleset",
        false,
    ),
    (
        "Policy rule",
        "ip rule add to PREFIX blackhole",
        "ip rule del to PREFIX blackhole",
        false,
    ),
    (
        "IPsec policy",
        "ip xfrm policy add dst PREFIX dir fwd action block",
        "ip xfrm policy flush",
        false,
    ),
    (
        "Shaping",
        "tc qdisc add dev east root tbf rate 1mbit burst 20 limit 20",
        "tc qdisc del dev east root",
        false,
    ),
    (
        "Legacy iptables rule",
        "iptables-legacy -w -A FORWARD -j DROP",
        "iptables-legacy -w -F",
        true,
    ),
];

/// Milliseconds, for each family.
type Delays = [Vec<f64>; 2];

/// One engine with both full tables.
struct FullTables {
    starts: Vec<f64>,
    idle: Delays,
    churning: Delays,
    churn_rate: f64,
    peak_memory: f64,
    map_memory: f64,
    processor_share: f64,
}

pub fn run(bench: &Bench) -> Result<Report> {
    bench.pin()?;
    let mut report = bench.report();
    let columns = ENGINES
        .iter()
        .flat_map(|engine| [format!("`{engine}`"), "slowest".into()]);
    let mut delays = Table::new("From a route change to the first packet", "ms", columns);
    let mut guards = None;
    if bench.wants("10,000 routes", false) {
        let mut rig = Rig::new()?;
        let mut results = Vec::new();
        churn::load(
            &rig.router,
            Family::BOTH
                .into_iter()
                .flat_map(|family| family.many_prefixes(10_000)),
        )?;
        for engine in ENGINES {
            bench.progress(format_args!("10,000 routes, {engine}"));
            let mut ripwire = rig.start(engine)?;
            settle(&rig, &ripwire)?;
            results.push(time_changes(&mut rig, |done| done < 50)?);
            ripwire.stop()?;
        }
        add_delays(&mut report, &mut delays, "10,000 routes", &results, 20.0)?;
    }
    if bench.wants("guards", false) {
        guards = Some(time_guards(bench, &mut report)?);
    }
    let mut costs = None;
    if bench.wants("full tables", false) {
        let results = full_tables(bench)?;
        add_delays(
            &mut report,
            &mut delays,
            "both full tables",
            results.iter().map(|it| &it.idle),
            100.0,
        )?;
        add_delays(
            &mut report,
            &mut delays,
            "both full tables, under churn",
            results.iter().map(|it| &it.churning),
            100.0,
        )?;
        costs = Some(add_costs(&mut report, &results)?);
    }
    report
        .tables
        .extend([Some(delays), costs, guards].into_iter().flatten());
    Ok(report)
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

fn settle(rig: &Rig, ripwire: &Ripwire) -> Result<()> {
    wait_until("ripwire has settled", || {
        Ok(ripwire.json("show status")?["kernel"]["settled"] == true)
    })?;
    rig.wait_for_fast_path()
}

/// Changes each family's route in turn, for as long as `goes_on` after so many turns.
fn time_changes(rig: &mut Rig, mut goes_on: impl FnMut(usize) -> bool) -> Result<Delays> {
    let (mut delays, mut rng) = (Delays::default(), Rng::with_seed(3));
    while goes_on(delays[0].len()) {
        for family in Family::BOTH {
            // Uneven, so as not to fall in step with anything.
            thread::sleep(Duration::from_micros(rng.u64(20_000..40_000)));
            delays[family as usize].push(milliseconds(rig.time_change(family)?));
        }
    }
    Ok(delays)
}

fn time_guards(bench: &Bench, report: &mut Report) -> Result<Table> {
    let mut table = Table::new(
        "From the start of a command to the last packet that slips past",
        "ms",
        ["`xdp`", "slowest"],
    );
    let rig = Rig::new()?;
    let _ripwire = rig.start("xdp")?;
    let (prefix, mut rng) = (probed_prefix(Family::V4).to_string(), Rng::with_seed(4));
    let mut slowest = [0.0; 2];
    for (name, block, lift, polled) in GUARDS {
        bench.progress(name);
        let mut samples = Vec::new();
        for _ in 0..if bench.quick { 2 } else { 7 } {
            rig.wait_for_fast_path()?;
            thread::sleep(Duration::from_millis(
                rng.u64(..if polled { 1000 } else { 100 }),
            ));
            samples.push(milliseconds(
                rig.time_guard(&block.replace("PREFIX", &prefix))?,
            ));
            rig.run(&lift.replace("PREFIX", &prefix))?;
        }
        let worst = highest(samples.clone());
        slowest[usize::from(polled)] = worst.max(slowest[usize::from(polled)]);
        table.row(name, [Figure::of(samples)?, Figure::single(worst)]);
    }
    report.target(
        "Noticing a rule that the kernel announces, at worst",
        slowest[0],
        "ms",
        Goal::AtMost(200.0),
    );
    report.target(
        "Noticing a rule that must be polled, at worst",
        slowest[1],
        "ms",
        Goal::AtMost(2000.0),
    );
    Ok(table)
}

fn full_tables(bench: &Bench) -> Result<Vec<FullTables>> {
    let mut rig = Rig::new()?;
    bench.progress("loading the full tables into the kernel");
    for version in [Version::V4, Version::V6] {
        churn::load(
            &rig.router,
            version
                .full_table()?
                .into_iter()
                .map(|prefix| version.net(prefix)),
        )?;
    }
    let mut updates = churn::updates()?;
    updates.truncate(if bench.quick { 60_000 } else { usize::MAX });
    let mut results = Vec::new();
    for (engine, updates) in ENGINES
        .into_iter()
        .zip(updates.chunks(updates.len().div_ceil(2)))
    {
        bench.progress(format_args!("full tables, {engine}"));
        let mut starts = Vec::new();
        let mut ripwire = loop {
            let start = Instant::now();
            let mut ripwire = rig.start(engine)?;
            starts.push(start.elapsed().as_secs_f64());
            if bench.quick || starts.len() == 3 {
                break ripwire;
            }
            ripwire.stop()?;
        };
        settle(&rig, &ripwire)?;
        let processor_share = usage::processor_share(&ripwire, IDLE)?;
        let idle = time_changes(&mut rig, |done| done < 30)?;
        let socket = rig.router.netlink()?;
        let (churning, churn_rate) = thread::scope(|scope| {
            let replay = scope.spawn(|| churn::replay(socket, updates));
            let delays = time_changes(&mut rig, |_| !replay.is_finished());
            anyhow::Ok((
                delays?,
                replay
                    .join()
                    .map_err(|_| anyhow!("the replay panicked"))??,
            ))
        })?;
        // A new MTU has both tables read again beside the old copies, which is when memory peaks.
        rig.run("ip link set east mtu 1499; ip link set east mtu 1500")?;
        settle(&rig, &ripwire)?;
        let (peak_memory, map_memory) =
            (usage::peak_memory(&ripwire)?, usage::map_memory(&ripwire)?);
        results.push(FullTables {
            starts,
            idle,
            churning,
            churn_rate,
            peak_memory,
            map_memory,
            processor_share,
        });
        ripwire.stop()?;
    }
    Ok(results)
}

/// A row for each family, and a target for the highest median.
fn add_delays<'a>(
    report: &mut Report,
    table: &mut Table,
    case: &str,
    engines: impl IntoIterator<Item = &'a Delays> + Clone,
    limit: f64,
) -> Result<()> {
    let mut medians = Vec::new();
    for family in Family::BOTH {
        let mut row = Vec::new();
        for delays in engines.clone() {
            let samples = &delays[family as usize];
            let figure = Figure::of(samples.clone())?;
            medians.push(figure.median);
            row.extend([figure, Figure::single(highest(samples.clone()))]);
        }
        table.row(format_args!("{family}, {case}"), row);
    }
    report.target(
        format_args!("Publishing one change, {case}"),
        highest(medians),
        "ms",
        Goal::AtMost(limit),
    );
    Ok(())
}

fn add_costs(report: &mut Report, results: &[FullTables]) -> Result<Table> {
    let mut table = Table::new(
        "With both full tables",
        "by engine",
        ENGINES.map(|engine| format!("`{engine}`")),
    );
    let starts = results
        .iter()
        .map(|it| Figure::of(it.starts.clone()))
        .collect::<Result<Vec<_>>>()?;
    let singles =
        |read: fn(&FullTables) -> f64| results.iter().map(read).map(Figure::single).collect();
    for (what, unit, figures, limit) in [
        (
            "From start to the first live snapshots",
            "s",
            starts,
            Some(5.0),
        ),
        (
            "Peak memory of both processes",
            "MB",
            singles(|it| it.peak_memory),
            Some(250.0),
        ),
        (
            "Kernel memory in BPF maps",
            "MB",
            singles(|it| it.map_memory),
            None,
        ),
        (
            "Processor time when idle",
            "%",
            singles(|it| it.processor_share),
            Some(1.0),
        ),
        (
            "Churn replayed",
            "updates/s",
            singles(|it| it.churn_rate),
            None,
        ),
    ] {
        if let Some(limit) = limit {
            let measured = highest(figures.iter().map(|figure| figure.median));
            report.target(
                format_args!("{what}, both full tables"),
                measured,
                unit,
                Goal::AtMost(limit),
            );
        }
        table.row(format_args!("{what}, {unit}"), figures);
    }
    report.notes.push(origin().into());
    Ok(table)
}
