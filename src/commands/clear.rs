//! `ripwire clear`.

use anyhow::Result;
use control::api::Client;
use control::run_dir::RunDir;
use serde_json::json;

use crate::arguments::Clear;
use crate::output::{Output, printable, units};

pub fn run(subject: Clear, run_dir: &RunDir, out: &mut Output) -> Result<()> {
    let client = Client::new(run_dir);
    match subject {
        Clear::Routes {
            prefix,
            neighbor,
            place,
        } => {
            let routes = client.clear_routes(place.select(prefix, neighbor)?)?;
            out.report(&json!({ "routes": routes }), |out, _| {
                let routes = units::count(routes, "route");
                out.line(format_args!(
                    "cleared {routes}, and asked the neighbours for their tables"
                ));
            });
        }
        Clear::Neighbors { address, place } => {
            let neighbors = client.clear_neighbors(place.select(None, address)?)?;
            out.report(&json!({ "neighbors": neighbors }), |out, _| {
                out.line(format_args!(
                    "cleared {}",
                    units::count(neighbors, "neighbour")
                ));
            });
        }
        Clear::Counters { interface } => {
            let names = client.clear_counters(interface)?;
            out.report(&json!({ "interfaces": names }), |out, _| {
                out.line(format_args!(
                    "cleared the counters of {}; the metrics count on",
                    printable(&names.join(", "))
                ));
            });
        }
    }
    Ok(())
}
