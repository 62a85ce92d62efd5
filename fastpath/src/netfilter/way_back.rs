//! Where a rule's look-up of the way back to a packet's source differs from the fast path's own.

use firewall::RuleSet;
use forward::Reason;
use linux::{Family, sysctl};
use mirror::State;

use crate::candidate::Candidate;
use crate::guards::{Finding, Scope};

/// Hands the families to Linux whose rules may find another way back than the trie has.
pub fn review(
    rules: &RuleSet,
    state: &State,
    candidates: &[Candidate<'_>],
    findings: &mut Vec<Finding>,
) {
    // `fib` and `rpfilter` look up as the router's own packets do, which count as coming from `lo`.
    let mut links = state.interfaces.values().map(|it| &it.link);
    let loopback = links.find(|link| link.is_loopback());
    for found in findings.iter_mut() {
        if found.reason == Reason::PolicyRouting
            && found.family.is_some_and(|it| rules.reads_reverse_path(it))
            && (found.scope.device().zip(loopback)).is_some_and(|(device, lo)| device.is(lo))
        {
            found.scope = Scope::Everything;
            found.cause += ", and the firewall's check of the reverse path follows it";
            found.remedy = "remove that rule, or that check".to_owned();
        }
    }

    // In IPv4 they also take the routes that forwarding passes over for want of a carrier.
    let mut links = candidates.iter().map(|it| &it.interface.link);
    if rules.reads_reverse_path(Family::V4)
        && let Some(link) = links.find(|link| {
            link.is_up() && !link.is_running() && sysctl::ignores_linkdown(Family::V4, &link.name)
        })
    {
        findings.push(Finding {
            reason: Reason::KernelSetting,
            family: Some(Family::V4),
            scope: Scope::Everything,
            cause: format!(
                "{} has no carrier, and the firewall's check of the reverse path still takes its routes",
                link.name
            ),
            remedy: "set that interface down, or use `rp_filter` in place of that check".to_owned(),
        });
    }
}
