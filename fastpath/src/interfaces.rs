//! The map of interfaces, and how each treats each family.

use std::collections::{HashMap, HashSet};

use bytemuck::Zeroable;
use dataplane::Sparse;
use forward::Reason;
use forward::layout::{self, Hashing, InterfaceKey, Policy, ReversePath, Shared};

use crate::candidate::Candidate;
use crate::drops::Restraints;
use crate::guards::{Finding, Scope};
use crate::netfilter::Firewall;
use crate::policy::Planner;
use crate::{conditions, hashing, stacks};
use linux::{Family, PerFamily, sysctl};

/// An interface that has a slot in the map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Served {
    pub slot: u16,
    /// Linux passes over its routes while it has no carrier.
    pub ignores_linkdown: PerFamily<bool>,
}

/// The served interfaces by index.
pub type ServedMap = HashMap<u32, Served>;

impl Candidate<'_> {
    fn entry(&self, findings: &[Finding]) -> layout::Interface {
        let link = &self.interface.link;
        let key = match self.stack.flat().filter(|_| !self.is_stacked) {
            Some(port) => InterfaceKey {
                port_ifindex: port.index,
                vlan: link.vlan.map_or(0, |vlan| vlan.id.into()),
            },
            None => InterfaceKey::stacked(link.index),
        };
        let [ipv4, ipv6] = Family::BOTH.map(|family| self.policy(family, findings));
        layout::Interface::new(&link.name, link.index, key, link.mac, ipv4, ipv6)
    }

    fn policy(&self, family: Family, findings: &[Finding]) -> Policy {
        let link = &self.interface.link;
        let findings = findings
            .iter()
            .filter(|found| found.family.is_none_or(|its| its == family));
        let arriving = findings.clone().find(|found| match &found.scope {
            Scope::Everything => true,
            Scope::Leaving(_) | Scope::Spread(_) => false,
            _ => self.is_wholly_under(found),
        });
        let leaving = findings.clone().find(|found| match &found.scope {
            Scope::Arriving(_) | Scope::Spread(_) => false,
            _ => self.is_wholly_under(found),
        });
        // A VLAN that is down still has frames arriving on its port.
        let down = (!link.is_up()).then_some(Reason::ForwardingOff);
        let [ingress, egress] = [arriving, leaving].map(|found| found.map(|f| f.reason).or(down));
        let setting = |interface, name| sysctl::of_interface(family, interface, name).unwrap_or(0);
        let either = |name| setting("all", name).max(setting(&link.name, name));
        let hides_hash = |found: &Finding| {
            matches!(found.scope, Scope::Spread(_)) && self.is_wholly_under(found)
        };
        let hashing = if findings.clone().any(hides_hash) {
            Hashing::UNKNOWN
        } else {
            hashing::of(family)
        };
        // A bridge may have a larger MTU than some port, and then drops what does not fit.
        let narrowest = self.devices().fold(link.mtu, |mtu, it| mtu.min(it.mtu));
        let policy = match family {
            Family::V4 => {
                let has_address = self.interface.addresses.iter().any(|a| a.local.is_ipv4());
                let rp_filter = match either("rp_filter") {
                    0 => ReversePath::Off,
                    // `__fib_validate_source` is strict on an interface without an address.
                    2.. if has_address => ReversePath::Loose,
                    _ => ReversePath::Strict,
                };
                Policy::new(
                    narrowest,
                    rp_filter,
                    either("send_redirects") != 0,
                    ingress,
                    egress,
                )
            }
            Family::V6 => {
                let mtu = u32::try_from(setting(&link.name, "mtu"))
                    .unwrap_or(0)
                    .min(narrowest);
                Policy::new(mtu, ReversePath::Off, true, ingress, egress)
            }
        };
        Policy { hashing, ..policy }
    }

    fn served(&self, slot: u32) -> Served {
        let name = &self.interface.link.name;
        let ignores_linkdown = PerFamily::new(|family| sysctl::ignores_linkdown(family, name));
        Served {
            slot: slot as u16,
            ignores_linkdown,
        }
    }
}

/// Makes the map hold just these interfaces. Those that it holds already keep their slots, so
/// that a predecessor's snapshot stays good. One that finds no slot is added to `findings`.
pub fn write(
    slots: &Sparse<layout::Interface>,
    candidates: &[Candidate<'_>],
    metered: &HashSet<u32>,
    restraints: &Restraints,
    planner: &Planner,
    firewall: &Firewall,
    findings: &mut Vec<Finding>,
) -> ServedMap {
    let mut entries: Vec<_> = candidates
        .iter()
        .map(|candidate| candidate.entry(findings))
        .collect();
    for (candidate, entry) in candidates.iter().zip(&mut entries) {
        entry.ipv4.flags |= restraints.allowed(candidate, Family::V4);
        entry.ipv6.flags |= restraints.allowed(candidate, Family::V6);
        entry.ipv4.flags |= planner.flags(candidate, Family::V4);
        entry.ipv6.flags |= planner.flags(candidate, Family::V6);
        if metered.contains(&candidate.interface.link.index) {
            entry.ipv4.flags |= Policy::METERED;
            entry.ipv6.flags |= Policy::METERED;
        }
        let filters = |family| firewall.filtering(family, candidate.interface.link.index);
        [entry.ipv4.firewall, entry.ipv6.firewall] = Family::BOTH.map(filters);
        // br_netfilter switches, and does not route, a packet that NAT sends back into its bridge.
        if entry.ipv4.firewall != layout::Filtering::NONE
            && (candidate.stack.bridge).is_some_and(|it| stacks::calls_netfilter(it, Family::V4))
        {
            entry.ipv4.flags |= Policy::SENDS_REDIRECTS;
        }
    }
    let places = firewall.write_interfaces(|| place(slots, entries));
    let mut served = ServedMap::new();
    for (candidate, slot) in candidates.iter().zip(places) {
        let link = &candidate.interface.link;
        match slot {
            Some(slot) => _ = served.insert(link.index, candidate.served(slot)),
            None => findings.push(conditions::no_slot(link)),
        }
    }
    served
}

/// Returns each entry's slot, if it has found one.
fn place(slots: &Sparse<layout::Interface>, entries: Vec<layout::Interface>) -> Vec<Option<u32>> {
    let key_of = |slot: &Shared<layout::Interface>| slot.get(layout::Interface::KEY);
    let free = InterfaceKey::zeroed();
    for slot in slots.filter(|slot| key_of(slot) != free) {
        let assigned = (key_of(slot), slot.get(layout::Interface::IFINDEX));
        if !entries
            .iter()
            .any(|entry| (entry.key, entry.ifindex) == assigned)
        {
            slot.set(layout::Interface::IFINDEX, 0);
            slot.set(layout::Interface::KEY, free);
        }
    }
    let place = |entry: layout::Interface| {
        let holding = |key| {
            entry
                .key
                .slots()
                .find(|&slot| key_of(&slots[slot as usize]) == key)
        };
        let slot = holding(entry.key).or_else(|| holding(free))?;
        // Every packet reads this entry, so a needless write would cost each core a cache miss.
        if slots[slot as usize].load() != entry {
            slots[slot as usize].store(entry);
        }
        Some(slot)
    };
    entries.into_iter().map(place).collect()
}
