//! `ripwire doctor`: whether this machine can run this configuration. It changes nothing.

mod conflicts;
mod file;
mod keys;
mod machine;
mod patterns;
mod ports;
mod program;

use std::path::Path;

use anyhow::{Context, Result, bail};
use control::api::Client;
use control::kernel::{self, report::Handoff};
use forward::Reason;
use linux::shell::quoted;
use serde::Serialize;

use crate::output::units::count;
use crate::output::{BAD, Cell, GOOD, Output, Table, WARNING};
use config::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Ok,
    /// ripwire runs, but slower or with less than it could.
    Warning,
    /// ripwire does not start, or does not route.
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    interface: Option<String>,
    outcome: Outcome,
    message: String,
    remedy: Option<String>,
}

/// One thing to look at. Its name is promised to scripts.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn ok(self, message: impl ToString) -> Finding {
        Finding {
            check: self.0,
            interface: None,
            outcome: Outcome::Ok,
            message: message.to_string(),
            remedy: None,
        }
    }

    fn warning(self, message: impl ToString, remedy: impl ToString) -> Finding {
        Finding {
            outcome: Outcome::Warning,
            remedy: Some(remedy.to_string()),
            ..self.ok(message)
        }
    }

    fn problem(self, message: impl ToString, remedy: impl ToString) -> Finding {
        Finding {
            outcome: Outcome::Problem,
            ..self.warning(message, remedy)
        }
    }
}

#[derive(Serialize)]
struct Report {
    problems: usize,
    warnings: usize,
    findings: Vec<Finding>,
}

pub fn run(file: &Path, out: &mut Output) -> Result<()> {
    let (_, settings) = config::load(file)?;
    let running = Client::new(&settings.run_dir).status().ok();
    let mut findings = machine::examine(&settings);
    findings.extend(file::examine(&settings, running.as_ref()));
    findings.extend(keys::examine(&settings));
    findings.extend(conflicts::examine(&settings));
    findings.extend(conflicts::metrics(&settings, running.as_ref()));
    findings.extend(handoffs(&settings)?);
    let present = kernel::read_interfaces().context("cannot list the interfaces")?;
    findings.extend(patterns::examine(&settings, &present));
    let ports = ports::examine(&settings)?;
    findings.extend(program::without_own_program(
        ports,
        &settings,
        running.as_ref(),
    )?);

    let with = |outcome| findings.iter().filter(|it| it.outcome == outcome).count();
    let report = Report {
        problems: with(Outcome::Problem),
        warnings: with(Outcome::Warning),
        findings,
    };
    out.report(&report, print);
    if report.problems > 0 {
        bail!(
            "{} to mend before this machine can route with {}",
            count(report.problems, "problem"),
            file.display()
        );
    }
    Ok(())
}

/// What the control process would find, by the very code that it runs.
fn handoffs(settings: &Settings) -> Result<Vec<Finding>> {
    const FORWARDING: Check = Check("forwarding");
    const FIREWALL: Check = Check("firewall");
    const RULES: Check = Check("rules");
    let describe = |handoff: Handoff| {
        let is_off = handoff.reason == Reason::ForwardingOff.name();
        let (family, traffic) = (super::family_name(&handoff), super::traffic(&handoff));
        let Handoff {
            interface,
            cause,
            remedy,
            ..
        } = handoff;
        let finding = match (is_off, family) {
            // Many networks have no IPv6.
            (true, "IPv6") => FORWARDING.warning(format!("no IPv6 is routed: {cause}"), remedy),
            (true, _) => FORWARDING.problem(format!("no IPv4 is routed: {cause}"), remedy),
            (false, _) => RULES.warning(format!("{traffic} is left to Linux: {cause}"), remedy),
        };
        Finding {
            interface,
            ..finding
        }
    };
    let survey = kernel::survey(&settings.kernel).context("cannot read the kernel's settings")?;
    let mut findings: Vec<_> = survey.handoffs.into_iter().map(describe).collect();
    findings.extend(survey.bypassed.iter().map(|rules| {
        RULES.warning(
            format!("the fast path bypasses these rules: {rules}"),
            "if transit traffic needs them, take `bypass_firewall` or `bypass_nat` out of [dataplane]",
        )
    }));
    findings.extend(
        survey
            .firewall
            .iter()
            .filter(|it| it.treatment != "linux")
            .map(|pairs| {
                let line = [super::show::firewall::describe(pairs)];
                FIREWALL.ok([&line[..], &pairs.obstacles].concat().join("; "))
            }),
    );
    let no_rules = "no firewall rule, policy rule, IPsec policy or tc filter is in the way";
    for well in [FORWARDING.ok("on for IPv4 and IPv6"), RULES.ok(no_rules)] {
        if findings.iter().all(|found| found.check != well.check) {
            findings.push(well);
        }
    }
    findings.sort_by_key(|found| found.check);
    Ok(findings)
}

fn print(out: &mut Output, report: &Report) {
    let mut table = Table::without_headings();
    for finding in &report.findings {
        let outcome = match finding.outcome {
            Outcome::Ok => Cell::styled(GOOD, "ok"),
            Outcome::Warning => Cell::styled(WARNING, "warning"),
            Outcome::Problem => Cell::styled(BAD, "problem"),
        };
        let subject = match &finding.interface {
            Some(name) => format!("{name} {}", finding.check),
            None => finding.check.to_owned(),
        };
        table.row([outcome, subject.into(), finding.message.as_str().into()]);
        if let Some(remedy) = &finding.remedy {
            table.row(["".into(), "".into(), format!("fix: {remedy}").into()]);
        }
    }
    out.text(table.take());
    match (report.problems, report.warnings) {
        (0, 0) => out.line("\nThis machine can run this configuration."),
        (0, warnings) => out.line(format_args!(
            "\nThis machine can run this configuration, with {}.",
            count(warnings, "warning")
        )),
        _ => out.line(""),
    }
}
