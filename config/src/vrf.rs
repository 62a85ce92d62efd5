//! The `[[rip.vrf]]` tables.

use super::reader::{Table, Value};
use super::{Settings, interface, rip};

/// Call it when all else has been read, since each VRF begins with the default one's settings.
pub fn read(tables: Value, settings: &mut Settings) {
    let mut inherited = settings.clone();
    inherited.speaker.rip = inherited.speaker.for_other_vrfs();
    let mut names = Vec::new();
    let vrfs = tables.list(|item| item.table(|table| vrf(table, &mut names, inherited.clone())));
    for (name, own) in vrfs.into_iter().flatten() {
        settings.speaker.vrfs.insert(name.clone(), own.speaker.rip);
        settings.kernel.vrfs.insert(name, own.kernel);
    }
}

fn vrf(
    table: &mut Table,
    names: &mut Vec<String>,
    mut own: Settings,
) -> Option<(String, Settings)> {
    let name = table
        .require("name")
        .and_then(|value| match interface::name(&value, names)? {
            "default" => value.refuse("the default VRF's keys go in [rip] itself"),
            name => Some(name),
        });
    rip::read_routing(table, &mut own);
    own.kernel.watched.extend(own.speaker.rip.watched());
    Some((name?.to_owned(), own))
}
