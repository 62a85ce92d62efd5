//! `show interfaces`.

use std::collections::BTreeSet;

use anstyle::Style;
use control::api::report::Interface;

use super::{ports, print_handoff};
use crate::output::{BAD, Cell, Output, Table, printable};

pub fn print(out: &mut Output, interfaces: &[Interface]) {
    let mut table = Table::new([
        "INTERFACE",
        "VRF",
        "LINK",
        ">MTU",
        "FAST PATH",
        "RIP",
        ">COST",
        ">NEIGHBORS",
        "ADDRESSES",
    ])
    .showing("VRF", interfaces.iter().any(|it| it.vrf.is_some()));
    let marked = |state: &str, well: &[&str]| {
        Cell::styled(
            if well.contains(&state) {
                Style::new()
            } else {
                BAD
            },
            state,
        )
    };
    for interface in interfaces {
        let addresses: Vec<_> = interface
            .addresses
            .iter()
            .map(ToString::to_string)
            .collect();
        table.row([
            interface.name.as_str().into(),
            super::vrf_cell(&interface.vrf),
            marked(&interface.link, &["up"]),
            Cell::optional(interface.mtu),
            ports::mode(interface.port.as_ref()),
            marked(&interface.rip, &["active", "passive"]),
            interface.cost.into(),
            interface.neighbors.into(),
            Cell::optional((!addresses.is_empty()).then(|| addresses.join(" "))),
        ]);
    }
    out.text(table.take());
    let mut gap = "\n";
    for interface in interfaces {
        if let Some(text) = &interface.description {
            let gap = std::mem::take(&mut gap);
            out.line(format_args!(
                "{gap}{}: {}",
                printable(&interface.name),
                printable(text)
            ));
        }
    }
    let handoffs = BTreeSet::from_iter(interfaces.iter().flat_map(|it| &it.handoffs));
    let handoffs = Vec::from_iter(handoffs);
    ports::print_notes(
        out,
        interfaces.iter().filter_map(|it| it.port.as_ref()),
        &handoffs,
    );
    for Interface {
        name, rip_error, ..
    } in interfaces
    {
        if let Some(cause) = rip_error {
            out.line(format_args!(
                "\n{BAD}RIP is hindered on {name}:{BAD:#} {}",
                printable(cause)
            ));
        }
    }
    for handoff in handoffs {
        print_handoff(out, handoff);
    }
}
