//! The user that the control and dataplane processes become.

use std::fmt;
use std::fs;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use rustix::process::{Gid, Uid};

/// The account that the package makes.
const ACCOUNT: &str = "ripwire";
/// Neither useradd nor systemd hands these out.
const SPARE_IDS: RangeInclusive<u32> = 65520..=65533;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct User {
    pub uid: Uid,
    pub gid: Gid,
}

impl User {
    pub const ROOT: Self = Self {
        uid: Uid::ROOT,
        gid: Gid::ROOT,
    };

    /// The user that the `user` key stands for.
    pub fn find(named: Option<&str>) -> Result<Self> {
        let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
        Self::among(named, &read("/etc/passwd"), &read("/etc/group"))
    }

    fn among(named: Option<&str>, users: &str, groups: &str) -> Result<Self> {
        let account = |column: usize, wanted: &str| {
            let row = rows(users).find(|row| row.get(column) == Some(&wanted))?;
            Self::new(row.get(2)?, row.get(3)?)
        };
        let Some(named) = named else {
            let is_taken = |id: &str| {
                (rows(users).chain(rows(groups)))
                    .any(|row| row.iter().skip(2).take(2).any(|it| *it == id))
            };
            let spare = || SPARE_IDS.map(|id| id.to_string()).find(|id| !is_taken(id));
            return (account(0, ACCOUNT).or_else(|| spare().and_then(|id| Self::new(&id, &id))))
                .context("there is no account `ripwire`, and no spare id; set `user`");
        };
        let numbered = || account(2, named).or_else(|| Self::new(named, named));
        account(0, named).or_else(numbered).with_context(|| {
            format!(
                "user: /etc/passwd has no user {named:?}; add it with useradd, or give its number"
            )
        })
    }

    fn new(uid: &str, gid: &str) -> Option<Self> {
        // To the kernel, the last number means "leave it as it is".
        let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
        Some(Self {
            uid: Uid::from_raw(id(uid)?),
            gid: Gid::from_raw(id(gid)?),
        })
    }

    /// Whether this user namespace has both ids, and lets a process leave its groups.
    pub fn is_within_reach(self) -> bool {
        // A kernel without user namespaces has none of these files.
        let read = |name| fs::read_to_string(format!("/proc/self/{name}")).ok();
        let has = |name, id| read(name).is_none_or(|map| is_mapped(&map, id));
        has("uid_map", self.uid.as_raw())
            && has("gid_map", self.gid.as_raw())
            && read("setgroups").is_none_or(|rule| rule.trim() != "deny")
    }

    /// The reverse of `to_string`.
    pub fn parse(text: &str) -> Option<Self> {
        let (uid, gid) = text.split_once(':')?;
        Self::new(uid, gid)
    }
}

impl fmt::Display for User {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.uid.as_raw(), self.gid.as_raw())
    }
}

/// Each line has the first id inside, the first outside, and a count.
fn is_mapped(map: &str, id: u32) -> bool {
    map.lines().any(|line| {
        let numbers: Vec<u32> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(numbers[..], [first, _, count] if id >= first && id - first < count)
    })
}

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().map(|line| line.split(':').collect())
}

#[cfg(test)]
#[test]
fn the_key_comes_first_then_the_account_then_an_id_that_nobody_has() {
    let others = "root:x:0:0::/root:/bin/sh\nbroken\nann:x:65520:65521::/:/bin/sh\n";
    let packaged = format!("{others}ripwire:x:998:997::/:/usr/sbin/nologin\n");
    for (named, users, expected) in [
        (None, packaged.as_str(), Some("998:997")),
        (None, others, Some("65523:65523")),
        (Some("ann"), &packaged, Some("65520:65521")),
        (Some("998"), &packaged, Some("998:997")),
        (Some("4242"), &packaged, Some("4242:4242")),
        (Some("root"), &packaged, Some("0:0")),
        (Some("ripwire"), others, None),
        (Some("broken"), others, None),
        (Some("4294967295"), others, None),
    ] {
        let found = User::among(named, users, "staff:x:65522:ann\n").ok();
        assert_eq!(found, expected.and_then(User::parse), "{named:?}");
    }
}

#[cfg(test)]
#[test]
fn a_user_namespace_has_the_ids_of_its_ranges() {
    let map = "   0   1000      1\n  10 100000  65510\n";
    let found = [0, 1, 10, 65519, 65520].map(|id| is_mapped(map, id));
    assert_eq!(found, [true, false, true, true, false]);
}
