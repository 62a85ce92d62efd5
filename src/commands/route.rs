//! `ripwire route get`.

use std::net::IpAddr;

use control::api::Client;
use control::kernel::report::Lookup;
use control::run_dir::RunDir;
use forward::Reason;

use crate::exit::Failure;
use crate::output::{Cell, GOOD, Output, Table, WARNING};

pub fn get(address: IpAddr, run_dir: &RunDir, out: &mut Output) -> anyhow::Result<()> {
    let lookup = Client::new(run_dir).route_get(address)?;
    let lookup = lookup.ok_or_else(|| {
        Failure::NotRunning("no snapshot is live yet: Linux forwards everything".into())
    })?;
    out.report(&lookup, print);
    Ok(())
}

fn to_linux(reason: &str) -> String {
    let meaning = Reason::from_name(reason).map_or("", Reason::meaning);
    format!("to Linux ({reason}: {meaning})")
}

fn print(out: &mut Output, lookup: &Lookup) {
    let mut table = Table::without_headings();
    table.row(["destination".into(), lookup.destination.into()]);
    table.row(["matches".into(), Cell::optional(lookup.prefix)]);
    let path = match &lookup.to_linux {
        None => Cell::styled(GOOD, "fast path"),
        Some(reason) => Cell::styled(WARNING, to_linux(reason)),
    };
    table.row(["path".into(), path]);
    for (way, exceptions) in [
        ("from", &lookup.except_from),
        ("towards", &lookup.except_towards),
    ] {
        for (interface, reason) in exceptions {
            let exception = format!("{way} {interface}: {}", to_linux(reason));
            table.row(["except".into(), Cell::styled(WARNING, exception)]);
        }
    }
    for hop in &lookup.next_hops {
        let gateway = hop
            .gateway
            .map_or("directly".into(), |gateway| format!("via {gateway}"));
        let mac = hop.mac.as_deref().unwrap_or("MAC address not resolved yet");
        let weight = match lookup.next_hops.len() {
            1 => String::new(),
            _ => format!(", weight {}", hop.weight),
        };
        table.row([
            "next hop".into(),
            format!("{gateway} on {} ({mac}){weight}", hop.interface).into(),
        ]);
    }
    if let Some(mtu) = lookup.mtu {
        table.row(["mtu".into(), mtu.into()]);
    }
    out.text(table.take());
}
