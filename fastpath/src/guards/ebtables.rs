//! Legacy ebtables. The kernel lists no tables of it, and asking for one would load it.

use std::path::Path;

use forward::Reason;

use super::{BRIDGE_REMEDY, Device, Finding, Scope};

/// A table whose module is loaded may have rules.
pub fn scan() -> Vec<Finding> {
    let is_loaded = |table: &&str| Path::new(&format!("/sys/module/ebtable_{table}")).exists();
    let finding = |table| Finding {
        reason: Reason::Firewall,
        family: None,
        scope: Scope::Crossing(Device::EveryBridge),
        cause: format!("the module ebtable_{table} is loaded, so ebtables-legacy may have rules"),
        remedy: BRIDGE_REMEDY.to_owned(),
    };
    let tables = ["broute", "filter", "nat"].into_iter();
    tables.filter(is_loaded).map(finding).collect()
}
