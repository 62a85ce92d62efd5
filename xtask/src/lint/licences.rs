//! Holds every dependency to licences that let ripwire be passed on as MIT OR Apache-2.0.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use spdx::{Expression, LicenseReq, ParseMode};

use crate::metadata::Package;

const ALLOWED: [&str; 8] = [
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "ISC",
    "MIT",
    "NCSA",
    "Unicode-3.0",
    "Zlib",
];

pub fn check(packages: &[Package]) -> Result<()> {
    let refused: BTreeSet<_> = (packages.iter())
        .map(|package| (package, package.license.as_deref().unwrap_or("none stated")))
        .filter(|(_, licence)| !is_allowed(licence))
        .map(|(it, licence)| format!("\n  {} {}: {licence}", it.name, it.version))
        .collect();
    ensure!(
        refused.is_empty(),
        "these crates' licences are not among {}:{}",
        ALLOWED.join(", "),
        String::from_iter(refused)
    );
    Ok(())
}

fn is_allowed(licence: &str) -> bool {
    let is_listed = |it: &LicenseReq| it.license.id().is_some_and(|id| ALLOWED.contains(&id.name));
    // Lax, since older crates write `MIT/Apache-2.0`.
    Expression::parse_mode(licence, ParseMode::LAX).is_ok_and(|it| it.evaluate(is_listed))
}

#[test]
fn one_allowed_choice_is_enough_but_every_obligation_counts() {
    for (licence, allowed) in [
        ("MIT/Apache-2.0", true),
        ("MIT OR LGPL-2.1-or-later", true),
        ("(MIT OR Apache-2.0) AND Unicode-3.0", true),
        ("(MIT OR Apache-2.0) AND GPL-3.0-only", false),
        ("MPL-2.0", false),
        ("none stated", false),
    ] {
        assert_eq!(is_allowed(licence), allowed, "{licence}");
    }
}
