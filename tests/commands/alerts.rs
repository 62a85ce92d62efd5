//! The shipped alerts fire for faults, and for nothing else.

use std::fs;
use std::process::Command;

use lab::{Result, stdout_of};
use serde_json::json;

use crate::support::{project_file, require};

/// Has promtool run the alerts over an hour of one series, whose value follows `values`.
fn assert_fires(series: &str, values: &str, alerts: &[&str]) -> Result<()> {
    let firing = |alert| json!({ "labels": format!("{{alertname='{alert}'}}"), "value": 1 });
    let test = json!({
        "rule_files": [project_file("packaging/monitoring/alerts.yml")],
        "tests": [{
            "interval": "1m",
            "input_series": [{ "series": series, "values": values }],
            "promql_expr_test": [{
                "expr": "count by (alertname) (ALERTS{alertstate='firing'})",
                "eval_time": "1h",
                "exp_samples": Vec::from_iter(alerts.iter().map(firing)),
            }],
        }],
    });
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, test.to_string())?;
    let outcome = stdout_of(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(file.path()),
    );
    outcome
        .map(drop)
        .map_err(|error| error.context(series.to_owned()))
}

#[test]
fn input_that_the_configuration_turns_away_raises_none() -> Result<()> {
    use rip::Reason::*;
    require!("promtool");
    let ignored =
        |reason: rip::Reason| format!("ripwire_rip_ignored_total{{reason='{}'}}", reason.name());
    for wanted in [
        Filtered,
        NotAccepted,
        NotListening,
        NotSending,
        VersionRefused,
    ] {
        assert_fires(&ignored(wanted), "0+2x60", &[])?;
    }
    for fault in [WrongSecret, BadMetric, RouteLimit] {
        assert_fires(&ignored(fault), "0+2x60", &["RipwireIgnoringPackets"])?;
    }
    Ok(())
}

#[test]
fn packets_that_the_operator_wants_dropped_raise_none() -> Result<()> {
    require!("promtool");
    let dropped = |reason| format!("ripwire_packets_total{{fate='dropped',reason='{reason}'}}");
    for wanted in ["blackhole", "rp_filter", "firewall_drop"] {
        assert_fires(&dropped(wanted), "0+600x60", &[])?;
    }
    let alerts = ["RipwireDroppingPackets"];
    assert_fires(&dropped("worker_overrun"), "0+600x60", &alerts)
}
