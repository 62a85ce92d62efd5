//! Seeded random tables, held against a scan of all their routes.

#![cfg(feature = "std")]

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use ripwire_fib::{
    Addressing, Compiler, Family, InstructionSet, Memory, NotATrie, Trie, V4, V6, lookup_v4,
    lookup_v6,
};

const PAGE: usize = 65536;

/// Runs a generic test once for each family.
macro_rules! for_both_families {
    ($($test:ident),* $(,)?) => {
        mod v4 { $(#[test] fn $test() { super::$test::<super::V4>() })* }
        mod v6 { $(#[test] fn $test() { super::$test::<super::V6>() })* }
    };
}

for_both_families!(
    random_tables_answer_as_a_scan_does,
    every_prefix_length_nests,
    all_hops_come_back,
    changes_give_what_a_fresh_compilation_gives,
    churn_leaves_bounded_garbage,
    a_change_rewrites_little,
    a_change_recompiles_only_what_it_touches,
    growing_route_by_route_keeps_lookups_short,
    no_table_takes_more_than_its_share_of_memory,
    dense_tables_answer_as_a_scan_does,
    changes_in_dense_tables_give_what_a_fresh_compilation_gives,
    small_tables_fit_one_page,
    corrupt_bytes_are_harmless,
);

fn host_bits(len: u8) -> u128 {
    u128::MAX.unbounded_shr(len.into())
}

/// A compiler beside a plain list of the same routes.
struct Table<F: Family> {
    compiler: Compiler<F>,
    routes: BTreeMap<(u128, u8), u16>,
    /// The edges of every prefix that the table ever held.
    edges: Vec<u128>,
}

impl<F: Family> Table<F> {
    fn new() -> Self {
        Self {
            compiler: Compiler::new(),
            routes: BTreeMap::new(),
            edges: vec![0, u128::MAX],
        }
    }

    fn random(rng: &mut Rng, routes: usize) -> Self {
        let mut table = Self::new();
        let hops = [3, 255, 300, u16::MAX][rng.usize(..4)];
        (0..routes).for_each(|_| table.insert_random(rng, hops));
        table
    }

    fn insert(&mut self, bits: u128, len: u8, hop: u16) {
        let prefix = F::prefix(bits, len);
        let (start, len) = F::bits(prefix);
        let before = self.routes.insert((start, len), hop);
        assert_eq!(self.compiler.insert(prefix, hop), before);
        let last = start | host_bits(len);
        self.edges
            .extend([start.wrapping_sub(1), start, last, last.wrapping_add(1)]);
    }

    /// Prefixes cluster round earlier ones, so that they nest, touch and crowd their nodes.
    fn insert_random(&mut self, rng: &mut Rng, hops: u16) {
        let len = match rng.bool() {
            true => rng.u8(..=F::BITS),
            false => F::BITS / 8 * rng.u8(2..=8),
        };
        let near = self.edges[rng.usize(..self.edges.len())];
        let shared = len.saturating_sub(rng.u8(..24));
        let bits = near ^ (rng.u128(..) & host_bits(shared));
        self.insert(bits, len, rng.u16(..=hops));
    }

    fn remove_random(&mut self, rng: &mut Rng) {
        let near = self.edges[rng.usize(..self.edges.len())];
        let mut onwards = self.routes.range((near, 0)..).chain(&self.routes);
        if let Some((&(start, len), &hop)) = onwards.next() {
            self.routes.remove(&(start, len));
            assert_eq!(self.compiler.remove(F::prefix(start, len)), Some(hop));
        }
    }

    fn scan(&self, address: u128) -> u16 {
        let holds = |(start, len): (u128, u8)| address & !host_bits(len) == start;
        let matches = self.routes.iter().filter(|(prefix, _)| holds(**prefix));
        let longest = matches.max_by_key(|((_, len), _)| len);
        longest.map_or(0, |(_, hop)| *hop)
    }

    fn compiled(&mut self) -> Vec<u8> {
        self.compiler.compile().unwrap().to_vec()
    }

    fn compiled_afresh(&self) -> Vec<u8> {
        let mut fresh = Compiler::<F>::new();
        for (&(start, len), &hop) in &self.routes {
            fresh.insert(F::prefix(start, len), hop);
        }
        fresh.compile().unwrap().to_vec()
    }

    #[track_caller]
    fn assert_matches_scan(&mut self, seed: u64) {
        let hops = answers::<F>(&self.compiled(), &self.edges);
        for (address, hop) in self.edges.iter().zip(hops) {
            assert_eq!(hop, self.scan(*address), "seed {seed}, {address:032x}");
        }
    }
}

/// The trie's answers, which every way of asking must agree on.
fn answers<F: Family>(bytes: &[u8], addresses: &[u128]) -> Vec<u16> {
    let trie = Trie::<F>::new(bytes).unwrap();
    let addresses: Vec<_> = addresses.iter().map(|bits| F::address(*bits)).collect();
    let singly: Vec<_> = addresses.iter().map(|a| trie.lookup(*a)).collect();
    let batches = |set| [1, 7, 33, 64, 200].map(|batch| (set, batch));
    for (set, batch) in InstructionSet::available().flat_map(batches) {
        let mut hops = vec![0xdead; addresses.len()];
        for (addresses, hops) in addresses.chunks(batch).zip(hops.chunks_mut(batch)) {
            trie.limited_to(set).lookup_batch(addresses, hops);
        }
        assert!(hops == singly, "{set:?} batches of {batch} differ");
    }
    singly
}

fn random_tables_answer_as_a_scan_does<F: Family>() {
    for seed in 0..60 {
        let routes = [0, 1, 5, 40, 250, 1000][seed as usize % 6];
        Table::<F>::random(&mut Rng::with_seed(seed), routes).assert_matches_scan(seed);
    }
}

fn every_prefix_length_nests<F: Family>() {
    for address in [0, u128::MAX, Rng::with_seed(1).u128(..)] {
        let mut table = Table::<F>::new();
        for len in 0..=F::BITS {
            table.insert(address, len, u16::from(len) + 1);
            table.assert_matches_scan(len.into());
        }
    }
}

fn all_hops_come_back<F: Family>() {
    let host = |hop: u16| u128::from(hop) << (128 - F::BITS);
    let mut table = Table::<F>::new();
    (1..=u16::MAX).for_each(|hop| table.insert(host(hop), F::BITS, hop));
    let hosts: Vec<_> = (0..=u16::MAX).map(host).collect();
    let hops = answers::<F>(&table.compiled(), &hosts);
    assert!(hops.into_iter().eq(0..=u16::MAX));
}

fn changes_give_what_a_fresh_compilation_gives<F: Family>() {
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let mut table = Table::<F>::new();
        // The table grows past the large root's threshold and shrinks back below it.
        for round in 0..240 {
            for _ in 0..rng.usize(1..16) {
                match rng.u8(..10) < if round < 110 { 9 } else { 1 } {
                    true => table.insert_random(rng, 300),
                    false => table.remove_random(rng),
                }
            }
            let updated = answers::<F>(&table.compiled(), &table.edges);
            let fresh = answers::<F>(&table.compiled_afresh(), &table.edges);
            assert!(updated == fresh, "seed {seed}, round {round}");
        }
        table.assert_matches_scan(seed);
    }
}

fn churn_leaves_bounded_garbage<F: Family>() {
    let rng = &mut Rng::with_seed(7);
    let mut table = Table::<F>::random(rng, 30_000);
    for round in 0..300 {
        for _ in 0..100 {
            table.remove_random(rng);
            if round < 100 {
                table.insert_random(rng, 300);
            }
        }
        let size = table.compiler.compile().unwrap().len();
        if round % 20 == 19 {
            let needed = table.compiled_afresh().len();
            assert!(size <= needed + needed / 6, "{size} bytes for {needed}");
        }
    }
}

fn a_change_rewrites_little<F: Family>() {
    let rng = &mut Rng::with_seed(8);
    let mut table = Table::<F>::new();
    (0..20_000).for_each(|_| table.insert(rng.u128(..), 24, rng.u16(1..)));
    let before = table.compiled();
    // In a fresh compilation, a node at the very start would move all the others.
    table.insert(0, F::BITS, 1);
    let after = table.compiled();
    let rewritten = before.iter().zip(&after).filter(|(a, b)| a != b).count();
    assert!((1..200).contains(&rewritten), "{rewritten} bytes");
}

/// `count` prefixes of `len` bits, anywhere in one of `shared` bits.
fn scattered<F: Family>(rng: &mut Rng, count: usize, shared: u8, len: u8, hops: u16) -> Table<F> {
    let (mut table, range) = (Table::new(), rng.u128(..) & !host_bits(shared));
    while table.routes.len() < count {
        table.insert(
            range | rng.u128(..) & host_bits(shared),
            len,
            rng.u16(1..=hops),
        );
    }
    table
}

fn a_change_recompiles_only_what_it_touches<F: Family>() {
    // In lines of leaves, in lists, and in one large array of leaves.
    let shapes = if F::BITS == 32 {
        [(8, 24), (10, 32), (16, 32)]
    } else {
        [(8, 24), (16, 48), (48, 64)]
    };
    for (shared, len) in shapes {
        changes_recompile_little::<F>(shared, len);
    }
}

fn changes_recompile_little<F: Family>(shared: u8, len: u8) {
    let rng = &mut Rng::with_seed(11);
    let mut table = scattered::<F>(rng, 30_000, shared, len, 64);
    table.compiler.compile().unwrap();
    assert_eq!(table.compiler.work(), 30_000);
    let prefixes: Vec<_> = table.routes.keys().copied().collect();
    for change in 0..500 {
        let (start, _) = prefixes[rng.usize(..prefixes.len())];
        match change % 3 {
            0 => table.insert(start, len, 65),
            1 => table.insert(start ^ 1 << (128 - len), len, 66),
            _ => table.remove_random(rng),
        }
        let before = table.compiler.work();
        table.compiler.compile().unwrap();
        let routes = table.compiler.work() - before;
        assert!(routes <= 100, "change {change} took {routes} routes");
    }
    let updated = answers::<F>(&table.compiled(), &table.edges);
    assert!(updated == answers::<F>(&table.compiled_afresh(), &table.edges));
}

fn growing_route_by_route_keeps_lookups_short<F: Family>() {
    let (shared, len) = if F::BITS == 32 { (14, 32) } else { (16, 48) };
    let mut whole = scattered::<F>(&mut Rng::with_seed(12), 10_000, shared, len, 64);
    let mut routes: Vec<_> = whole.routes.iter().collect();
    Rng::with_seed(12).shuffle(&mut routes);
    let mut grown = Table::<F>::new();
    for (&(start, len), &hop) in routes {
        grown.insert(start, len, hop);
        grown.compiler.compile().unwrap();
    }
    let (fresh, _) = footprint(&mut whole);
    let (lines, _) = footprint(&mut grown);
    assert!(lines < fresh + 0.2, "{lines} lines for {fresh}");
    let work = grown.compiler.work();
    assert!(work < 10_000 * 100, "{work} routes");
}

fn no_table_takes_more_than_its_share_of_memory<F: Family>() {
    let root = 4 << 16;
    let rng = &mut Rng::with_seed(13);
    for (hops, step) in [(200, 3), (u16::MAX, 3), (u16::MAX, 11)] {
        // Lone hosts, and chains that branch off from them every few bits.
        for chained in [false, true] {
            let mut table = scattered::<F>(rng, 500, 0, F::BITS, hops);
            let hosts: Vec<_> = table.routes.keys().copied().filter(|_| chained).collect();
            for (host, len) in hosts {
                for bit in (128 - len..112).step_by(step) {
                    table.insert(host ^ 1 << bit, len, rng.u16(1..=hops));
                }
            }
            let each = (table.compiled().len() - root) / table.routes.len();
            assert!(each <= 200, "{each} bytes a route");
        }
    }
}

/// Whole batches of these end in leaves or lists, which scattered prefixes seldom do.
fn dense_tables_answer_as_a_scan_does<F: Family>() {
    for (seed, hops) in (0..).zip([3, 255, 256, 270, 1000, u16::MAX]) {
        for spread in [10, 14, 20] {
            let (rng, len) = (&mut Rng::with_seed(seed), F::BITS / 4 + 16);
            let mut table = scattered::<F>(rng, 400, len - spread, len, hops);
            (0..10).for_each(|_| table.insert_random(rng, hops));
            rng.shuffle(&mut table.edges);
            table.assert_matches_scan(seed);
        }
    }
}

fn changes_in_dense_tables_give_what_a_fresh_compilation_gives<F: Family>() {
    for seed in 0..12 {
        let (rng, len) = (&mut Rng::with_seed(seed), F::BITS / 2 + 12);
        let mut table = scattered::<F>(rng, 300, len - [9, 12, 20][seed as usize % 3], len, 64);
        for round in 0..40 {
            // Some routes are too long for the leaves round them, and some hops too high.
            let near = table.edges[rng.usize(2..table.edges.len())];
            let hop = if rng.u8(..10) == 0 { 300 } else { rng.u16(..4) };
            table.insert(near, rng.u8(len - 12..len + 2), hop);
            table.remove_random(rng);
            let updated = answers::<F>(&table.compiled(), &table.edges);
            let fresh = answers::<F>(&table.compiled_afresh(), &table.edges);
            assert!(updated == fresh, "seed {seed}, round {round}");
        }
    }
}

/// Memory that notes which cache lines are read, the header aside.
struct Watched<'a>(&'a [u8], RefCell<BTreeSet<u32>>);

impl Memory for Watched<'_> {
    fn read<T: bytemuck::Pod>(&self, offset: u32) -> Option<T> {
        self.1
            .borrow_mut()
            .extend((offset >= 64).then_some(offset / 64));
        self.0.read(offset)
    }
}

/// The cache lines that a look-up of a route reads on average, and the bytes that all of them do.
fn footprint<F: Family>(table: &mut Table<F>) -> (f64, usize) {
    let bytes = table.compiled();
    let (mut reads, mut all) = (0, BTreeSet::new());
    for (start, _) in table.routes.keys() {
        let watched = Watched(&bytes, RefCell::default());
        match F::BITS {
            32 => lookup_v4(&watched, V4::address(*start)),
            _ => lookup_v6(&watched, V6::address(*start)),
        };
        reads += watched.1.borrow().len();
        all.extend(watched.1.take());
    }
    (reads as f64 / table.routes.len() as f64, 64 * all.len())
}

#[test]
fn a_dense_ipv4_table_takes_one_byte_of_leaves() {
    let (lines, bytes) = footprint(&mut scattered::<V4>(
        &mut Rng::with_seed(14),
        30_000,
        12,
        28,
        64,
    ));
    assert_eq!(lines, 2.0);
    assert_eq!(bytes, (1 << 16) + (4 << 6));
}

#[test]
fn sparse_ipv6_routes_take_a_branch_and_a_list() {
    let (lines, bytes) = footprint(&mut scattered::<V6>(
        &mut Rng::with_seed(15),
        25_000,
        15,
        48,
        64,
    ));
    assert!(lines < 3.05, "{lines} lines");
    assert!(bytes < 25_000 * 7, "{bytes} bytes");
}

fn small_tables_fit_one_page<F: Family>() {
    let rng = &mut Rng::with_seed(9);
    let mut table = Table::<F>::random(rng, 1000);
    assert!(table.compiled().len() > PAGE);
    while table.routes.len() > 50 {
        table.remove_random(rng);
        table.compiled();
    }
    assert!(table.compiled().len() < PAGE);
}

fn corrupt_bytes_are_harmless<F: Family>() {
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let mut table = Table::<F>::random(rng, [100, 600][seed as usize % 2]);
        let mut bytes = table.compiled();
        let sound = answers::<F>(&bytes, &table.edges);
        let words = bytes.len() / 4;
        for _ in 0..words / 8 {
            // Entries copied elsewhere make cycles; flipped bits make wild offsets and widths.
            let (from, to) = (4 * rng.usize(2..words), 4 * rng.usize(2..words));
            bytes.copy_within(from..from + 4, to);
            bytes[rng.usize(8..4 * words)] ^= 1 << rng.u8(..8);
        }
        bytes.truncate(bytes.len() - rng.usize(..300));
        assert!(answers::<F>(&bytes, &table.edges) != sound, "seed {seed}");
    }
}

#[test]
fn crowded_ipv6_groups_stay_within_the_step_limit() {
    // Every group of one address has a dense cluster round it, which takes a branch or more.
    let address = 0x8000_8000_8000_8000_8000_8000_8000_8000_u128;
    for cluster in [11, 12, 121, 122, 700, 1331, 1332, 5000] {
        let mut table = Table::<V6>::new();
        let mut expected = Vec::new();
        for len in (16..=128).step_by(16) {
            for step in 1..=cluster {
                let neighbour = address + (u128::from(step) << (128 - len));
                table.insert(neighbour, len, step);
                expected.push((neighbour, step));
            }
        }
        let (addresses, hops): (Vec<_>, Vec<_>) = expected.into_iter().unzip();
        assert!(answers::<V6>(&table.compiled(), &addresses) == hops);
    }
}

#[test]
fn the_deepest_ipv6_tries_stay_within_the_step_limit() {
    // Hosts that part from one address at every few bits leave nothing to skip.
    for step in [1, 4, 5, 13] {
        let mut table = Table::<V6>::new();
        for bit in (0..128).step_by(step) {
            table.insert(1 << bit, 128, u16::MAX - bit);
        }
        table.assert_matches_scan(step as u64);
    }
}

#[test]
fn foreign_and_short_bytes_are_refused() {
    let bytes = Table::<V4>::new().compiled();
    assert_eq!(Trie::<V6>::new(&bytes).err(), Some(NotATrie::Header));
    assert_eq!(Trie::<V4>::new(&[0; PAGE]).err(), Some(NotATrie::Header));
    for len in [0, 7, bytes.len() - 1] {
        let refusal = Trie::<V4>::new(&bytes[..len]).err();
        assert_eq!(refusal, Some(NotATrie::Truncated));
    }
}

/// Memory in separate pages, as the XDP program has it.
struct Paged(Vec<u8>);

impl Memory for Paged {
    fn read<T: bytemuck::Pod>(&self, offset: u32) -> Option<T> {
        assert_eq!(offset as usize % size_of::<T>(), 0, "unaligned read");
        let page = self.0.chunks(PAGE).nth(offset as usize / PAGE)?;
        page.read(offset % PAGE as u32)
    }
}

#[test]
fn reads_are_aligned_and_stay_within_a_page() {
    fn check<F: Family>(lookup: fn(&Paged, F::Address) -> u16) {
        let mut table = Table::<F>::random(&mut Rng::with_seed(10), 50_000);
        let paged = Paged(table.compiled());
        let hops = table.edges.iter().map(|a| lookup(&paged, F::address(*a)));
        assert!(hops.eq(answers::<F>(&paged.0, &table.edges)));
    }
    check::<V4>(lookup_v4);
    check::<V6>(lookup_v6);
}
