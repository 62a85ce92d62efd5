//! `ripwire show`.

mod announced;
mod bfd;
mod counters;
mod filtered;
pub(super) mod firewall;
mod flows;
mod interfaces;
mod neighbors;
mod pages;
mod ports;
mod routes;
mod sflow;
mod status;

use control::api::Client;
use control::api::report::RouteFilter;
use control::kernel::report::{FlowFilter, Handoff};
use control::run_dir::RunDir;

use crate::arguments::Show;
use crate::output::{Cell, Output, WARNING, printable};

pub fn run(subject: Show, run_dir: &RunDir, out: &mut Output) -> anyhow::Result<()> {
    let client = Client::new(run_dir);
    match subject {
        Show::Config => {
            let listing = client.configuration()?;
            out.report(&listing.json, |out, _| {
                (listing.text.lines()).for_each(|line| out.line(printable(line)));
            });
        }
        Show::Status => status::run(run_dir, out)?,
        Show::Routes {
            destination,
            source,
            interface,
            vrf,
        } => routes::run(
            RouteFilter {
                prefix: destination.map(|it| it.prefix),
                address: destination.and_then(|it| it.address),
                source,
                interface,
                vrf,
            },
            &client,
            out,
        )?,
        Show::Neighbors => out.report(&client.neighbors()?, |out, list| {
            neighbors::print(out, list);
            bfd::print(out, list);
        }),
        Show::Interfaces => out.report(&client.interfaces()?, |out, list| {
            interfaces::print(out, list)
        }),
        Show::Flows { address, limit } => {
            let filter = FlowFilter {
                address,
                limit: limit.into(),
            };
            out.report(&client.flows(filter)?, flows::print)
        }
        Show::Counters { totals: false } => out.report(&client.counters()?, counters::print),
        Show::Counters { totals: true } => out.report(&client.totals()?, counters::print),
        Show::Announced {
            prefix,
            neighbor,
            place,
        } => {
            announced::run(&place.select(prefix, neighbor)?, &client, out)?;
        }
        Show::Filtered {
            prefix,
            filter,
            neighbor,
            place,
        } => {
            let selection = place.select(prefix, neighbor)?;
            filtered::run(&selection, filter.map(Into::into), &client, out)?;
        }
    }
    Ok(())
}

/// For a column that is shown only where some row is in a VRF.
fn vrf_cell(vrf: &Option<String>) -> Cell {
    vrf.as_deref().unwrap_or("default").into()
}

pub(super) fn print_handoff(out: &mut Output, handoff: &Handoff) {
    let what = super::headline(handoff);
    out.line(format_args!("\n{WARNING}{}{WARNING:#}", printable(&what)));
    out.line(format_args!("  cause:  {}", printable(&handoff.cause)));
    out.line(format_args!("  remedy: {}", printable(&handoff.remedy)));
}
