//! The links, addresses, neighbours and nexthop objects as the kernel lists them, and the steady
//! comparison of the mirror with that.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use linux::netlink::route::RouteNetlinkMessage::{GetAddress, GetNeighbour};
use linux::netlink::{Error, Link, Raw, Socket, mac_text};

use crate::Interface;
use crate::bridges::{self, Station, StationKey};
use crate::objects::{Assignment, NEXTHOP_HEADER_LEN, Object};
use crate::{Loss, Neighbor, NeighborKey, State};

const RTM_GETNEXTHOP: u16 = 106;

pub fn interfaces() -> Result<BTreeMap<u32, Interface>, Error> {
    let mut socket = Socket::route()?;
    let bare = |link: Link| {
        let addresses = Vec::new();
        (link.index, Interface { link, addresses })
    };
    let mut interfaces: BTreeMap<_, _> = socket.links()?.into_iter().map(bare).collect();
    let request = GetAddress(Default::default());
    for assignment in socket.dump(&request, Assignment::parse)? {
        assignment.apply(&mut interfaces, true);
    }
    Ok(interfaces)
}

pub fn neighbors() -> Result<HashMap<NeighborKey, Neighbor>, Error> {
    let request = GetNeighbour(Default::default());
    let neighbors = Socket::route()?.dump(&request, Neighbor::parse)?;
    Ok(neighbors.into_iter().collect())
}

pub fn stations(
    interfaces: &BTreeMap<u32, Interface>,
) -> Result<HashMap<StationKey, Station>, Error> {
    match interfaces.values().any(|it| it.link.bridge().is_some()) {
        true => bridges::stations(),
        false => Ok(HashMap::new()),
    }
}

pub fn objects() -> Result<HashMap<u32, Object>, Error> {
    let request = Raw::new(RTM_GETNEXTHOP, &[0; NEXTHOP_HEADER_LEN]);
    let objects = Socket::route()?.dump(&request, Object::parse)?;
    Ok(objects.into_iter().collect())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    /// A link with its addresses.
    Interface(u32),
    Neighbor(NeighborKey),
    Station(StationKey),
    Object(u32),
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interface(ifindex) => write!(f, "interface {ifindex}"),
            Self::Neighbor(key) => write!(f, "the neighbour {}", key.address),
            Self::Station(key) => write!(f, "the bridged station {}", mac_text(key.mac)),
            Self::Object(id) => write!(f, "nexthop {id}"),
        }
    }
}

pub struct Inventory {
    interfaces: BTreeMap<u32, Interface>,
    neighbors: HashMap<NeighborKey, Neighbor>,
    stations: HashMap<StationKey, Station>,
    objects: HashMap<u32, Object>,
}

impl Inventory {
    pub fn read() -> Result<Self, Error> {
        let interfaces = interfaces()?;
        Ok(Self {
            stations: stations(&interfaces)?,
            interfaces,
            neighbors: neighbors()?,
            objects: objects()?,
        })
    }

    /// Word of a change can be a second late. So this mends only what differed the last time too,
    /// with no word of it since. Returns how many that are.
    pub fn mend(mut self, state: &mut State) -> u64 {
        let (proved, suspects): (HashSet<_>, _) = self
            .differences(state)
            .into_iter()
            .partition(|item| state.suspects.contains(item));
        state.suspects = suspects;
        if let Some(first) = proved.iter().next() {
            tracing::info!(
                count = proved.len(),
                "the kernel has changed {first} without word"
            );
        }
        for &item in &proved {
            self.copy(item, state);
        }
        proved.len() as u64
    }

    fn differences(&self, state: &State) -> Vec<Item> {
        let interfaces = (self.interfaces.keys().chain(state.interfaces.keys()))
            .filter(|index| {
                let both = self.interfaces.get(index).zip(state.interfaces.get(index));
                !both.is_some_and(|(real, copy)| are_alike(real, copy))
            })
            .map(|&index| Item::Interface(index));
        let neighbors = (self.neighbors.keys().chain(state.neighbors.keys()))
            .filter(
                |key| match (self.neighbors.get(key), state.neighbors.get(key)) {
                    // Linux makes these without word, on links that need no resolution.
                    (Some(real), None) if real.is_fixed && real.mac == Some([0; 6]) => false,
                    (real, copy) => real.and_then(|it| it.mac) != copy.and_then(|it| it.mac),
                },
            )
            .map(|&key| Item::Neighbor(key));
        let objects = (self.objects.keys().chain(state.objects.keys()))
            .filter(|id| self.objects.get(id) != state.objects.get(id))
            .map(|&id| Item::Object(id));
        let stations = (self.stations.keys().chain(state.stations.keys()))
            .filter(|key| self.stations.get(key) != state.stations.get(key))
            .map(|&key| Item::Station(key));
        interfaces
            .chain(neighbors)
            .chain(stations)
            .chain(objects)
            .collect()
    }

    fn copy(&mut self, item: Item, state: &mut State) {
        match item {
            Item::Interface(ifindex) => {
                match self.interfaces.remove(&ifindex) {
                    Some(real) => _ = state.interfaces.insert(ifindex, real),
                    None => state.lose_link(ifindex),
                }
                state.changes.interfaces = true;
            }
            Item::Neighbor(key) => {
                match self.neighbors.remove(&key) {
                    Some(real) => state.neighbors.insert(key, real),
                    None => state.neighbors.remove(&key),
                };
                state.changes.neighbors.push(key);
            }
            Item::Station(key) => state.set_station(key, self.stations.remove(&key)),
            Item::Object(id) => {
                if let Some(real) = self.objects.remove(&id) {
                    state.objects.insert(id, real);
                } else {
                    state.objects.remove(&id);
                    state.lose(Loss::Object(id));
                }
                state.changes.objects = true;
            }
        }
    }
}

/// The order of the addresses depends on how they were learned.
fn are_alike(a: &Interface, b: &Interface) -> bool {
    let addresses = |interface: &Interface| HashSet::<_>::from_iter(interface.addresses.clone());
    a.link == b.link && addresses(a) == addresses(b)
}
