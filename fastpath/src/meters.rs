//! Which devices would have counted each interface's packets, had Linux forwarded them.

use std::collections::{HashMap, HashSet};

use dataplane::drivers::{Driver, Uncounted};
use dataplane::{Credits, Maps};
use forward::find_port;
use forward::layout::{Credit, InterfaceKey, METER_SLOTS, MeterKey};
use linux::ethtool;
use linux::netlink::Link;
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
                Ok(0) => {}
                Ok(unplaced) => tracing::warn!(
                    "some interfaces' totals will be too low: {unplaced} meters have no room in a table of {METER_SLOTS}"
                ),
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
            // A VRF counts a packet after IP has cut its padding off, and none that it forwards as sent.
            let vrf = (links.vrf_of(stack.top)).map(|it| credit(it, Credit::RECEIVED, [0, 0]));
            let macvlan =
                (stack.macvlan).map(|it| credit(it, Credit::EVERYTHING, [ETHERNET_HEADER; 2]));
            // These count what they receive without its header. The tag travels beside the frame.
            let others = ([stack.vlan, stack.bridge, branch.vlan]
                .into_iter()
                .flatten())
            .map(|it| credit(it, Credit::EVERYTHING, [0, ETHERNET_HEADER]));
            let uppers = Vec::from_iter(vrf.into_iter().chain(macvlan).chain(others));
            for vlan in stacks::tags_on_the_wire(state, stack, branch) {
                let header = ETHERNET_HEADER + if vlan == 0 { 0 } else { TAG };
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

fn credit(link: &Link, parts: u16, [rx_header, tx_header]: [u8; 2]) -> Credit {
    Credit {
        ifindex: link.index,
        parts,
        rx_header,
        tx_header,
    }
}

fn uncounted_by(maps: &Maps, card: &Link) -> u16 {
    // Generic XDP runs after the driver has counted, and no virtual device leaves frames out.
    if card.xdp_generic || card.kind.is_some() {
        return 0;
    }
    let driver = ethtool::Device::open(&card.name).and_then(|it| it.driver());
    let has_workers = find_port(maps, card.index).is_some_and(|(_, it)| it.worker_queues != 0);
    let received = Credit::RECEIVED | Credit::PADDING;
    match (driver.ok().as_deref().and_then(Driver::named)).map(|it| it.uncounted) {
        Some(Uncounted::Received) => received,
        Some(Uncounted::ReceivedAndSent) => {
            received | Credit::REDIRECTED | Credit::ZERO_COPY_PACKETS | Credit::ZERO_COPY_BYTES
        }
        Some(Uncounted::PacketsSentInZeroCopy) if has_workers => Credit::ZERO_COPY_PACKETS,
        _ => 0,
    }
}
