//! The routing tables that the suites load: the Internet's, and generated ones.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use fib::{Addressing, V4, V6};
use ipnet::IpNet;

/// A prefix of either family, with its address at the top of 128 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Prefix {
    pub start: u128,
    pub len: u8,
}

impl Prefix {
    pub const ALL: Self = Self { start: 0, len: 0 };

    pub fn random_address(self, rng: &mut Rng) -> u128 {
        self.start | rng.u128(..).unbounded_shr(self.len.into())
    }

    /// A random prefix of length `len` inside this one.
    fn random_part(self, rng: &mut Rng, len: u8) -> Self {
        Self::round(self.random_address(rng), len)
    }

    pub fn round(address: u128, len: u8) -> Self {
        let start = address & !u128::MAX.unbounded_shr(len.into());
        Self { start, len }
    }
}

impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        let (start, len) = match net {
            IpNet::V4(net) => V4::bits(net),
            IpNet::V6(net) => V6::bits(net),
        };
        Self { start, len }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4,
    V6,
}

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.pick("IPv4", "IPv6"))
    }
}

/// Prefix lengths and their share in a thousand, about as on the Internet.
const V4_LENGTHS: &[(u8, u32)] = &[
    (14, 2),
    (15, 2),
    (16, 13),
    (17, 8),
    (18, 13),
    (19, 24),
    (20, 44),
    (21, 50),
    (22, 109),
    (23, 104),
    (24, 631),
];
/// The same for the parts that the holders of IPv6 /32s announce.
const V6_LENGTHS: &[(u8, u32)] = &[
    (33, 25),
    (34, 25),
    (36, 55),
    (38, 25),
    (40, 115),
    (42, 25),
    (44, 120),
    (45, 20),
    (46, 25),
    (47, 40),
    (48, 525),
];

impl Version {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        match self {
            Self::V4 => v4,
            Self::V6 => v6,
        }
    }

    pub fn net(self, prefix: Prefix) -> IpNet {
        match self {
            Self::V4 => V4::prefix(prefix.start, prefix.len).into(),
            Self::V6 => V6::prefix(prefix.start, prefix.len).into(),
        }
    }

    /// The address whose bits are the first of `bits`.
    pub fn address(self, bits: u128) -> IpAddr {
        self.net(Prefix::round(bits, 128)).addr()
    }

    /// The size of the Internet's table.
    pub fn full_size(self) -> usize {
        self.pick(1_042_325, 246_175)
    }

    /// The Internet's table, or without `RIPWIRE_DATA` a generated one of its size.
    pub fn full_table(self) -> Result<Vec<Prefix>> {
        let Some(text) = self.read("txt")? else {
            return Ok(self.generate(self.full_size()));
        };
        text.lines().map(parse).collect()
    }

    /// A day's announcements (`true`) and withdrawals, or without `RIPWIRE_DATA` random ones.
    pub fn updates(self) -> Result<Vec<(IpNet, bool)>> {
        let Some(text) = self.read("updates")? else {
            let (table, mut rng) = (self.full_table()?, Rng::with_seed(3));
            let update = |_| (self.net(table[rng.usize(..table.len())]), rng.u8(..8) != 0);
            return Ok((0..200_000).map(update).collect());
        };
        let update = |line: &str| {
            let (kind, prefix) = line
                .split_once(' ')
                .context("an update is `A` or `W`, and a prefix")?;
            Ok((self.net(parse(prefix)?), kind == "A"))
        };
        text.lines().map(update).collect()
    }

    fn read(self, kind: &str) -> Result<Option<String>> {
        let Some(folder) = data_folder() else {
            return Ok(None);
        };
        let name = format!("tables/ris-20260511-{}.{kind}.xz", self.pick("v4", "v6"));
        let xz = Command::new("xz")
            .arg("-dc")
            .arg(folder.join(name))
            .output();
        let xz = xz.context("cannot run xz, which Debian has in xz-utils")?;
        ensure!(
            xz.status.success(),
            "{}",
            String::from_utf8_lossy(&xz.stderr)
        );
        Ok(Some(String::from_utf8(xz.stdout)?))
    }

    /// Distinct prefixes all over the address space, sorted.
    pub fn generate(self, count: usize) -> Vec<Prefix> {
        match self {
            Self::V4 => distinct(count, |rng| {
                let len = weighted(rng, V4_LENGTHS);
                // Neither 0/8, 10/8, 127/8 nor multicast, which the Internet lacks too.
                let first = rng.u128(1..222);
                let first = first + u128::from(first >= 10) + u128::from(first >= 126);
                Prefix::round(first << 120, 8).random_part(rng, len)
            }),
            Self::V6 => clustered(count, |rng| {
                Prefix::round(rng.u128(0x2400..0x2500) << 112, 16)
            }),
        }
    }
}

/// Says where the full tables come from.
pub fn origin() -> &'static str {
    match data_folder() {
        Some(_) => "The full tables are the Internet's.",
        None => "`RIPWIRE_DATA` was not set, so the full tables are generated.",
    }
}

fn data_folder() -> Option<PathBuf> {
    std::env::var_os("RIPWIRE_DATA").map(PathBuf::from)
}

fn parse(text: &str) -> Result<Prefix> {
    let net: IpNet = text
        .parse()
        .with_context(|| format!("`{text}` is no prefix"))?;
    Ok(net.into())
}

/// IPv6 as registries hand it out: /32s, some of whose holders also announce many parts of one
/// corner of theirs.
fn clustered(count: usize, registry: impl Fn(&mut Rng) -> Prefix) -> Vec<Prefix> {
    let (mut corner, mut parts_left) = (Prefix::ALL, 0);
    distinct(count, |rng| {
        if parts_left > 0 {
            parts_left -= 1;
            let len = weighted(rng, V6_LENGTHS);
            return corner.random_part(rng, len);
        }
        let allocation = registry(rng).random_part(rng, 32);
        let corner_len = rng.u8(32..=42);
        corner = allocation.random_part(rng, corner_len);
        parts_left = weighted(rng, &[(0, 600), (3, 250), (20, 135), (250, 15)]);
        allocation
    })
}

fn distinct(count: usize, mut draw: impl FnMut(&mut Rng) -> Prefix) -> Vec<Prefix> {
    let rng = &mut Rng::with_seed(count as u64);
    let mut seen = HashSet::with_capacity(count);
    while seen.len() < count {
        seen.insert(draw(rng));
    }
    let mut prefixes: Vec<_> = seen.into_iter().collect();
    prefixes.sort_unstable();
    prefixes
}

/// Draws from values whose shares add up to a thousand.
fn weighted(rng: &mut Rng, shares: &[(u8, u32)]) -> u8 {
    let mut rest = rng.u32(..1000);
    for &(value, share) in shares {
        if rest < share {
            return value;
        }
        rest -= share;
    }
    unreachable!("the shares fall short of a thousand")
}
