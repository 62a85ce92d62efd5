//! `show flows`.

use control::kernel::report::{Flow, FlowList, FlowStatus};

use crate::output::units::{age, scaled};
use crate::output::{Cell, GOOD, Output, Table, WARNING};

pub fn summary(table: &FlowStatus) -> String {
    let (accelerated, size) = (table.accelerated, scaled(table.bytes as f64));
    let noun = if accelerated == 1 {
        "connection"
    } else {
        "connections"
    };
    format!("{accelerated} {noun} accelerated, in a table of {size}B")
}

pub fn print(out: &mut Output, list: &FlowList) {
    let Some(status) = &list.table else {
        return out.line(
            "There is no flow table. It takes `accelerate_firewall = true` under [dataplane]. \
             If that is set, the log says why.",
        );
    };
    if !list.flows.is_empty() {
        let mut table = Table::new([
            "PROTOCOL",
            "SOURCE",
            "DESTINATION",
            "FROM",
            "TO",
            "NAT",
            ">IDLE",
            "PATH",
        ]);
        for flow in &list.flows {
            table.row([
                flow.protocol.as_str().into(),
                flow.source.to_string().into(),
                flow.destination.to_string().into(),
                Cell::optional(flow.ingress.as_ref()),
                Cell::optional(flow.egress.as_ref()),
                Cell::optional(translation(flow)),
                Cell::optional(flow.idle_ms.map(|idle| age(idle / 1000))),
                match &flow.cause {
                    None => Cell::styled(GOOD, "fast"),
                    Some(cause) => Cell::styled(WARNING, format_args!("Linux: {cause}")),
                },
            ]);
        }
        out.text(table.take());
        out.line("");
    }
    out.line(summary(status));
    if list.truncated {
        out.line("More flows match than are shown. Name an address, or raise --limit.");
    }
}

fn translation(flow: &Flow) -> Option<String> {
    let source = flow.translated_source.map(|it| format!("from {it}"));
    let destination = flow.translated_destination.map(|it| format!("to {it}"));
    let parts = Vec::from_iter(source.into_iter().chain(destination));
    (!parts.is_empty()).then(|| parts.join(" "))
}
