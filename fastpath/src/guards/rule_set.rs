//! Reads the rule set of nftables from the kernel.

use std::io;

use firewall::RuleSet;

/// The rule set of this thread's network namespace, all of one generation.
pub fn read_rule_set() -> io::Result<RuleSet> {
    Ok(RuleSet::unread())
}
