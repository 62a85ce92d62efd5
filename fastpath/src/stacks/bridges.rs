//! How an interface's frames cross the bridge below it. A tag of 0 stands for none.

use linux::netlink::{Link, StpState};
use linux::stack::Stack;
use linux::{Family, sysctl};
use mirror::{State, StationKey, StationKind, VlanRange};

/// The part of a bridge that one interface's frames stay in: all of it, or one of its VLANs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Domain {
    pub bridge: u32,
    /// As the FDB has it.
    pub vlan: u16,
    /// What the frames bear above the bridge.
    tag: u16,
}

fn forwarding(state: &State, device: u32) -> impl Iterator<Item = &VlanRange> {
    let ranges = state.bridge_vlans.get(&device).into_iter().flatten();
    ranges.filter(|range| range.state == StpState::FORWARDING)
}

fn membership(state: &State, device: u32, vlan: u16) -> Option<&VlanRange> {
    forwarding(state, device).find(|range| (range.first..=range.last).contains(&vlan))
}

impl Domain {
    /// `None` if the bridge itself does not pass the interface's frames both ways.
    pub fn of(state: &State, stack: &Stack<'_>) -> Option<Self> {
        let link = stack.bridge?;
        let (bridge, tag) = (
            link.index,
            stack.vlan.and_then(|it| it.vlan).map_or(0, |it| it.id),
        );
        let vlan = match (link.bridge()?.filters_vlans, tag) {
            (false, _) => 0,
            (true, 0) => {
                forwarding(state, bridge)
                    .find(|it| it.is_pvid && it.is_untagged)?
                    .first
            }
            (true, _) => membership(state, bridge, tag)
                .filter(|it| !it.is_untagged)
                .map(|_| tag)?,
        };
        Some(Self { bridge, vlan, tag })
    }

    pub fn station(self, mac: [u8; 6]) -> StationKey {
        StationKey {
            bridge: self.bridge,
            vlan: self.vlan,
            mac,
        }
    }

    /// Whether frames to this address go up and nowhere else.
    pub fn is_local(self, state: &State, mac: [u8; 6]) -> bool {
        (state.stations.get(&self.station(mac))).is_some_and(|it| it.kind == StationKind::Local)
    }

    /// The tags that its frames may bear as they arrive at a port, and the one that they leave with.
    pub fn tags_at(self, state: &State, port: &Link) -> Option<(Vec<u16>, u16)> {
        (port.bridge_port()?.state == StpState::FORWARDING).then_some(())?;
        if self.vlan == 0 {
            return Some((vec![self.tag], self.tag));
        }
        let member = membership(state, port.index, self.vlan)?;
        let arriving = [Some(self.vlan), member.is_pvid.then_some(0)];
        let leaving = if member.is_untagged { 0 } else { self.vlan };
        Some((arriving.into_iter().flatten().collect(), leaving))
    }
}

/// Whether br_netfilter runs the family's prerouting chains within this bridge.
pub fn calls_netfilter(bridge: &Link, family: Family) -> bool {
    let tool = ["iptables", "ip6tables"][family as usize];
    let is_asked = (bridge.bridge()).is_some_and(|it| it.calls_netfilter[family as usize]);
    sysctl::read(&format!("bridge/bridge-nf-call-{tool}")).is_some_and(|it| it != 0 || is_asked)
}
