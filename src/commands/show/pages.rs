//! Prints a long list a page at a time, as a table or as one JSON array.

use ipnet::IpNet;
use rip::Page;
use serde::Serialize;

use crate::output::{Output, Table};

/// Returns whether there was anything to print.
pub fn print<T: Serialize, const COLUMNS: usize>(
    mut table: Table<COLUMNS>,
    mut fetch: impl FnMut(Option<IpNet>) -> anyhow::Result<Page<T>>,
    add: impl Fn(&mut Table<COLUMNS>, &T),
    out: &mut Output,
) -> anyhow::Result<bool> {
    let mut page = fetch(None)?;
    let mut any = false;
    loop {
        for route in &page.routes {
            if out.wants_json {
                out.text(if any { ",\n" } else { "[\n" });
                out.compact(route);
            } else {
                add(&mut table, route);
            }
            any = true;
        }
        // The headings wait for the first rows, which set the columns' widths.
        if !out.wants_json && (!page.routes.is_empty() || page.next.is_none()) {
            out.text(table.take());
        }
        if !out.flush() || page.next.is_none() {
            break;
        }
        page = fetch(page.next)?;
    }
    if out.wants_json {
        out.line(if any { "\n]" } else { "[]" });
    }
    Ok(any)
}
