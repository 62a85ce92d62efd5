//! `ripwire check`.

use std::path::Path;

use serde_json::json;

use crate::output::{Output, units};

pub fn run(file: &Path, out: &mut Output) -> anyhow::Result<()> {
    let loaded = config::load(file);
    let errors = loaded
        .as_ref()
        .err()
        .map(ToString::to_string)
        .unwrap_or_default();
    let interfaces = loaded.as_ref().map_or(&[][..], |(_, settings)| {
        &settings.kernel.fast_path.interfaces
    });
    let warnings = loaded.iter().flat_map(|(_, settings)| &settings.warnings);
    let warnings: Vec<_> = warnings.map(ToString::to_string).collect();
    let report = json!({
        "valid": loaded.is_ok(),
        "interfaces": interfaces,
        "errors": errors.lines().collect::<Vec<_>>(),
        "warnings": warnings,
    });
    out.report(&report, |out, _| {
        warnings.iter().for_each(super::warn);
        if loaded.is_ok() {
            let count = units::count(interfaces.len(), "interface");
            out.line(format_args!(
                "{} is valid: {count} ({})",
                file.display(),
                interfaces.join(", ")
            ));
        }
    });
    Ok(loaded.map(drop)?)
}
