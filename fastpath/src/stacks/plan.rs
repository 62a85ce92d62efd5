//! How each stacked interface's frames come and go.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use forward::Reason;
use forward::layout::{Exit, InterfaceKey, Role, StackKey, Target};
use linux::netlink::{Link, MacvlanMode};
use linux::stack::{Branch, Links, Stack};
use mirror::{State, StationKey, StationKind};

use super::bonds;
use super::bridges::Domain;
use crate::candidate::Candidate;
use crate::guards::{Finding, Scope};

#[derive(Default, PartialEq, Eq)]
pub struct Plan {
    interfaces: BTreeMap<u32, Stacked>,
    /// For each bond that hashes, the slaves that it sends on.
    slaves: BTreeMap<u32, Vec<Target>>,
}

#[derive(PartialEq, Eq)]
struct Stacked {
    slot: u16,
    mac: [u8; 6],
    cards: Vec<u32>,
    domain: Option<Domain>,
    /// For a macvlan in bridge mode, the addresses that Linux reaches without the lower device.
    siblings: Option<Vec<[u8; 6]>>,
    /// The open branches, by their heads.
    ways: BTreeMap<u32, Way>,
}

#[derive(PartialEq, Eq)]
struct Way {
    /// Each with the reason, if any, that its frames go to Linux.
    entrances: Vec<(InterfaceKey, Option<Reason>)>,
    exit: Exit,
}

/// One entry of `rw_stacks`.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub target: Target,
    /// The entry of the FDB that its use keeps alive.
    pub station: Option<StationKey>,
}

struct Planner<'a> {
    state: &'a State,
    links: Links<'a>,
    /// Those that hold for whatever stands on their device.
    findings: Vec<&'a Finding>,
    slaves: BTreeMap<u32, Vec<Target>>,
    /// Of each bond, which many VLANs may share.
    senders: HashMap<u32, Vec<&'a Link>>,
}

impl Plan {
    pub fn new<'a>(
        state: &'a State,
        candidates: &[Candidate<'a>],
        slot_of: impl Fn(u32) -> Option<u16>,
        findings: &'a [Finding],
    ) -> Self {
        if !candidates.iter().any(|it| it.is_stacked) {
            return Self::default();
        }
        let mut planner = Planner {
            state,
            links: state.links(),
            findings: findings.iter().filter(|it| it.holds_above()).collect(),
            slaves: BTreeMap::new(),
            senders: HashMap::new(),
        };
        let mut interfaces = BTreeMap::new();
        for candidate in candidates.iter().filter(|it| it.is_stacked) {
            let ifindex = candidate.interface.link.index;
            if let Some(slot) = slot_of(ifindex) {
                interfaces.insert(ifindex, planner.interface(candidate, slot));
            }
        }
        Self {
            interfaces,
            slaves: planner.slaves,
        }
    }

    pub fn reads(&self, station: &StationKey) -> bool {
        let mut domains = self.interfaces.values().filter_map(|it| it.domain);
        domains.any(|domain| domain.station(station.mac) == *station)
    }

    /// Where the frames for a neighbour with this address leave.
    pub fn exit(&self, state: &State, ifindex: u32, mac: [u8; 6]) -> Exit {
        let Some(stacked) = self.interfaces.get(&ifindex) else {
            return Exit::default();
        };
        let is_group = mac[0] & 1 != 0;
        if (stacked.siblings.as_ref()).is_some_and(|it| is_group || it.contains(&mac)) {
            return Exit::linux(Reason::EgressNotServed);
        }
        let way = match stacked.domain {
            None => stacked.ways.values().next(),
            Some(domain) => match state.stations.get(&domain.station(mac)) {
                Some(station) if is_remote(station.kind) && !is_group => {
                    stacked.ways.get(&station.port)
                }
                _ => return Exit::linux(Reason::UnknownStation),
            },
        };
        way.map_or(Exit::linux(Reason::EgressNotServed), |way| way.exit)
    }

    /// The interfaces that the frames of a port and a tag may be for.
    pub fn entered_at(&self, at: InterfaceKey) -> impl Iterator<Item = u32> {
        let enters = move |way: &Way| way.entrances.iter().any(|it| it.0 == at);
        (self.interfaces.iter())
            .filter_map(move |(&ifindex, it)| it.ways.values().any(enters).then_some(ifindex))
    }

    /// All that `rw_stacks` should hold.
    pub fn entries(&self, state: &State) -> HashMap<StackKey, Wanted> {
        let mut entries = HashMap::new();
        let mut add = |key, target, station| _ = entries.insert(key, Wanted { target, station });
        for (&bond, slaves) in &self.slaves {
            for (position, &slave) in (0..).zip(slaves) {
                add(StackKey::new(Role::Slave, bond, position), slave, None);
            }
        }
        let mut bridged = HashMap::<_, Vec<_>>::new();
        for (&ifindex, stacked) in &self.interfaces {
            for (position, &card) in (0..).zip(&stacked.cards) {
                let target = Target::new(card, None, false);
                add(StackKey::new(Role::Card, ifindex, position), target, None);
            }
            let is_flooded = (stacked.domain).is_some_and(|it| !it.is_local(state, stacked.mac));
            for (&port, way) in &stacked.ways {
                for &(at, hand_off) in &way.entrances {
                    let hand_off = hand_off.or(is_flooded.then_some(Reason::KernelSetting));
                    let target =
                        Target::new(stacked.slot.into(), hand_off, stacked.domain.is_some());
                    add(
                        StackKey::of_mac(Role::Entrance, at, stacked.mac),
                        target,
                        None,
                    );
                    add(
                        StackKey::on_wire(Role::Served, at, 0),
                        Target::default(),
                        None,
                    );
                    if let Some(Domain { bridge, vlan, .. }) = stacked.domain {
                        bridged.entry((bridge, vlan, port)).or_default().push(at);
                    }
                }
            }
        }
        for (&key, station) in &state.stations {
            // A bridge drops what comes from such an address, even if it has an entry.
            if !is_remote(station.kind) || key.mac[0] & 1 != 0 || key.mac == [0; 6] {
                continue;
            }
            for &at in bridged
                .get(&(key.bridge, key.vlan, station.port))
                .into_iter()
                .flatten()
            {
                add(
                    StackKey::of_mac(Role::Source, at, key.mac),
                    Target::default(),
                    Some(key),
                );
            }
        }
        entries
    }
}

fn is_remote(kind: StationKind) -> bool {
    matches!(kind, StationKind::Learned | StationKind::Fixed)
}

fn tag_of(link: Option<&Link>) -> u16 {
    link.and_then(|it| it.vlan).map_or(0, |vlan| vlan.id)
}

impl<'a> Planner<'a> {
    fn interface(&mut self, candidate: &Candidate<'a>, slot: u16) -> Stacked {
        let (stack, state) = (&candidate.stack, self.state);
        let domain = Domain::of(state, stack);
        // A member's frames are its master's.
        let is_open = stack.top.membership.is_none() && stack.trunk().all(Link::is_up);
        let mut ways = BTreeMap::new();
        for branch in stack.branches.iter().filter(|_| is_open) {
            let Some((arriving, leaving)) = tags_at_head(state, stack, branch) else {
                continue;
            };
            let is_bridged = stack.bridge.is_some();
            let entrances = (arriving.into_iter())
                // A VLAN device takes its frames before a bridge sees them.
                .filter(|&tag| !(is_bridged && self.has_vlan(branch.head, tag)))
                .flat_map(|tag| self.entrances(branch, tag))
                .collect();
            let exit = match stack.trunk().all(Link::is_running) {
                true => self.exit(branch, leaving),
                false => Err(Reason::EgressNotServed),
            };
            let exit = exit.unwrap_or_else(Exit::linux);
            ways.insert(branch.head.index, Way { entrances, exit });
        }
        Stacked {
            slot,
            mac: stack.top.mac,
            cards: stack.cards().map(|card| card.index).collect(),
            domain,
            siblings: stack.macvlan.and_then(|it| self.siblings(it)),
            ways,
        }
    }

    fn siblings(&self, macvlan: &Link) -> Option<Vec<[u8; 6]>> {
        let bridges = |link: &Link| link.macvlan_mode() == Some(MacvlanMode::Bridge);
        let lower = self
            .links
            .get(macvlan.parent.filter(|_| bridges(macvlan))?)?;
        let siblings = self.links.uppers(lower).iter().filter(|it| bridges(it));
        Some(siblings.map(|it| it.mac).collect())
    }

    fn has_vlan(&self, link: &Link, tag: u16) -> bool {
        tag != 0 && (self.links.uppers(link).iter()).any(|&it| tag_of(Some(it)) == tag)
    }

    /// Where frames arrive that reach the branch's head with this tag.
    fn entrances(&self, branch: &Branch<'_>, tag: u16) -> Vec<(InterfaceKey, Option<Reason>)> {
        let Some(vlan) = on_the_wire(branch, tag).filter(|_| branch.middle().all(Link::is_up))
        else {
            return Vec::new();
        };
        let receives = |card: &&&Link| {
            (branch.bond)
                .is_none_or(|bond| bonds::receives(bond, card) && !self.has_vlan(card, vlan))
        };
        let entrance = |&card: &&Link| {
            let at = InterfaceKey {
                port_ifindex: card.index,
                vlan: vlan.into(),
            };
            let mut devices = [card].into_iter().chain(branch.middle());
            (
                at,
                devices.find_map(|it| self.hand_off(it, Scope::covers_arriving)),
            )
        };
        branch.cards.iter().filter(receives).map(entrance).collect()
    }

    /// For frames that the branch's head gets with this tag.
    fn exit(&mut self, branch: &Branch<'a>, tag: u16) -> Result<Exit, Reason> {
        let vlan = on_the_wire(branch, tag).ok_or(Reason::EgressNotServed)?;
        for device in branch.middle() {
            self.sending_on(device).allowed()?;
        }
        let cards = match branch.bond {
            None => branch.cards.clone(),
            Some(bond) => (self.senders.entry(bond.index))
                .or_insert_with(|| bonds::senders(bond, &branch.cards))
                .clone(),
        };
        let targets = Vec::from_iter(cards.iter().map(|card| self.sending_on(card)));
        let (ifindex, kind, detail) = match (branch.bond, &targets[..]) {
            (_, [only]) => (only.allowed()?, Exit::CARD, 0),
            (Some(bond), [_, _, ..]) => {
                let kind = bond.bond().and_then(bonds::exit_kind);
                let (kind, count) =
                    (kind.zip(targets.len().try_into().ok())).ok_or(Reason::BondHash)?;
                self.slaves.insert(bond.index, targets);
                (bond.index, kind, count)
            }
            _ => return Err(Reason::BondHash),
        };
        Ok(Exit {
            ifindex,
            vlan,
            kind,
            detail,
        })
    }

    fn sending_on(&self, link: &Link) -> Target {
        let dark = (!link.is_running()).then_some(Reason::EgressNotServed);
        Target::new(
            link.index,
            self.hand_off(link, Scope::covers_leaving).or(dark),
            false,
        )
    }

    /// What a guard says of one device, in either family.
    fn hand_off(&self, link: &Link, covers: fn(&Scope) -> bool) -> Option<Reason> {
        let names_it =
            |scope: &Scope| covers(scope) && scope.device().is_some_and(|it| it.is(link));
        let found = self.findings.iter().find(|it| names_it(&it.scope));
        found.map(|it| it.reason)
    }
}

/// The tags with which an interface's frames reach a branch's head from below, and the one that they get from above.
fn tags_at_head(state: &State, stack: &Stack<'_>, branch: &Branch<'_>) -> Option<(Vec<u16>, u16)> {
    let tag = tag_of(stack.vlan);
    match stack.bridge {
        None => Some((vec![tag], tag)),
        Some(_) => Domain::of(state, stack)?.tags_at(state, branch.head),
    }
}

/// Every tag that an interface's frames may bear on a branch's cards, and 0 if they may bear none.
pub fn tags_on_the_wire(state: &State, stack: &Stack<'_>, branch: &Branch<'_>) -> BTreeSet<u16> {
    (tags_at_head(state, stack, branch).into_iter())
        .flat_map(|(arriving, leaving)| arriving.into_iter().chain([leaving]))
        .filter_map(|tag| on_the_wire(branch, tag))
        .collect()
}

/// `None` for two tags.
fn on_the_wire(branch: &Branch<'_>, tag: u16) -> Option<u16> {
    match (tag, tag_of(branch.vlan)) {
        (0, tag) | (tag, 0) => Some(tag),
        _ => None,
    }
}
