//! Where a rule's look-up of the way back to a packet's source differs from the fast path's own.

use firewall::RuleSet;
use forward::Reason;
use linux::{Family, sysctl};
use mirror::{Rule, State};

use crate::candidate::Candidate;
use crate::guards::{Device, Finding, Scope};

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
    let is_loopback = |name: &str| loopback.is_some_and(|it| it.answers_to(name));
    let sets_apart = |rule: &&Rule| {
        rule.from.is_some()
            || rule.oif.is_some()
            || (rule.iif.as_ref()).is_some_and(|it| is_loopback(&it.name))
    };
    for family in Family::BOTH
        .into_iter()
        .filter(|&it| rules.reads_reverse_path(it))
    {
        let finding = |scope, what: String| Finding {
            reason: Reason::PolicyRouting,
            family: Some(family),
            scope,
            cause: format!("the firewall's check of the reverse path follows {what}"),
            remedy: "do without that check; in IPv4, `rp_filter` can take its place".to_owned(),
        };
        let rule = state.rules[family].iter().find(sets_apart);
        findings.extend(
            rule.map(|it| finding(Scope::Everything, format!("policy rule {}", it.priority))),
        );
        for ifindex in candidates.iter().map(|it| it.interface.link.index) {
            findings.extend(state.vrf_of(ifindex).map(|vrf| {
                let what = format!("the table of the VRF {}", vrf.link.name);
                finding(Scope::Arriving(Device::Index(ifindex)), what)
            }));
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
