//! `show neighbors`.

use control::speaker::report::{ByReason, Neighbor};

use crate::output::{Cell, GOOD, Output, Table, WARNING, units};

pub fn print(out: &mut Output, neighbors: &[Neighbor]) {
    let mut table = Table::new([
        "NEIGHBOR",
        "INTERFACE",
        "VRF",
        "VERSION",
        ">UPTIME",
        ">LAST UPDATE",
        ">ROUTES",
        "BFD",
        "DEMAND",
        "IGNORED",
    ])
    .showing("VRF", neighbors.iter().any(|it| it.vrf.is_some()));
    for neighbor in neighbors {
        let bfd = match &neighbor.bfd {
            Some(session) => Cell::styled(
                if session.state == "up" { GOOD } else { WARNING },
                &session.state,
            ),
            None => "-".into(),
        };
        table.row([
            neighbor.address.into(),
            neighbor.interface.as_str().into(),
            super::vrf_cell(&neighbor.vrf),
            neighbor.version.as_str().into(),
            Cell::optional(neighbor.uptime_ms.map(|age| units::age(age / 1000))),
            Cell::optional(neighbor.last_update_ms.map(|age| units::age(age / 1000))),
            neighbor.routes.into(),
            bfd,
            Cell::optional(
                neighbor
                    .demand_circuit
                    .as_ref()
                    .map(|circuit| &circuit.state),
            ),
            ignored(&neighbor.ignored_packets, &neighbor.ignored_entries),
        ]);
    }
    out.text(table.take());
}

/// Such as `packets: wrong_key 3; entries: bad_metric 1`.
pub fn ignored(packets: &ByReason, entries: &ByReason) -> Cell {
    let list = |(unit, counts): (&str, &ByReason)| {
        let counts: Vec<_> = counts
            .iter()
            .map(|(reason, count)| format!("{reason} {count}"))
            .collect();
        (!counts.is_empty()).then(|| format!("{unit}: {}", counts.join(", ")))
    };
    let lists: Vec<_> = [("packets", packets), ("entries", entries)]
        .into_iter()
        .filter_map(list)
        .collect();
    match lists.is_empty() {
        true => "-".into(),
        false => Cell::styled(WARNING, lists.join("; ")),
    }
}
