//! Which devices would have counted each interface's packets, had Linux forwarded them.

use std::collections::{BTreeSet, HashMap, HashSet};

use dataplane::drivers::{Driver, Uncounted};
use dataplane::{Credits, Maps};
use forward::find_port;
use forward::layout::{Credit, InterfaceKey, MeterKey, PortSettings, XdpMode};
use linux::netlink::Link;
use linux::stack::{Branch, Stack};
use linux::{Family, ethtool};
use mirror::State;

use crate::candidate::Candidate;
use crate::stacks;

const ETHERNET_HEADER: u8 = 14;
const TAG: u8 = 4;

#[derive(Default)]
pub struct Meters {
    /// `None` until a predecessor's have been looked over, and after a failure.
    written: Option<HashMap<MeterKey, Credits>>,
}

impl Meters {
    /// Returns the indices of the interfaces whose packets the fast path must count.
    pub fn write(
        &mut self,
        maps: &Maps,
        state: &State,
        candidates: &[Candidate<'_>],
    ) -> HashSet<u32> {
        let wanted = plan(state, candidates, |card| uncounted_by(maps, card));
        let metered = wanted.keys().map(|key| key.ifindex).collect();
        if self.written.as_ref() != Some(&wanted) {
            let exists = |ifindex| state.link(ifindex).is_some();
            let arranged = maps.meters().and_then(|it| it.arrange(&wanted, exists));
            match &arranged {
                Ok(unplaced) if unplaced.is_empty() => {}
                Ok(unplaced) => warn_of(unplaced, state),
                Err(error) => tracing::warn!("some interfaces' totals will be too low: {error}"),
            }
            self.written = arranged.is_ok().then_some(wanted);
        }
        metered
    }
}

/// `uncounted_by` gives the parts of a tally that a card's driver leaves out.
fn plan(
    state: &State,
    candidates: &[Candidate<'_>],
    uncounted_by: impl Fn(&Link) -> u16,
) -> HashMap<MeterKey, Credits> {
    let (links, mut cards, mut meters) = (state.links(), HashMap::new(), HashMap::new());
    for stack in candidates.iter().map(|it| &it.stack) {
        for branch in &stack.branches {
            for vlan in stacks::tags_on_the_wire(state, stack, branch) {
                let header = ETHERNET_HEADER + if vlan == 0 { 0 } else { TAG };
                let uppers = uppers(links.vrf_of(stack.top), stack, branch, vlan);
                for &card in &branch.cards {
                    let parts = *cards
                        .entry(card.index)
                        .or_insert_with(|| uncounted_by(card));
                    // Linux adds a bond's counters up from its slaves'.
                    let lowers = (branch.bond.into_iter().chain([card]))
                        .filter(|_| parts != 0)
                        .map(|it| credit(it, parts, [header; 2]));
                    let mut credits = Credits::default();
                    let all = uppers.iter().copied().chain(lowers);
                    (credits.iter_mut().zip(all)).for_each(|(place, credit)| *place = credit);
                    let wire = InterfaceKey {
                        port_ifindex: card.index,
                        vlan: vlan.into(),
                    };
                    if credits != Credits::default() {
                        let ifindex = stack.top.index;
                        meters.insert(MeterKey { ifindex, wire }, credits);
                    }
                }
            }
        }
    }
    meters
}

/// The devices above the bond or the card, for frames that bear the tag `vlan` on the wire.
fn uppers(vrf: Option<&Link>, stack: &Stack<'_>, branch: &Branch<'_>, vlan: u16) -> Vec<Credit> {
    // br_netfilter cuts the padding off an untagged frame before the bridge counts it.
    let is_trimmed = (vlan == 0 || branch.vlan.is_some())
        && (stack.bridge).is_some_and(|it| stacks::calls_netfilter(it, Family::V4));
    let parts = Credit::EVERYTHING & !if is_trimmed { Credit::PADDING } else { 0 };
    // VLANs and bridges count what they receive without its header. The tag travels beside the frame.
    let headers = [0, ETHERNET_HEADER];
    let devices = [
        // A VRF counts a packet without padding, and none that it forwards as sent.
        (vrf, Credit::RECEIVED, [0, 0]),
        (stack.macvlan, parts, [ETHERNET_HEADER; 2]),
        (stack.vlan, parts, headers),
        (stack.bridge, parts, headers),
        (branch.vlan, Credit::EVERYTHING, headers),
    ];
    (devices.into_iter())
        .filter_map(|(device, parts, headers)| Some(credit(device?, parts, headers)))
        .collect()
}

fn credit(link: &Link, parts: u16, [rx_header, tx_header]: [u8; 2]) -> Credit {
    Credit {
        ifindex: link.index,
        parts,
        rx_header,
        tx_header,
    }
}

fn uncounted_by(maps: &Maps, card: &Link) -> u16 {
    // The kernel announces no attachment, so the mirror's link cannot tell the mode.
    let port = find_port(maps, card.index).filter(|_| card.kind.is_none());
    port.map_or(0, |(_, port)| {
        let answer = ethtool::Device::open(&card.name).and_then(|it| it.driver_and_version());
        answer.map_or(0, |(driver, version)| left_out(&driver, &version, port))
    })
}

fn left_out(driver: &str, version: &str, port: PortSettings) -> u16 {
    // Generic XDP runs after the driver has counted.
    if port.mode != XdpMode::Native as u8 {
        return 0;
    }
    let received = Credit::RECEIVED | Credit::PADDING;
    match Driver::named(driver).map(|it| it.uncounted) {
        Some(Uncounted::Received) => received,
        Some(Uncounted::ReceivedAndSent) => {
            received | Credit::REDIRECTED | Credit::ZERO_COPY_PACKETS | Credit::ZERO_COPY_BYTES
        }
        Some(Uncounted::PacketsSentInZeroCopy) if port.worker_queues != 0 => {
            Credit::ZERO_COPY_PACKETS
        }
        Some(Uncounted::RedirectedOnLinux61) if version.starts_with("6.1.") => Credit::REDIRECTED,
        _ => 0,
    }
}

/// Names the first few interfaces.
fn warn_of(unplaced: &[MeterKey], state: &State) {
    let interfaces = BTreeSet::from_iter(unplaced.iter().map(|key| key.ifindex));
    let names = Vec::from_iter(interfaces.iter().take(5).map(|&it| state.link_name(it)));
    tracing::warn!(
        interfaces = interfaces.len(),
        first = names.join(","),
        "some interfaces' totals will be too low: there is no room to count so many combinations of an interface, a card and a tag"
    );
}

#[cfg(test)]
#[test]
fn a_card_is_metered_only_where_its_driver_does_not_count() {
    let parts = |driver, version, mode: XdpMode| {
        let mut port: PortSettings = bytemuck::Zeroable::zeroed();
        port.mode = mode as u8;
        left_out(driver, version, port)
    };
    assert_ne!(parts("mlx5_core", "6.12.9", XdpMode::Native), 0);
    assert_eq!(parts("mlx5_core", "6.12.9", XdpMode::Generic), 0);
    let ena = ["6.1.0-37-amd64", "6.12.9", "2.13.0g"].map(|it| parts("ena", it, XdpMode::Native));
    assert_eq!(ena, [Credit::REDIRECTED, 0, 0]);
}
