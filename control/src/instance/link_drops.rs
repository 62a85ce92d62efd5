//! Frames that a card lost, which only its own statistics show: a redirect fails after the XDP
//! program has counted the packet as forwarded.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    pub receiving: u64,
    pub sending: u64,
}

/// By the name of each link.
pub fn read() -> HashMap<String, Drops> {
    parse(&std::fs::read_to_string("/proc/self/net/dev").unwrap_or_default())
}

fn parse(table: &str) -> HashMap<String, Drops> {
    let row = |line: &str| {
        let (name, counts) = line.split_once(':')?;
        // Eight columns for each direction, of which the fourth is `drop`.
        let mut drops = counts.split_whitespace().skip(3).step_by(8);
        let mut next = || drops.next()?.parse().ok();
        let (receiving, sending) = (next()?, next()?);
        Some((name.trim().to_owned(), Drops { receiving, sending }))
    };
    table.lines().filter_map(row).collect()
}

#[cfg(test)]
#[test]
fn each_direction_has_its_own_column() {
    let table = "Inter-|   Receive  |  Transmit\n  eth0: 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16\n";
    let expected = Drops {
        receiving: 4,
        sending: 12,
    };
    assert_eq!(parse(table), [("eth0".to_owned(), expected)].into());
}
