//! Tells the operator, in the log and in the status, what is left to Linux.

use std::collections::BTreeSet;

use forward::Reason;
use linux::netlink::Link;

use crate::Settings;
use crate::candidate::Candidate;
use crate::conditions;
use crate::guards::{Finding, Scope};
use crate::report::Handoff;
use linux::netlink::mac_text;
use mirror::Interface;
use mirror::State;

/// Thousands of IPsec policies should not bury the rest.
const SHOWN_PER_REASON: usize = 20;

/// Words for the findings that touch the configured interfaces.
pub fn describe(findings: &[Finding], candidates: &[Candidate<'_>]) -> Vec<Handoff> {
    let mut handoffs = Vec::new();
    for finding in findings {
        match finding.scope {
            Scope::Everything | Scope::To(_) => handoffs.push(handoff(finding, None)),
            _ => {
                let named = candidates
                    .iter()
                    .filter(|it| it.is_named_by(&finding.scope));
                handoffs.extend(named.map(|it| handoff(finding, Some(&it.interface.link.name))));
            }
        }
    }
    handoffs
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

/// The macvlans that are routers under a MAC address of their own, as VRRP makes them.
pub fn of_virtual_routers(state: &State, candidates: &[Candidate<'_>]) -> Vec<Handoff> {
    let describe = |Interface { link, addresses }: &Interface| {
        // RFC 5798 section 7.3. A backup has the MAC address before it has the IP address.
        let is_router = matches!(link.mac, [0, 0, 0x5e, 0, 1 | 2, _])
            || addresses.iter().any(|it| !it.is_link_local());
        if link.kind.as_deref() != Some("macvlan") || !link.is_running() || !is_router {
            return None;
        }
        let mut lowers = candidates.iter().map(|it| &it.interface.link);
        let lower = lowers.find(|it| link.parent == Some(it.index) && it.mac != link.mac)?;
        let (name, mac) = (link.name.escape_debug(), mac_text(link.mac));
        Some(Handoff {
            reason: Reason::NotOurMac.name().to_owned(),
            interface: Some(lower.name.clone()),
            family: None,
            cause: format!("frames for the macvlan {name} go to its own MAC address, {mac}"),
            remedy:
                "put the address on the interface itself, as keepalived does without `use_vmac`"
                    .to_owned(),
        })
    };
    state.interfaces.values().filter_map(describe).collect()
}

pub fn handoff(finding: &Finding, interface: Option<&str>) -> Handoff {
    Handoff {
        reason: finding.reason.name().to_owned(),
        interface: interface.map(str::to_owned),
        family: finding.family.map(|family| family.name().to_owned()),
        cause: finding.cause.clone(),
        remedy: finding.remedy.clone(),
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
                family: None,
                cause,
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
