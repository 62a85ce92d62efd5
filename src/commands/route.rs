//! `ripwire route get`.

use control::api::Client;
use control::kernel::report::{Handoff, Lookup, RouteQuery};
use control::run_dir::RunDir;
use forward::Reason;
use linux::Family;

use super::show::print_handoff;
use crate::arguments::RouteGet;
use crate::exit::Failure;
use crate::output::{BAD, Cell, GOOD, Output, Table, WARNING};

pub fn get(options: RouteGet, run_dir: &RunDir, out: &mut Output) -> anyhow::Result<()> {
    let client = Client::new(run_dir);
    let lookup = client.route_get(RouteQuery {
        destination: options.address,
        source: options.from,
        ingress: options.iif,
        vrf: options.vrf,
        mark: options.mark.unwrap_or(0),
    })?;
    let lookup = lookup.ok_or_else(|| {
        Failure::NotRunning("no snapshot is live yet: Linux forwards everything".into())
    })?;
    out.report(&lookup, |out, lookup| {
        print(out, lookup);
        // The answer stands without the causes.
        let kernel = client.status().ok().and_then(|status| status.kernel);
        let handoffs = kernel.iter().flat_map(|kernel| &kernel.handoffs);
        for handoff in handoffs.filter(|handoff| explains(handoff, lookup)) {
            print_handoff(out, handoff);
        }
    });
    Ok(())
}

/// Whether this is a cause that sends the destination's packets to Linux.
fn explains(handoff: &Handoff, lookup: &Lookup) -> bool {
    let family = Family::of(lookup.destination).name();
    if handoff.family.as_ref().is_some_and(|it| it != family) {
        return false;
    }
    let Some(interface) = &handoff.interface else {
        let mut reasons = lookup.to_linux.iter().chain(lookup.except_from.values());
        return reasons.any(|it| *it == handoff.reason);
    };
    let is_way_out = lookup
        .next_hops
        .iter()
        .any(|hop| hop.interface == *interface);
    let can_apply = match Reason::from_name(&handoff.reason) {
        Some(Reason::EgressNotServed | Reason::EgressTakesNoRedirect) => is_way_out,
        _ => true,
    };
    let reasons = [
        lookup.to_linux.as_ref().filter(|_| can_apply),
        lookup.except_from.get(interface),
        lookup.except_towards.get(interface),
    ];
    reasons.contains(&Some(&handoff.reason))
}

fn with_reason(fate: &str, reason: &str) -> String {
    let meaning = Reason::from_name(reason).map_or("", Reason::meaning);
    format!("{fate} ({reason}: {meaning})")
}

fn to_linux(reason: &str) -> String {
    with_reason("to Linux", reason)
}

fn print(out: &mut Output, lookup: &Lookup) {
    let mut table = Table::without_headings();
    table.row(["destination".into(), lookup.destination.into()]);
    table.row(["matches".into(), Cell::optional(lookup.prefix)]);
    if let Some(id) = lookup
        .table
        .filter(|&it| it != u32::from(libc::RT_TABLE_MAIN))
    {
        table.row(["table".into(), id.into()]);
    }
    let path = match (&lookup.to_linux, &lookup.dropped) {
        (None, None) => Cell::styled(GOOD, "fast path"),
        (None, Some(reason)) => Cell::styled(BAD, with_reason("dropped", reason)),
        (Some(reason), _) => Cell::styled(WARNING, to_linux(reason)),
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
    if !lookup.differs_from.is_empty() {
        let from = super::show::firewall::list(&lookup.differs_from);
        let note = format!("from {from}: policy rules choose another route; ask with --iif");
        table.row(["except".into(), note.into()]);
    }
    if lookup.differs_by_source {
        let note = "from some sources: policy rules choose another route; ask with --from";
        table.row(["except".into(), note.into()]);
    }
    for it in &lookup.firewall {
        let (from, rule) = (super::show::firewall::list(&it.from), &it.rule);
        let verdict = match it.verdict.as_str() {
            "dropped" => format!("dropped by {rule}"),
            "flows" => format!("{rule}, so new connections go to Linux"),
            "linux" => format!("{rule}, so what reaches it goes to Linux"),
            _ => rule.clone(),
        };
        table.row(["firewall".into(), format!("from {from}: {verdict}").into()]);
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
