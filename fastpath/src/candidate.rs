//! Which interfaces the fast path can serve.

use std::collections::HashSet;

use linux::netlink::Link;
use linux::stack::Stack;
use mirror::{Interface, State};

use crate::guards::{Finding, Scope};

/// An interface that the fast path can serve.
pub struct Candidate<'a> {
    pub interface: &'a Interface,
    pub stack: Stack<'a>,
    /// A port and a tag alone do not tell its frames from those of other interfaces.
    pub is_stacked: bool,
    /// The configuration names it. Any other is a macvlan on one that it names.
    pub is_listed: bool,
}

/// The interfaces with these names that can be served, with their macvlans, and the links of those that cannot.
pub fn find<'a>(names: &[String], state: &'a State) -> (Vec<Candidate<'a>>, Vec<&'a Link>) {
    let links = state.links();
    let is_listed = |link: &Link| names.contains(&link.name) && !link.is_loopback();
    let is_implied = |link: &Link| {
        link.is_routing_macvlan()
            && (link.parent.and_then(|it| links.get(it))).is_some_and(is_listed)
    };
    let (mut candidates, mut unsuitable) = (Vec::new(), Vec::new());
    for interface in state.interfaces.values() {
        let (link, is_listed) = (&interface.link, is_listed(&interface.link));
        if !is_listed && !is_implied(link) {
            continue;
        }
        let stack = links.stack(link);
        if (stack.trunk().last()).is_some_and(|base| base.ethernet && base.vlan.is_none()) {
            candidates.push(Candidate {
                interface,
                is_stacked: stack.flat().is_none(),
                stack,
                is_listed,
            });
        } else if is_listed {
            unsuitable.push(link);
        }
    }
    // An entry under a port and a tag would hide from another interface the frames that come that way.
    let mut shared = HashSet::new();
    for stack in candidates.iter().map(|it| &it.stack) {
        shared.extend(stack.macvlan.and_then(|it| it.parent));
        let members = stack
            .devices()
            .skip(1)
            .filter(|(_, it)| it.membership.is_some());
        shared.extend(members.map(|(_, it)| it.index));
    }
    for candidate in &mut candidates {
        candidate.is_stacked |= shared.contains(&candidate.interface.link.index);
    }
    (candidates, unsuitable)
}

impl<'a> Candidate<'a> {
    pub fn devices(&self) -> impl Iterator<Item = &'a Link> {
        self.stack.devices().map(|(_, link)| link)
    }

    /// Whether the scope names any device of its stack.
    pub fn is_named_by(&self, scope: &Scope) -> bool {
        (scope.device()).is_some_and(|device| self.devices().any(|link| device.is(link)))
    }

    /// The device of its stack by which a finding concerns some of its frames.
    pub fn device_under(&self, finding: &Finding) -> Option<&'a Link> {
        self.first_under(finding, self.devices())
    }

    /// Whether a finding names a device that all of its frames cross.
    pub fn is_wholly_under(&self, finding: &Finding) -> bool {
        self.first_under(finding, self.stack.trunk()).is_some()
    }

    fn first_under(
        &self,
        finding: &Finding,
        from_the_top: impl Iterator<Item = &'a Link>,
    ) -> Option<&'a Link> {
        let device = finding.scope.device()?;
        let reach = if finding.holds_above() { usize::MAX } else { 1 };
        from_the_top.take(reach).find(|link| device.is(link))
    }
}
