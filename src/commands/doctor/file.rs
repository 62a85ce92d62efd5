//! What the configuration says, beyond being valid.

use control::process::Warning;

use super::{Check, Finding};
use crate::config::Settings;

pub fn examine(settings: &Settings) -> Vec<Finding> {
    settings.warnings.iter().map(unprotected).collect()
}

fn unprotected(warning: &Warning) -> Finding {
    Finding {
        interface: Some(warning.interface.clone()),
        ..Check("authentication").warning(warning.message, warning.remedy)
    }
}
