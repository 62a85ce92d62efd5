//! Settings of a stack's devices that leave traffic to Linux.

use forward::Reason;
use linux::ethtool::{self, Feature};
use linux::netlink::{HashPolicy, Link, mac_text};
use linux::stack::{Branch, Stack};
use linux::{Family, shell, sysctl};
use mirror::State;

use super::bridges::{Domain, calls_netfilter};
use crate::Settings;
use crate::guards::{Device, Finding, Scope};

pub fn findings(settings: &Settings, state: &State, stack: &Stack<'_>) -> Vec<Finding> {
    let mut found = Vec::new();
    if let Some(bridge) = stack.bridge {
        found.extend(of_bridge(state, stack, bridge));
        found.extend(of_learning(stack, bridge));
        if settings.accelerate_firewall && !(settings.bypass_firewall && settings.bypass_nat) {
            let of_family = |family| of_netfilter(state, stack, bridge, family);
            found.extend(Family::BOTH.into_iter().filter_map(of_family));
        }
    }
    for branch in &stack.branches {
        if branch.head.bridge_port().is_some_and(|it| it.maps_tunnels) {
            let cause = "the bridge maps its VLANs to tunnels".to_owned();
            let remedy = format!("bridge link set dev {} vlan_tunnel off", name(branch.head));
            found.push(finding(Scope::Crossing, branch.head, cause, remedy));
        }
        found.extend(of_bond(stack, branch).into_iter().flatten());
    }
    found
}

fn of_bridge(state: &State, stack: &Stack<'_>, link: &Link) -> Option<Finding> {
    let (bridge, name) = (link.bridge()?, name(link));
    let unfollowed = |cause: &str, setting| {
        let remedy = format!("ip link set dev {name} type bridge {setting}");
        Some(finding(Scope::Crossing, link, cause.to_owned(), remedy))
    };
    if bridge.has_mst {
        return unfollowed("the bridge runs Multiple Spanning Tree", "mst_enabled 0");
    }
    if bridge.filters_vlans && i32::from(bridge.vlan_protocol) != libc::ETH_P_8021Q {
        return unfollowed("the bridge filters 802.1ad tags", "vlan_protocol 802.1Q");
    }
    let Some(domain) = Domain::of(state, stack) else {
        let (cause, membership) = match stack.vlan.and_then(|it| it.vlan) {
            Some(vlan) => ("is no tagged member of its VLAN", format!("{}", vlan.id)),
            None => ("has no untagged PVID", "VLAN pvid untagged".to_owned()),
        };
        let cause = format!("the bridge {name} itself {cause}");
        let remedy = format!("bridge vlan add dev {name} vid {membership} self");
        return Some(finding(Scope::Crossing, stack.top, cause, remedy));
    };
    let is_flooded = stack.top.is_running() && !domain.is_local(state, stack.top.mac);
    is_flooded.then(|| {
        let mac = mac_text(stack.top.mac);
        let cause = format!("the bridge {name} also floods the frames for {mac} to its ports");
        let remedy = match domain.vlan {
            0 => format!("bridge fdb replace {mac} dev {name} self local"),
            vlan => format!("bridge fdb replace {mac} dev {name} vlan {vlan} self local"),
        };
        finding(Scope::Arriving, stack.top, cause, remedy)
    })
}

/// Refreshing a station is an order of the operator's to the bridge, and so passes the checks that a frame would meet.
/// The entry stops counting against the limit, and comes back on a locked port if it has just been deleted.
fn of_learning(stack: &Stack<'_>, bridge: &Link) -> Vec<Finding> {
    let mut found = Vec::new();
    if bridge.bridge().is_some_and(|it| it.limits_learning) {
        let cause = "the bridge limits how many stations it learns".to_owned();
        let remedy = format!(
            "ip link set dev {} type bridge fdb_max_learned 0",
            name(bridge)
        );
        found.push(finding(Scope::Arriving, bridge, cause, remedy));
    }
    for port in stack.branches.iter().map(|it| it.head) {
        if (port.bridge_port()).is_some_and(|it| it.is_locked && it.learns) {
            let cause = "the port is locked, and learns".to_owned();
            let remedy = format!("bridge link set dev {} learning off", name(port));
            found.push(finding(Scope::Arriving, port, cause, remedy));
        }
    }
    found
}

/// br_netfilter shows the prerouting chains a frame as coming from the bridge, whatever device Linux routes it from.
/// In a VRF that comes on top of their usual two runs.
fn of_netfilter(
    state: &State,
    stack: &Stack<'_>,
    bridge: &Link,
    family: Family,
) -> Option<Finding> {
    let domain = Domain::of(state, stack).filter(|_| calls_netfilter(bridge, family))?;
    let is_on = |name| sysctl::read(&format!("bridge/bridge-nf-{name}")).is_some_and(|it| it != 0);
    let sees_tagged = is_on("filter-vlan-tagged");
    let differs = if stack.top.index == bridge.index && bridge.vrf_table.is_none() {
        domain.vlan != 0 && sees_tagged && is_on("pass-vlan-input-dev")
    } else {
        let ports = stack.branches.iter();
        let mut tags = ports.filter_map(|it| domain.tags_at(state, it.head));
        sees_tagged || tags.any(|(arriving, _)| arriving.contains(&0))
    };
    let tool = ["iptables", "ip6tables"][family as usize];
    differs.then(|| Finding {
        reason: Reason::Firewall,
        family: Some(family),
        scope: Scope::Arriving(Device::Index(stack.top.index)),
        cause: format!("br_netfilter runs the prerouting chains within the bridge {}", name(bridge)),
        remedy: format!(
            "sysctl -w net.bridge.bridge-nf-call-{tool}=0, and switch the bridge's nf_call_{tool} off"
        ),
    })
}

fn of_bond(stack: &Stack<'_>, branch: &Branch<'_>) -> Option<Vec<Finding>> {
    let link = branch.bond?;
    let (bond, set) = (
        link.bond()?,
        format!("ip link set dev {} type bond", name(link)),
    );
    let mut found = Vec::new();
    if bond.watches_traffic {
        let cause = "the bond's ARP monitor takes every frame for a sign of life".to_owned();
        let remedy = format!("{set} arp_validate active");
        found.push(finding(Scope::Arriving, link, cause, remedy));
    }
    let mut unhashed = |cause: String, remedy| {
        found.push(Finding {
            reason: Reason::BondHash,
            ..finding(Scope::Leaving, link, cause, remedy)
        });
    };
    for slave in &branch.cards {
        if slave.slave().is_some_and(|it| it.has_queue_id) {
            let remedy = format!("ip link set dev {} type bond_slave queue_id 0", name(slave));
            unhashed(format!("the slave {} has a queue_id", name(slave)), remedy);
        }
    }
    match bond.hash_policy {
        _ if !bond.mode.hashes() => {}
        HashPolicy::Other(policy) => {
            let remedy = format!("{set} xmit_hash_policy layer3+4");
            unhashed(format!("the bond hashes by {policy}"), remedy);
        }
        _ => {
            if let Some(remedy) = inline_tag(stack, branch) {
                unhashed(
                    "the bond hashes VLAN tags in the place of IP headers".to_owned(),
                    remedy,
                );
            }
        }
    }
    Some(found)
}

/// The remedy, if a tag reaches the bond inside its frame and not beside it.
fn inline_tag(stack: &Stack<'_>, branch: &Branch<'_>) -> Option<String> {
    let mut vlans = [stack.vlan, branch.vlan].into_iter().flatten();
    let is_filtering = (stack.bridge.and_then(Link::bridge)).is_some_and(|it| it.filters_vlans);
    if vlans.clone().next().is_none() && !is_filtering {
        return None;
    }
    if let Some(vlan) = vlans.find(|it| it.vlan.is_some_and(|it| !it.reorders_header)) {
        return Some(format!(
            "ip link set dev {} type vlan reorder_hdr on",
            name(vlan)
        ));
    }
    let inserts = |link: &&Link| {
        let offload = ethtool::Device::open(&link.name).and_then(|it| it.feature(Feature::TxVlan));
        matches!(offload, Ok(false))
    };
    let device = [stack.bridge, branch.bond]
        .into_iter()
        .flatten()
        .find(inserts)?;
    Some(format!("ethtool -K {} txvlan on", name(device)))
}

fn name(link: &Link) -> String {
    shell::quoted(&link.name).to_string()
}

fn finding(scope: fn(Device) -> Scope, link: &Link, cause: String, remedy: String) -> Finding {
    Finding {
        reason: Reason::KernelSetting,
        family: None,
        scope: scope(Device::Index(link.index)),
        cause,
        remedy,
    }
}
