//! The devices between an interface and the cards that carry its frames.
//!
//! From the top, a stack has at most one of each: a macvlan, a VLAN, a bridge, and under each of the bridge's ports a
//! VLAN and a bond. Whatever does not fit that order ends its branch, and stands in the place of a card.

use std::collections::{BTreeMap, HashMap};

use crate::netlink::{BondMode, Layer, Link};

/// A namespace's links, by what leads to them.
pub struct Links<'a> {
    by_index: BTreeMap<u32, &'a Link>,
    members: HashMap<u32, Vec<&'a Link>>,
    uppers: HashMap<u32, Vec<&'a Link>>,
}

#[derive(Clone, Debug)]
pub struct Stack<'a> {
    pub top: &'a Link,
    pub macvlan: Option<&'a Link>,
    pub vlan: Option<&'a Link>,
    pub bridge: Option<&'a Link>,
    /// One for each of the bridge's ports, or just one.
    pub branches: Vec<Branch<'a>>,
}

#[derive(Clone, Debug)]
pub struct Branch<'a> {
    /// The first of the devices below.
    pub head: &'a Link,
    pub vlan: Option<&'a Link>,
    pub bond: Option<&'a Link>,
    /// The bond's slaves, or just one.
    pub cards: Vec<&'a Link>,
}

impl<'a> FromIterator<&'a Link> for Links<'a> {
    fn from_iter<I: IntoIterator<Item = &'a Link>>(links: I) -> Self {
        let by_index = BTreeMap::from_iter(links.into_iter().map(|link| (link.index, link)));
        let [mut members, mut uppers]: [HashMap<_, Vec<_>>; 2] = Default::default();
        for &link in by_index.values() {
            if let Some(master) = link.master {
                members.entry(master).or_default().push(link);
            }
            if let Some(lower) = link
                .parent
                .filter(|_| link.vlan.is_some() || link.macvlan_mode().is_some())
            {
                uppers.entry(lower).or_default().push(link);
            }
        }
        Self {
            by_index,
            members,
            uppers,
        }
    }
}

impl<'a> Links<'a> {
    pub fn get(&self, index: u32) -> Option<&'a Link> {
        self.by_index.get(&index).copied()
    }

    /// The VLANs, macvlans and macvtaps that stand directly on a link.
    pub fn uppers(&self, link: &Link) -> &[&'a Link] {
        self.uppers.get(&link.index).map_or(&[], Vec::as_slice)
    }

    /// The VRF device that a link is a member of.
    pub fn vrf_of(&self, link: &Link) -> Option<&'a Link> {
        self.get(link.master.filter(|_| link.vrf_table.is_some())?)
    }

    fn members(&self, link: &Link) -> &[&'a Link] {
        self.members.get(&link.index).map_or(&[], Vec::as_slice)
    }

    pub fn stack(&self, top: &'a Link) -> Stack<'a> {
        let mut next = top;
        let macvlan = self.descend(&mut next, |link, _| link.macvlan().is_some());
        let vlan = self.descend(&mut next, is_single_tag);
        let bridge = next.bridge().map(|_| next);
        let heads = bridge.map_or(std::slice::from_ref(&next), |it| self.members(it));
        Stack {
            top,
            macvlan,
            vlan,
            bridge,
            branches: heads.iter().map(|head| self.branch(head)).collect(),
        }
    }

    fn branch(&self, head: &'a Link) -> Branch<'a> {
        let mut next = head;
        let vlan = self.descend(&mut next, is_single_tag);
        let is_followed = matches!(next.layer, Some(Layer::Bond(bond)) if !matches!(bond.mode, BondMode::Other(_)));
        let bond = is_followed.then_some(next);
        Branch {
            head,
            vlan,
            bond,
            cards: bond.map_or_else(|| vec![next], |it| self.members(it).to_vec()),
        }
    }

    /// Moves `link` on to its parent if the two fit, and then returns what it was.
    fn descend(&self, link: &mut &'a Link, fit: fn(&Link, &Link) -> bool) -> Option<&'a Link> {
        let lower = self.get(link.parent?).filter(|lower| fit(link, lower))?;
        Some(std::mem::replace(link, lower))
    }
}

fn is_single_tag(link: &Link, lower: &Link) -> bool {
    lower.vlan.is_none()
        && (link.vlan).is_some_and(|it| i32::from(it.protocol) == libc::ETH_P_8021Q && it.id != 0)
}

impl<'a> Stack<'a> {
    /// Its one card, if there is nothing but that and perhaps a VLAN.
    pub fn flat(&self) -> Option<&'a Link> {
        let branch = self.branches.first()?;
        (self.macvlan.or(self.bridge).or(branch.bond).is_none()).then_some(branch.head)
    }

    /// The devices that all of its frames cross, from the top.
    pub fn trunk(&self) -> impl Iterator<Item = &'a Link> + use<'a> {
        let base = self.bridge.or(self.branches.first().map(|it| it.head));
        [self.macvlan, self.vlan, base].into_iter().flatten()
    }

    pub fn cards(&self) -> impl Iterator<Item = &'a Link> {
        self.branches.iter().flat_map(|it| &it.cards).copied()
    }

    /// Every device from the top, each with the number of those above it.
    pub fn devices(&self) -> impl Iterator<Item = (usize, &'a Link)> {
        let uppers = [self.macvlan, self.vlan, self.bridge].into_iter().flatten();
        let above = uppers.clone().count();
        let lowers = self.branches.iter().flat_map(move |branch| {
            let middle = branch.middle();
            let depth = above + middle.clone().count();
            ((above..).zip(middle)).chain(branch.cards.iter().map(move |&card| (depth, card)))
        });
        uppers.enumerate().chain(lowers)
    }
}

impl<'a> Branch<'a> {
    /// The devices above its cards.
    pub fn middle(&self) -> impl Iterator<Item = &'a Link> + Clone + use<'a> {
        [self.vlan, self.bond].into_iter().flatten()
    }
}
