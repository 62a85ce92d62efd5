//! `show announced`.

use control::api::Client;
use control::speaker::report::Selection;
use rip::{Announced, Note};

use super::pages;
use crate::output::{Cell, Output, Table, aside};

pub fn run(selection: &Selection, client: &Client, out: &mut Output) -> anyhow::Result<()> {
    let table = Table::new([
        "PREFIX",
        "INTERFACE",
        "TO",
        "VERSION",
        ">METRIC",
        ">TAG",
        "NEXT HOP",
        "NOTE",
    ]);
    let fetch = |after| Ok(client.announced(selection, after)?);
    if !pages::print(table, fetch, add, out)? && !out.wants_json {
        aside(
            "nothing is announced; `show interfaces` says where RIP is active and in which VRF, and `show filtered` what is held back",
        );
    }
    Ok(())
}

fn add(table: &mut Table<8>, route: &Announced) {
    let to = Vec::from_iter(route.to.iter().map(ToString::to_string));
    let note = route.note.map_or("", |note| match note {
        Note::Summary => "summary",
        Note::Lost => "lost",
        Note::Withdrawn => "withdrawn since a reload",
        Note::SplitHorizon => "split horizon",
        Note::Filtered => "by the export filter",
        Note::Drained => "drained",
        Note::NotForwarded => "Linux does not forward here",
    });
    table.row([
        route.prefix.into(),
        route.interface.as_str().into(),
        to.join(",").into(),
        route.version.as_str().into(),
        route.metric.into(),
        route.tag.into(),
        Cell::optional(route.next_hop),
        note.into(),
    ]);
}
