//! Chains of legacy iptables on the forwarding path. The kernel sends no word of changes.

use std::io;

use forward::Reason;
use linux::iptables::{IPV4, IPV6};

use super::{FIREWALL_REMEDY, FORWARDING_HOOKS, Finding, NAT_REMEDY, Scope, hook_name};
use linux::Family;

pub fn scan() -> io::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for (family, flavor, tool) in [
        (Family::V4, IPV4, "iptables"),
        (Family::V6, IPV6, "ip6tables"),
    ] {
        for table in flavor.tables()? {
            let Some(hook) = flavor.first_active_hook(&table, &FORWARDING_HOOKS)? else {
                continue;
            };
            let chain = hook_name(hook).to_uppercase();
            let remedy = if table == "nat" {
                NAT_REMEDY
            } else {
                FIREWALL_REMEDY
            };
            findings.push(Finding {
                reason: Reason::Firewall,
                family: Some(family),
                scope: Scope::Everything,
                cause: format!(
                    "{tool}-legacy has rules or a policy in chain {chain} of table {table}"
                ),
                remedy: remedy.to_owned(),
            });
        }
    }
    Ok(findings)
}
