//! What `show status` and `doctor` say of an accelerated firewall.

use control::kernel::report::{Firewall, FirewallPairs};

use crate::commands::in_capitals;
use crate::output::units::scaled;
use crate::output::{Cell, GOOD, Output, WARNING, printable};

const SHOWN_NAMES: usize = 6;

pub fn summary(firewall: &Firewall) -> Cell {
    match firewall {
        Firewall {
            in_force: false, ..
        } => Cell::styled(
            WARNING,
            "its rules are being read; Linux applies them meanwhile",
        ),
        Firewall { pairs, .. } if pairs.is_empty() => "no rule to obey".into(),
        Firewall {
            classifier_bytes, ..
        } => {
            let size = scaled(*classifier_bytes as f64);
            Cell::styled(
                GOOD,
                format_args!("accelerated, with {size}B of classifiers"),
            )
        }
    }
}

pub fn print(out: &mut Output, firewall: &Firewall) {
    if !firewall.pairs.is_empty() {
        out.line("\nThe firewall on the fast path:");
    }
    for pairs in &firewall.pairs {
        out.line(format_args!("  {}", printable(&describe(pairs))));
        for obstacle in &pairs.obstacles {
            out.line(format_args!("    {}", printable(obstacle)));
        }
    }
}

pub fn describe(pairs: &FirewallPairs) -> String {
    let treatment = match pairs.treatment.as_str() {
        "plain" => "plain routing",
        "classified" => "classified from the first packet",
        "partly_classified" => "classified, but some packets go to Linux",
        "flows" => "established flows, and what stateless rules decide",
        _ => "left to Linux",
    };
    let (family, from, to) = (
        in_capitals(&pairs.family),
        list(&pairs.from),
        list(&pairs.to),
    );
    format!("{family} from {from} to {to}: {treatment}")
}

pub fn list(names: &[String]) -> String {
    match names.split_at_checked(SHOWN_NAMES) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
