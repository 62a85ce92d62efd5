//! What Linux has counted on each link.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub rx: Direction,
    pub tx: Direction,
    /// Among those received.
    pub multicast: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Direction {
    pub bytes: u64,
    pub packets: u64,
    pub errors: u64,
    pub dropped: u64,
}

/// By the name of each link.
pub fn read() -> std::io::Result<HashMap<String, Statistics>> {
    let table = std::fs::read("/proc/self/net/dev")?;
    Ok(parse(&String::from_utf8_lossy(&table)))
}

fn parse(table: &str) -> HashMap<String, Statistics> {
    let row = |line: &str| {
        let (name, counts) = line.split_once(':')?;
        let counts = counts.split_whitespace().map(|it| it.parse().ok());
        // Eight columns for each direction.
        let counts: [u64; 16] = counts.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        let [rx, tx] = [0, 8].map(|first| Direction {
            bytes: counts[first],
            packets: counts[first + 1],
            errors: counts[first + 2],
            dropped: counts[first + 3],
        });
        let multicast = counts[7];
        Some((name.trim().to_owned(), Statistics { rx, tx, multicast }))
    };
    table.lines().filter_map(row).collect()
}

#[cfg(test)]
#[test]
fn each_direction_has_its_own_columns() {
    let table = "Inter-|   Receive  |  Transmit\n  eth0: 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16\n";
    let Statistics { rx, tx, multicast } = parse(table)["eth0"];
    let columns = [rx, tx].map(|it| [it.bytes, it.packets, it.errors, it.dropped]);
    assert_eq!((columns, multicast), ([[1, 2, 3, 4], [9, 10, 11, 12]], 8));
}
