//! Tells the operator, in the log and in the status, what is left to Linux.

use std::collections::BTreeSet;

use forward::Reason;
use linux::netlink::Link;

use crate::Settings;
use crate::candidate::Candidate;
use crate::conditions;
use crate::guards::{Finding, Scope};
use crate::report::{Extent, Handoff};

/// Thousands of IPsec policies should not bury the rest.
const SHOWN_PER_REASON: usize = 20;

/// Words for the findings that touch the configured interfaces.
pub fn describe(findings: &[Finding], candidates: &[Candidate<'_>]) -> Vec<Handoff> {
    let mut handoffs = Vec::new();
    for finding in findings {
        match finding.scope {
            Scope::Everything | Scope::To(_) => handoffs.push(handoff(finding, None)),
            _ => handoffs.extend(candidates.iter().filter_map(|it| of_interface(finding, it))),
        }
    }
    handoffs
}

fn of_interface(finding: &Finding, candidate: &Candidate<'_>) -> Option<Handoff> {
    // VRRP makes a macvlan for each family, and switches the other family off on it.
    if !candidate.is_listed && finding.reason == Reason::ForwardingOff {
        return None;
    }
    let (link, device) = (&candidate.interface.link, candidate.device_under(finding)?);
    let mut handoff = handoff(finding, Some(&link.name));
    if candidate.stack.flat().is_none() && device.index != link.index {
        handoff.cause = format!("on {}, {}", device.name.escape_debug(), handoff.cause);
    }
    handoff.member = (!candidate.is_wholly_under(finding)).then(|| device.name.clone());
    Some(handoff)
}

/// The rules that would take traffic off the fast path, if the configuration did not bypass them.
pub fn bypassed(
    findings: &[Finding],
    settings: &Settings,
    candidates: &[Candidate<'_>],
) -> Vec<String> {
    let skipped = findings.iter().filter(|found| found.is_bypassed(settings));
    let handoffs = describe(&Vec::from_iter(skipped.cloned()), candidates);
    let causes = BTreeSet::from_iter(handoffs.into_iter().map(|it| it.cause));
    causes.into_iter().take(SHOWN_PER_REASON).collect()
}

/// Words for a configured interface that the fast path cannot serve.
pub fn of_unserved(link: &Link) -> impl Iterator<Item = Handoff> {
    let findings = conditions::forwarding(link)
        .into_iter()
        .chain([conditions::unsuitable(link)]);
    findings.map(|found| handoff(&found, Some(&link.name)))
}

pub fn handoff(finding: &Finding, interface: Option<&str>) -> Handoff {
    Handoff {
        reason: finding.reason.name().to_owned(),
        interface: interface.map(str::to_owned),
        member: None,
        family: finding.family.map(|family| family.name().to_owned()),
        cause: finding.cause.clone(),
        remedy: finding.remedy.clone(),
        extent: extent(finding),
    }
}

fn extent(finding: &Finding) -> Extent {
    match finding.scope {
        _ if matches!(finding.reason, Reason::NotOurMac | Reason::PolicyRouting) => Extent::Some,
        Scope::Everything | Scope::Crossing(_) => Extent::All,
        Scope::Arriving(_) => Extent::Arriving,
        Scope::Leaving(_) => Extent::Leaving,
        Scope::Spread(_) | Scope::To(_) => Extent::Some,
    }
}

/// Sorts them, and keeps a few of each reason.
pub fn abridge(mut all: Vec<Handoff>) -> Vec<Handoff> {
    all.sort_unstable();
    all.dedup();
    let mut shown = Vec::new();
    for alike in all.chunk_by(|a, b| a.reason == b.reason) {
        shown.extend(alike.iter().take(SHOWN_PER_REASON).cloned());
        if let Some(next) = alike.get(SHOWN_PER_REASON) {
            let cause = "more of the same kind, not shown".to_owned();
            shown.push(Handoff {
                interface: None,
                member: None,
                family: None,
                cause,
                extent: Extent::Some,
                ..next.clone()
            });
        }
    }
    shown
}

fn fate(reason: &str) -> &'static str {
    match reason == Reason::ForwardingOff.name() {
        true => "dropped",
        false => "left to Linux",
    }
}

/// The handoffs in force.
#[derive(Default)]
pub struct Ledger(Vec<Handoff>);

impl Ledger {
    pub fn entries(&self) -> &[Handoff] {
        &self.0
    }

    /// Logs what has begun and what has ended.
    pub fn replace(&mut self, all: Vec<Handoff>) {
        let shown = abridge(all);
        for Handoff {
            reason,
            interface,
            family,
            cause,
            ..
        } in self.0.iter().filter(|old| !shown.contains(old))
        {
            tracing::info!(
                reason,
                interface,
                family,
                "no longer {} for this cause: {cause}",
                fate(reason)
            );
        }
        for Handoff {
            reason,
            interface,
            family,
            cause,
            remedy,
            ..
        } in shown.iter().filter(|new| !self.0.contains(new))
        {
            tracing::warn!(
                reason,
                interface,
                family,
                "traffic is {}: {cause}; remedy: {remedy}",
                fate(reason)
            );
        }
        self.0 = shown;
    }
}
