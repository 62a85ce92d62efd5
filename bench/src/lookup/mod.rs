//! Longest-prefix look-ups in memory, beside DPDK and two Rust crates.

mod contender;
mod dpdk;
mod huge_pages;

use std::time::Instant;

use anyhow::{Context, Result};
use dataplane::{SnapshotContents, Staged};
use fastrand::Rng;
use fib::{Addressing, Compiler, Family, InstructionSet, Trie, V4, V6};
use poptrie::Poptrie;
use prefix_trie::PrefixMap;

use crate::harness::{Bench, Figure, Goal, Report, Table};
use crate::prefixes::{self, Prefix, Version};
use contender::{contender, one_by_one};
use dpdk::Dpdk;

const ADDRESSES: usize = 1 << 22;
const ROUNDS: usize = 15;
const CRATES_ROUNDS: usize = 3;
const FULL: &str = "full table";
const TENFOLD: &str = "tenfold";
const WIDE: &str = "4,096 hops";

const CONTENDERS: [&str; 5] = [
    "ripwire",
    "DPDK, AVX-512",
    "DPDK, scalar",
    "prefix-trie",
    "poptrie",
];
/// These are so slow that they have fewer rounds, after the others'.
const CRATES: std::ops::Range<usize> = 3..5;

#[derive(Clone, Copy)]
struct Route {
    prefix: Prefix,
    hop: u16,
}

/// How the peers want a family's addresses.
trait Peers: Family<Prefix: prefix_trie::Prefix> {
    const VERSION: Version;
    type Ip: forward::Ip;
    type Integer: poptrie::Address + Copy;
    type ForDpdk: bytemuck::Pod;

    fn integer(bits: u128) -> Self::Integer;
    fn for_dpdk(bits: u128) -> Self::ForDpdk;
}

impl Peers for V4 {
    const VERSION: Version = Version::V4;
    type Ip = forward::Ipv4;
    type Integer = u32;
    type ForDpdk = u32;

    fn integer(bits: u128) -> u32 {
        Self::address(bits)
    }

    fn for_dpdk(bits: u128) -> u32 {
        Self::address(bits)
    }
}

impl Peers for V6 {
    const VERSION: Version = Version::V6;
    type Ip = forward::Ipv6;
    type Integer = u128;
    type ForDpdk = [u8; 16];

    fn integer(bits: u128) -> u128 {
        bits
    }

    fn for_dpdk(bits: u128) -> [u8; 16] {
        bits.to_be_bytes()
    }
}

pub fn run(bench: &Bench) -> Result<Report> {
    let wants_tenfold = |version| bench.wants(&format!("{version}, {TENFOLD}"), true);
    let has_tenfold = Version::BOTH.into_iter().any(wants_tenfold);
    let dpdk = Dpdk::start(if has_tenfold { 8 << 10 } else { 1 << 10 })?;
    bench.pin()?;
    let mut report = bench.report();
    report.notes.push(prefixes::origin().into());
    report.notes.push(match &dpdk {
        Some(Dpdk {
            version,
            huge_pages,
            ..
        }) => match huge_pages {
            Ok(_) => format!("The peer is {version}, on huge pages of 2 MiB."),
            Err(why) => format!("The peer is {version}, slowed by having no huge pages: {why:#}."),
        },
        None => "DPDK took no part, because libdpdk-dev is not installed.".into(),
    });
    let unit = "million a second";
    let sets = InstructionSet::available().map(|set| format!("{set:?}"));
    let mut suite = Suite {
        bench,
        dpdk: dpdk.as_ref(),
        report,
        full: Table::new("Look-ups in the full tables", unit, CONTENDERS).with_chart("lookup"),
        others: Table::new("Look-ups in other tables", unit, CONTENDERS),
        paths: Table::new(
            "ripwire by instruction set",
            unit,
            sets.chain(["One by one".into()]),
        ),
        sizes: Table::new("Memory", "MB", ["ripwire", "DPDK"]),
        compiling: Table::new(
            "Compiling a full table",
            "time",
            ["All routes, ms", "One change, µs"],
        ),
    };
    suite.family::<V4>()?;
    suite.family::<V6>()?;
    let Suite {
        mut report,
        full,
        others,
        paths,
        sizes,
        compiling,
        ..
    } = suite;
    report.tables = vec![full, others, paths, sizes, compiling];
    report.tables.retain(|table| !table.rows.is_empty());
    Ok(report)
}

struct Suite<'a> {
    bench: &'a Bench,
    dpdk: Option<&'a Dpdk>,
    report: Report,
    full: Table,
    others: Table,
    paths: Table,
    sizes: Table,
    compiling: Table,
}

/// The same routes in every contender's table.
struct Tables<'a, F: Peers> {
    trie: Trie<'a, F>,
    dpdk: Option<dpdk::Table<'a>>,
    prefix_trie: PrefixMap<F::Prefix, u16>,
    poptrie: Poptrie<(F::Integer, u8), u16>,
}

impl Suite<'_> {
    fn family<F: Peers>(&mut self) -> Result<()> {
        let version = F::VERSION;
        let full = version.full_table()?;
        let sample = |count| {
            let mut sample = Rng::with_seed(1).choose_multiple(full.iter().copied(), count);
            sample.sort_unstable();
            sample
        };
        self.case::<F>(FULL, 64, || full.clone())?;
        self.case::<F>(WIDE, 4096, || full.clone())?;
        for thousands in [1, 10, 100] {
            self.case::<F>(&format!("{thousands},000 routes"), 64, || {
                sample(thousands * 1000)
            })?;
        }
        self.case::<F>(TENFOLD, 64, || version.generate(10 * full.len()))
    }

    fn case<F: Peers>(
        &mut self,
        table: &str,
        hops: u16,
        prefixes: impl FnOnce() -> Vec<Prefix>,
    ) -> Result<()> {
        let (version, is_full) = (F::VERSION, table == FULL);
        let name = format!("{version}, {table}");
        if !self.bench.wants(&name, !is_full) {
            return Ok(());
        }
        self.bench.progress(&name);
        let prefixes = prefixes();
        let rng = &mut Rng::with_seed(2);
        let route = |prefix: &Prefix| Route {
            prefix: *prefix,
            hop: rng.u16(1..=hops),
        };
        let routes: Vec<_> = prefixes.iter().map(route).collect();
        let native = |route: &Route| (F::prefix(route.prefix.start, route.prefix.len), route.hop);

        let mut compiler = Compiler::<F>::new();
        for (prefix, hop) in routes.iter().map(native) {
            compiler.insert(prefix, hop);
        }
        let started = Instant::now();
        let bytes = compiler.compile()?;
        let afresh = Figure::single(started.elapsed().as_secs_f64() * 1e3);
        let size = bytes.len();
        let contents = SnapshotContents {
            generation: 0,
            own_addresses: &[],
            has_local_ranges: false,
            hops: &[],
            trie: bytes,
            directory: None,
            classifier: None,
        };
        // As the workers have it. The kernel gives a BPF array no huge pages.
        let snapshot = Staged::new::<F::Ip>(contents)?.map()?;
        let for_poptrie = |route: &Route| {
            (
                (F::integer(route.prefix.start), route.prefix.len),
                route.hop,
            )
        };
        let tables = Tables::<F> {
            trie: Trie::new(snapshot.trie())?,
            dpdk: self
                .dpdk
                .map(|dpdk| dpdk.table(version, &routes))
                .transpose()?,
            prefix_trie: routes.iter().map(native).collect(),
            poptrie: routes.iter().map(for_poptrie).collect(),
        };
        let dpdk_size = tables.dpdk.as_ref().map(|table| table.bytes);
        let megabytes = |bytes: usize| Figure::single(bytes as f64 / 1e6);
        self.sizes
            .row(&name, [Some(megabytes(size)), dpdk_size.map(megabytes)]);

        let has_targets = version.pick(![WIDE, TENFOLD].contains(&table), is_full)
            && self.dpdk.is_some_and(|dpdk| dpdk.huge_pages.is_ok());
        for routed in [false, true] {
            // Outside 2000::/3 every IPv6 table answers from its first few entries.
            let space = version.pick(Prefix::ALL, Prefix::round(1 << 125, 3));
            let draw = |_| match routed {
                true => prefixes[rng.usize(..prefixes.len())].random_address(rng),
                false => space.random_address(rng),
            };
            let addresses: Vec<_> = (0..ADDRESSES).map(draw).collect();
            let case = format!("{name}, {}", if routed { "routed" } else { "uniform" });
            let (mut rates, against_dpdk) = self
                .race(&tables, &addresses, is_full)
                .context(case.clone())?;
            if let Some(ratio) = against_dpdk.filter(|_| has_targets && routed) {
                let what = format!("Look-ups against DPDK's faster path: {case}");
                self.report
                    .target(what, ratio, "×", Goal::AtLeast(version.pick(1.0, 3.0)));
            }
            if !is_full {
                self.others.row(case, rates);
                continue;
            }
            self.paths.row(&case, rates.split_off(CONTENDERS.len()));
            self.full.row(case, rates);
        }

        if is_full {
            if let (Version::V4, Some(theirs)) = (version, dpdk_size) {
                let share = size as f64 / theirs as f64;
                self.report
                    .target("IPv4 memory against DPDK's", share, "×", Goal::AtMost(0.25));
            }
            let change = |_| {
                let (prefix, hop) = native(&routes[rng.usize(..routes.len())]);
                let started = Instant::now();
                compiler.insert(prefix, hop % hops + 1);
                compiler.compile()?;
                Ok(started.elapsed().as_secs_f64() * 1e6)
            };
            let change = Figure::of((0..1000).map(change).collect::<Result<_>>()?)?;
            self.compiling.row(name, [afresh, change]);
        }
        Ok(())
    }

    /// The rates of [`CONTENDERS`], and on request of each of ripwire's paths after them. Also
    /// ripwire's ratio to DPDK's faster path.
    fn race<F: Peers>(
        &self,
        tables: &Tables<F>,
        addresses: &[u128],
        all_paths: bool,
    ) -> Result<(Vec<Option<Figure>>, Option<f64>)> {
        let ours: Vec<_> = addresses.iter().map(|bits| F::address(*bits)).collect();
        let for_dpdk: Vec<_> = addresses.iter().map(|bits| F::for_dpdk(*bits)).collect();
        let integers: Vec<_> = addresses.iter().map(|bits| F::integer(*bits)).collect();
        let hosts: Vec<_> = addresses
            .iter()
            .map(|bits| F::prefix(*bits, F::BITS))
            .collect();
        let trie = tables.trie;
        let reference = |host| tables.prefix_trie.get_lpm(&host).map_or(0, |(_, hop)| *hop);
        let dpdk = |vector: bool| {
            let table = tables.dpdk.as_ref().filter(|table| table.select(vector))?;
            let select = move || _ = table.select(vector);
            Some(contender(&for_dpdk, select, |addresses, hops| {
                table.lookup(addresses, hops)
            }))
        };
        let mut field = vec![
            Some(contender(
                &ours,
                || (),
                |addresses, hops| trie.lookup_batch(addresses, hops),
            )),
            dpdk(true),
            dpdk(false),
            Some(one_by_one(&hosts, reference)),
            Some(one_by_one(&integers, |address| {
                tables.poptrie.lookup(address).map_or(0, |hop| *hop)
            })),
        ];
        if all_paths {
            field.extend(InstructionSet::available().map(|set| {
                let trie = trie.limited_to(set);
                Some(contender(
                    &ours,
                    || (),
                    move |addresses, hops| trie.lookup_batch(addresses, hops),
                ))
            }));
            field.push(Some(one_by_one(&ours, |address| trie.lookup(address))));
        }

        let expected: Vec<_> = hosts.iter().copied().map(reference).collect();
        let (mut runners, mut crates) = (Vec::new(), Vec::new());
        for (place, contender) in field.iter_mut().enumerate() {
            let Some(contender) = contender else { continue };
            let name = CONTENDERS.get(place).unwrap_or(&CONTENDERS[0]);
            if place != CRATES.start {
                contender
                    .check(&expected)
                    .with_context(|| format!("{name} is wrong"))?;
            }
            match CRATES.contains(&place) {
                true => crates.push(contender),
                false => runners.push((place, contender)),
            }
        }
        let rounds = (self.bench).interleave(ROUNDS, &mut runners, |(_, contender)| {
            // Brings its table back into the caches, where the last turn left a rival's.
            contender.rate();
            Ok(contender.rate())
        })?;
        let crates = (self.bench).interleave(CRATES_ROUNDS, &mut crates, |it| Ok(it.rate()))?;
        let dpdks = runners
            .iter()
            .enumerate()
            .filter(|(_, it)| (1..CRATES.start).contains(&it.0));
        let ratios = dpdks
            .map(|(turn, _)| rounds.ratio(0, turn))
            .collect::<Result<Vec<_>>>()?;
        let mut figures = rounds.figures()?;
        let crates_at = 1 + ratios.len();
        figures.splice(crates_at..crates_at, crates.figures()?);
        let mut figures = figures.into_iter();
        let figures = field
            .iter()
            .map(|contender| contender.as_ref().and_then(|_| figures.next()));
        Ok((figures.collect(), ratios.into_iter().reduce(f64::min)))
    }
}
