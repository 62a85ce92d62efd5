//! What the configuration says, beyond being valid.

use control::api::report::Status;
use control::configuration::Warning;

use super::{Check, Finding};
use crate::commands::{APPLY_OR_UNDO, FILE_DIFFERS};
use config::Settings;

pub fn examine(settings: &Settings, running: Option<&Status>) -> Vec<Finding> {
    let mut findings: Vec<_> = settings.warnings.iter().map(finding).collect();
    if running.is_some_and(|status| status.file_differs == Some(true)) {
        findings.push(Check("file").warning(FILE_DIFFERS, APPLY_OR_UNDO));
    }
    findings
}

fn finding(warning: &Warning) -> Finding {
    Finding {
        interface: warning.interface.clone(),
        ..Check(warning.check).warning(&warning.message, warning.remedy)
    }
}
