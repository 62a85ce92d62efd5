//! `show counters`.

use std::collections::{BTreeMap, BTreeSet};

use control::api::report::Counters;
use forward::Reason;

use super::neighbors::ignored;
use crate::output::{Cell, FAINT, Output, Table, printable, style_of, units};

pub fn print(out: &mut Output, counters: &Counters) {
    let mut table = Table::new([
        "INTERFACE",
        ">PACKETS IN",
        ">BYTES IN",
        ">PACKETS OUT",
        ">BYTES OUT",
    ]);
    for interface in &counters.interfaces {
        table.row([
            interface.name.as_str().into(),
            interface.rx_packets.into(),
            interface.rx_bytes.into(),
            interface.tx_packets.into(),
            interface.tx_bytes.into(),
        ]);
    }
    out.line(table.take());

    let mut table = Table::new(["PORT", "REASON", "FATE", ">PROGRAM", ">WORKERS", "MEANING"]);
    for port in &counters.ports {
        for &reason in Reason::ALL {
            let [program, workers] = port.get(reason);
            if [program, workers] != [0, 0] || reason == Reason::Forwarded {
                let style = style_of(reason.fate());
                table.row([
                    port.name.as_str().into(),
                    reason.name().into(),
                    Cell::styled(style, reason.fate().name()),
                    program.into(),
                    workers.into(),
                    Cell::styled(FAINT, reason.meaning()),
                ]);
            }
        }
    }
    out.line(table.take());

    let mut table = Table::new(["LINK", ">DROPPED COMING IN", ">DROPPED GOING OUT"]);
    for port in &counters.ports {
        table.row([
            port.name.as_str().into(),
            port.link_rx_dropped.into(),
            port.link_tx_dropped.into(),
        ]);
    }
    out.line(table.take());

    let mut table = Table::new([
        "RIP ON",
        "VRF",
        ">RECEIVED",
        ">SENT",
        ">TRIGGERED",
        ">SEND ERRORS",
        ">OVERRUNS",
        "IGNORED",
    ])
    .showing("VRF", counters.rip.iter().any(|it| it.vrf.is_some()));
    for interface in &counters.rip {
        table.row([
            interface.name.as_str().into(),
            super::vrf_cell(&interface.vrf),
            interface.packets_received.into(),
            interface.packets_sent.into(),
            interface.triggered_updates.into(),
            interface.send_errors.into(),
            interface.receive_overruns.into(),
            ignored(&interface.ignored_packets, &interface.ignored_entries),
        ]);
    }
    out.text(table.take());
    print_clearings(out, counters);
}

fn print_clearings(out: &mut Output, counters: &Counters) {
    let interfaces = (counters.interfaces.iter()).map(|it| (&it.name, it.cleared_ms));
    let ports = counters.ports.iter().map(|it| (&it.name, it.cleared_ms));
    let rip = counters.rip.iter().map(|it| (&it.name, it.cleared_ms));
    let mut by_age = BTreeMap::<_, BTreeSet<&str>>::new();
    for (name, age) in interfaces.chain(ports).chain(rip) {
        if let Some(age) = age {
            by_age.entry(age / 1000).or_default().insert(name);
        }
    }
    let mut gap = "\n";
    for (age, names) in by_age {
        out.line(format_args!(
            "{}cleared {} ago: {}",
            std::mem::take(&mut gap),
            units::age(age),
            printable(&Vec::from_iter(names).join(", "))
        ));
    }
}
