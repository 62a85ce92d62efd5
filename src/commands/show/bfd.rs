//! The BFD sessions, below `show neighbors`.

use control::speaker::report::{BfdChange, Neighbor};

use crate::output::{Cell, GOOD, Output, Table, WARNING, units};

pub fn print(out: &mut Output, neighbors: &[Neighbor]) {
    let mut table = Table::new([
        "BFD WITH",
        "INTERFACE",
        "VRF",
        "STATE",
        ">FOR",
        "CAUSE",
        ">SENDS",
        ">DETECTS",
        ">FAILURES",
        "LAST FAILURE",
    ])
    .showing("VRF", neighbors.iter().any(|it| it.vrf.is_some()));
    let age = |change: &BfdChange| units::age(change.age_ms / 1000);
    let time = |milliseconds| format!("{milliseconds}ms");
    for neighbor in neighbors {
        let Some(session) = &neighbor.bfd else {
            continue;
        };
        let style = if session.state == "up" { GOOD } else { WARNING };
        let (change, failure) = (session.last_change.as_ref(), session.last_failure.as_ref());
        table.row([
            neighbor.address.into(),
            neighbor.interface.as_str().into(),
            super::vrf_cell(&neighbor.vrf),
            Cell::styled(style, &session.state),
            Cell::optional(change.map(age)),
            Cell::optional(change.map(|it| &it.cause)),
            time(session.transmit_interval_ms).into(),
            Cell::optional(session.detection_time_ms.map(time)),
            session.failures.into(),
            Cell::optional(failure.map(|it| format!("{}, {} ago", it.cause, age(it)))),
        ]);
    }
    if neighbors.iter().any(|it| it.bfd.is_some()) {
        out.text(format_args!("\n{}", table.take()));
    }
}
