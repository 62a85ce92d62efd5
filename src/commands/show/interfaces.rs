//! `show interfaces`.

use std::collections::BTreeSet;

use anstyle::Style;
use control::api::report::{Interface, StackDevice};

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
    print_stacks(out, interfaces);
    let handoffs = BTreeSet::from_iter(interfaces.iter().flat_map(|it| &it.handoffs));
    let handoffs = Vec::from_iter(handoffs);
    ports::print_notes(
        out,
        interfaces.iter().flat_map(|it| {
            let lower = it.stack.iter().filter_map(|device| device.port.as_ref());
            it.port.iter().chain(lower)
        }),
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

/// The stacks that are more than a card and its VLAN, and the macvlans that are served unlisted.
fn print_stacks(out: &mut Output, interfaces: &[Interface]) {
    let is_layer = |it: &StackDevice| matches!(&*it.kind, "macvlan" | "bridge" | "bond");
    let stacks = interfaces.iter().map(|it| &it.stack);
    let devices = Vec::from_iter(stacks.filter(|it| it.iter().any(is_layer)).flatten());
    if !devices.is_empty() {
        let mut table = Table::new(["STACK", "KIND", "LINK", "STATE", "FAST PATH"]);
        for device in devices {
            let kind = [Some(device.kind.as_str()), device.settings.as_deref()];
            table.row([
                format!("{}{}", "  ".repeat(device.depth), device.name).into(),
                Vec::from_iter(kind.into_iter().flatten()).join(" ").into(),
                device.link.as_str().into(),
                Cell::optional(device.state.as_deref()),
                ports::mode(device.port.as_ref()),
            ]);
        }
        out.line(format_args!(""));
        out.text(table.take());
    }
    for interface in interfaces.iter().filter(|it| !it.macvlans.is_empty()) {
        let names = interface.macvlans.join(" ");
        let (lower, names) = (printable(&interface.name), printable(&names));
        out.line(format_args!("\nMacvlans on {lower}: {names}"));
    }
}
