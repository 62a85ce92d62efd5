//! `show filtered`.

use control::api::Client;
use control::speaker::report::Selection;
use rip::{FilterKind, Filtered};

use super::pages;
use crate::commands::warn;
use crate::output::{Cell, Output, Table};

pub fn run(
    selection: &Selection,
    kind: Option<FilterKind>,
    client: &Client,
    out: &mut Output,
) -> anyhow::Result<()> {
    let table = Table::new([
        "PREFIX",
        "FILTER",
        "INTERFACE",
        "FROM",
        ">METRIC",
        ">TAG",
        "REFUSED BY",
    ]);
    let mut incomplete = Vec::new();
    let fetch = |after| {
        let found = client.filtered(selection, kind, after)?;
        incomplete = found.incomplete;
        Ok(found.page)
    };
    pages::print(table, fetch, add, out)?;
    out.flush();
    for name in incomplete {
        warn(format_args!(
            "{name}: `import` refuses more offers than are remembered; `ripwire trace rip -i {name}` shows each as it comes"
        ));
    }
    Ok(())
}

fn add(table: &mut Table<7>, route: &Filtered) {
    let filter = match route.filter {
        FilterKind::Import => "import",
        FilterKind::Export => "export",
        FilterKind::Redistribute => "redistribute",
    };
    table.row([
        route.prefix.into(),
        filter.into(),
        Cell::optional(route.interface.as_ref()),
        (route.neighbor).map_or_else(|| route.source.as_str().into(), Cell::from),
        route.metric.into(),
        route.tag.into(),
        route.rule.as_str().into(),
    ]);
}
