//! A copy of the kernel's links, addresses, neighbours, nexthop objects, policy rules and routes.

mod bridges;
mod candidates;
mod comparison;
mod interface;
mod inventory;
mod local_routes;
mod loss;
mod objects;
mod pace;
mod pool;
mod protocol;
mod reader;
mod rib;
mod route;
mod rule;
mod table;
mod table_id;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use linux::netlink::{Error, Link, Membership, Message, Socket};
use linux::stack::Links;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

pub use bridges::{Station, StationKey, StationKind, VlanRange};
use inventory::{Inventory, Item};
pub use loss::Loss;
use objects::{Assignment, Object};
pub use objects::{Neighbor, NeighborKey};
pub use pool::ListId;
use rib::Event;
pub use rib::Prefixes;
pub use route::{Entry, NextHop, Route};
pub use rule::{Action, Rule, RuleDevice};
pub use table::{Changed, Table};
pub use table_id::TableId;

pub use interface::{Address, Interface, Vrf};
use linux::{Family, PerFamily, sysctl};
pub use local_routes::local_routes;
pub use pace::Pace;
pub use protocol::Protocol;

const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const GROUPS: [u32; 12] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_NEXTHOP,
    bridges::RTNLGRP_BRVLAN,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
];
/// The flags of a link that both families take for alive.
const RUNS: libc::c_int = libc::IFF_RUNNING | libc::IFF_LOWER_UP;
/// Room for some 80,000 notifications. The kernel takes the memory only while they wait.
const RECEIVE_BUFFER: usize = 32 << 20;
/// How many notifications are read before their effects are passed on.
const NOTIFICATIONS_PER_STEP: usize = 16_384;

/// What has changed since [`Mirror::take_changes`] was last called.
#[derive(Default)]
pub struct Changes {
    /// Links, their addresses or their sysctls.
    pub interfaces: bool,
    pub objects: bool,
    pub rules: bool,
    pub neighbors: Vec<NeighborKey>,
    pub stations: Vec<StationKey>,
    pub routes: PerFamily<Changed>,
}

pub struct Mirror {
    notifications: Socket,
    state: State,
    overflows: u64,
    /// Of the comparison of all but the routes.
    pace: Pace,
    corrections: u64,
}

/// The copy itself.
pub struct State {
    pub interfaces: BTreeMap<u32, Interface>,
    pub neighbors: HashMap<NeighborKey, Neighbor>,
    /// The bridges' forwarding databases.
    pub stations: HashMap<StationKey, Station>,
    /// By the index of a bridge or its port. Empty while no bridge filters VLANs.
    pub bridge_vlans: HashMap<u32, Vec<VlanRange>>,
    bridge_vlans_doubted: bool,
    /// Of `main`, `local`, the VRFs' tables, and those that a rule names.
    pub tables: PerFamily<Table>,
    pub rules: PerFamily<Vec<Rule>>,
    /// A rule finds and loses the link that it names without a message.
    rules_doubted: bool,
    /// Kept although nothing may name it.
    further_table: Option<TableId>,
    objects: HashMap<u32, Object>,
    /// The kernel deletes the objects on a link that fails, without a message.
    objects_doubted: bool,
    /// Links that went down. The IPv6 addresses that they keep turn tentative, without a message.
    addresses_doubted: Vec<u32>,
    /// What differed from the kernel at the last comparison, with no word of it since.
    suspects: HashSet<Item>,
    changes: Changes,
}

impl Mirror {
    /// Reads all but the routes, which [`Mirror::step`] goes on to read.
    pub fn open() -> Result<Self, Error> {
        let notifications = subscribe()?;
        let mut state = State {
            interfaces: BTreeMap::new(),
            neighbors: HashMap::new(),
            stations: HashMap::new(),
            bridge_vlans: HashMap::new(),
            bridge_vlans_doubted: false,
            tables: PerFamily::new(Table::new),
            rules: PerFamily::default(),
            rules_doubted: true,
            further_table: None,
            objects: HashMap::new(),
            objects_doubted: true,
            addresses_doubted: Vec::new(),
            suspects: HashSet::new(),
            changes: Changes::default(),
        };
        state.read_interfaces_and_neighbors()?;
        state.read_bridge_vlans()?;
        state.read_rules()?;
        Ok(Self {
            notifications,
            state,
            overflows: 0,
            pace: Pace::new(Pace::STEADY),
            corrections: 0,
        })
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Keeps that table too, even if no rule names it, in place of the last one asked for.
    pub fn also_keep(&mut self, table: TableId) {
        self.state.rules_doubted |= self.state.further_table.replace(table) != Some(table);
    }

    pub fn overflows(&self) -> u64 {
        self.overflows
    }

    /// How many differences from the kernel [`Mirror::compare`] has mended.
    pub fn corrections(&self) -> u64 {
        let routes = self.state.tables.0.iter().map(Table::corrections);
        self.corrections + routes.sum::<u64>()
    }

    /// Does a slice of the steady comparison with the kernel, which bounds the life of any change
    /// that came without word. Call it a few times a second.
    pub fn compare(&mut self) -> Result<(), Error> {
        self.state.tables.0.iter_mut().for_each(Table::compare);
        if self.pace.is_due() {
            self.state.rules_doubted = true;
            self.state.bridge_vlans_doubted = true;
            match self.pace.look(Inventory::read) {
                // Word of what has changed during the reading clears it of suspicion.
                Ok(real) if self.step()? => self.corrections += real.mend(&mut self.state),
                Ok(_) => {}
                Err(error) => {
                    tracing::debug!("cannot compare the links with the kernel's: {error}")
                }
            }
        }
        Ok(())
    }

    /// Whether [`Mirror::step`] has work even if the descriptor is not readable.
    pub fn is_busy(&self) -> bool {
        self.state.objects_doubted
            || self.state.rules_doubted
            || self.state.bridge_vlans_doubted
            || self.state.tables.0.iter().any(Table::is_busy)
    }

    /// Whether it has taken in all that the kernel has announced.
    pub fn is_settled(&self) -> bool {
        let mut fds = [PollFd::new(self, PollFlags::IN)];
        !self.is_busy() && poll(&mut fds, Some(&Timespec::default())) == Ok(0)
    }

    /// Takes in a piece of any dump that is due, and the waiting notifications. Returns false if
    /// it had to leave some waiting.
    pub fn step(&mut self) -> Result<bool, Error> {
        self.state.tables.0.iter_mut().try_for_each(Table::step)?;
        let mut caught_up = false;
        for _ in 0..NOTIFICATIONS_PER_STEP {
            match self
                .notifications
                .receive(|message| _ = self.state.notify(message))
            {
                Ok(true) => {}
                Ok(false) => {
                    caught_up = true;
                    break;
                }
                Err(Error::Overflow) => self.recover()?,
                Err(error) => return Err(error),
            }
        }
        if mem::take(&mut self.state.objects_doubted) {
            self.state.read_objects()?;
        }
        if self.state.rules_doubted || self.state.changes.interfaces {
            self.state.read_rules()?;
        }
        if self.state.bridge_vlans_doubted || self.state.changes.interfaces {
            self.state.read_bridge_vlans()?;
        }
        self.state.read_doubted_addresses();
        Ok(caught_up)
    }

    pub fn take_changes(&mut self) -> Changes {
        let routes = PerFamily::new(|family| self.state.tables[family].take_changed());
        Changes {
            routes,
            ..mem::take(&mut self.state.changes)
        }
    }

    fn recover(&mut self) -> Result<(), Error> {
        self.overflows += 1;
        tracing::warn!("the kernel's notifications overflowed; reading its tables again");
        // What still waits in the old socket is older than the dumps to come.
        self.notifications = subscribe()?;
        self.state.tables.0.iter_mut().for_each(Table::overflowed);
        self.state.objects_doubted = true;
        self.state.suspects.clear();
        self.state.read_interfaces_and_neighbors()
    }
}

impl AsFd for Mirror {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

fn subscribe() -> Result<Socket, Error> {
    let socket = Socket::route()?;
    socket.set_receive_buffer(RECEIVE_BUFFER)?;
    GROUPS
        .into_iter()
        .try_for_each(|group| socket.subscribe(group))?;
    Ok(socket)
}

impl State {
    pub fn link(&self, ifindex: u32) -> Option<&Link> {
        self.interfaces
            .get(&ifindex)
            .map(|interface| &interface.link)
    }

    pub fn links(&self) -> Links<'_> {
        self.interfaces.values().map(|it| &it.link).collect()
    }

    /// A link's name, or its number once it has gone.
    pub fn link_name(&self, ifindex: u32) -> String {
        self.link(ifindex)
            .map_or_else(|| format!("if{ifindex}"), |link| link.name.clone())
    }

    /// The VRF that an interface belongs to, or is.
    pub fn vrf_of(&self, ifindex: u32) -> Option<Vrf<'_>> {
        let link = self.link(ifindex)?;
        Vrf::of(link).or_else(|| Vrf::of(self.link(link.master?)?))
    }

    pub fn vrfs(&self) -> impl Iterator<Item = Vrf<'_>> {
        self.interfaces.values().filter_map(|it| Vrf::of(&it.link))
    }

    /// The table that holds an interface's own routes: its VRF's, or else `main`.
    pub fn home_table(&self, ifindex: u32) -> TableId {
        self.vrf_of(ifindex).map_or(TableId::MAIN, |vrf| vrf.table)
    }

    pub fn table_of(&self, prefix: &IpNet) -> &Table {
        &self.tables[Family::of(prefix.addr())]
    }

    pub fn is_complete(&self) -> bool {
        self.tables.0.iter().all(Table::is_complete)
    }

    /// A route's next hops, its own or its object's. There are none if the object is unknown or
    /// leads nowhere.
    pub fn next_hops<'a>(&self, route: &'a Route) -> Cow<'a, [NextHop]> {
        let Some(id) = route.object else {
            return Cow::Borrowed(&route.next_hops);
        };
        let single = |&(id, weight): &(u32, u16)| match self.objects.get(&id)? {
            Object::Single(hop) => Some(NextHop { weight, ..*hop }),
            _ => None,
        };
        Cow::Owned(match self.objects.get(&id) {
            Some(Object::Group(members)) => members.iter().filter_map(single).collect(),
            _ => single(&(id, 1)).into_iter().collect(),
        })
    }

    /// Whether a nexthop object is a blackhole, or a group of nothing else.
    pub fn leads_nowhere(&self, id: u32) -> bool {
        let is_nowhere = |id| self.objects.get(&id) == Some(&Object::Nowhere);
        match self.objects.get(&id) {
            Some(Object::Group(members)) => members.iter().all(|&(id, _)| is_nowhere(id)),
            _ => is_nowhere(id),
        }
    }

    fn read_interfaces_and_neighbors(&mut self) -> Result<(), Error> {
        self.interfaces = inventory::interfaces()?;
        let old = mem::replace(&mut self.neighbors, inventory::neighbors()?);
        self.changes
            .neighbors
            .extend(old.keys().chain(self.neighbors.keys()));
        let old = mem::replace(&mut self.stations, inventory::stations(&self.interfaces)?);
        (self.changes.stations).extend(old.keys().chain(self.stations.keys()));
        self.changes.interfaces = true;
        Ok(())
    }

    fn read_bridge_vlans(&mut self) -> Result<(), Error> {
        self.bridge_vlans_doubted = false;
        let mut bridges = self.interfaces.values().filter_map(|it| it.link.bridge());
        let vlans = match bridges.any(|it| it.filters_vlans).then(bridges::vlans) {
            None => HashMap::new(),
            Some(Err(error)) if error.errno() == Errno::AGAIN => {
                self.bridge_vlans_doubted = true;
                HashMap::new()
            }
            Some(vlans) => vlans?,
        };
        self.changes.interfaces |= vlans != self.bridge_vlans;
        self.bridge_vlans = vlans;
        Ok(())
    }

    fn update_station(&mut self, message: Message<'_>) -> Option<()> {
        let (key, station) = Station::parse(message)?;
        let new = (message.kind == libc::RTM_NEWNEIGH).then_some(station);
        self.suspects.remove(&Item::Station(key));
        self.set_station(key, new);
        Some(())
    }

    fn set_station(&mut self, key: StationKey, new: Option<Station>) {
        let old = match new {
            Some(station) => self.stations.insert(key, station),
            None => self.stations.remove(&key),
        };
        if old != new {
            self.changes.stations.push(key);
        }
    }

    fn update_bridge_port(&mut self, message: Message<'_>) -> Option<()> {
        let (ifindex, port) = bridges::parse_port(message)?;
        let link = &mut self.interfaces.get_mut(&ifindex)?.link;
        self.changes.interfaces |= link.bridge_port()? != port;
        link.membership = Some(Membership::Port(port));
        self.suspects.remove(&Item::Interface(ifindex));
        Some(())
    }

    /// Should the reading fail, the steady comparison makes up for it.
    fn read_doubted_addresses(&mut self) {
        let mut doubted = mem::take(&mut self.addresses_doubted);
        doubted.retain(|ifindex| {
            let interface = self.interfaces.get(ifindex);
            interface.is_some_and(|it| it.addresses.iter().any(|address| address.local.is_ipv6()))
        });
        if doubted.is_empty() {
            return;
        }
        let mut real = inventory::interfaces().unwrap_or_default();
        for ifindex in doubted {
            if let Some((copy, real)) = self.interfaces.get_mut(&ifindex).zip(real.remove(&ifindex))
            {
                copy.addresses
                    .retain(|it| it.local.is_ipv4() || real.addresses.contains(it));
                self.changes.interfaces = true;
            }
        }
    }

    /// Also has the tables kept that the rules and the VRFs name.
    fn read_rules(&mut self) -> Result<(), Error> {
        self.rules_doubted = false;
        for family in Family::BOTH {
            match rule::read(family) {
                Ok(rules) => {
                    self.changes.rules |= rules != self.rules[family];
                    self.rules[family] = rules;
                }
                Err(error) if error.errno() == Errno::AGAIN => self.rules_doubted = true,
                Err(error) => return Err(error),
            }
            let mut wanted = BTreeSet::from([TableId::MAIN, TableId::LOCAL]);
            wanted.extend(self.further_table);
            wanted.extend(self.vrfs().map(|vrf| vrf.table));
            for rule in &self.rules[family] {
                if let Action::Lookup(table) = rule.action {
                    wanted.insert(table);
                }
            }
            self.tables[family].want(wanted);
        }
        Ok(())
    }

    fn read_objects(&mut self) -> Result<(), Error> {
        let objects = match inventory::objects() {
            Ok(objects) => objects,
            Err(error) if error.errno() == Errno::AGAIN => {
                self.objects_doubted = true;
                HashMap::new()
            }
            Err(error) => return Err(error),
        };
        let old = mem::replace(&mut self.objects, objects);
        for &id in old.keys() {
            if !self.objects.contains_key(&id) {
                self.lose(Loss::Object(id));
            }
        }
        self.changes.objects |= old != self.objects;
        Ok(())
    }

    fn doubt(&mut self, affected: impl Fn(&Route) -> bool) {
        self.tables
            .0
            .iter_mut()
            .for_each(|table| table.doubt(&affected));
    }

    fn lose(&mut self, loss: Loss) {
        self.tables.0.iter_mut().for_each(|table| table.lose(loss));
    }

    fn notify(&mut self, message: Message<'_>) -> Option<()> {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let entry = Entry::parse(message)?;
                let event = match message.kind {
                    libc::RTM_NEWROUTE => Event::Added {
                        flags: message.flags,
                    },
                    _ => Event::Removed,
                };
                self.tables[Family::of(entry.prefix.addr())].notify(entry, event);
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                let Some((key, neighbor)) = Neighbor::parse(message) else {
                    return self.update_station(message);
                };
                match message.kind {
                    libc::RTM_NEWNEIGH => self.neighbors.insert(key, neighbor),
                    _ => self.neighbors.remove(&key),
                };
                self.suspects.remove(&Item::Neighbor(key));
                self.changes.neighbors.push(key);
            }
            libc::RTM_NEWLINK => match Link::parse(message) {
                Some(link) => self.update_link(link),
                None => self.update_bridge_port(message)?,
            },
            bridges::RTM_NEWVLAN | bridges::RTM_DELVLAN => self.bridge_vlans_doubted = true,
            libc::RTM_DELLINK => self.lose_link(Link::parse(message)?.index),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                self.update_address(
                    Assignment::parse(message)?,
                    message.kind == libc::RTM_NEWADDR,
                );
            }
            RTM_NEWNEXTHOP => {
                let (id, object) = Object::parse(message)?;
                self.suspects.remove(&Item::Object(id));
                let leads_nowhere = object == Object::Nowhere;
                let old = self.objects.insert(id, object);
                // A route shows as a blackhole while its object is one, or its group's only member.
                if old.is_some_and(|old| (old == Object::Nowhere) != leads_nowhere) {
                    self.doubt(|route| route.object.is_some());
                }
                self.changes.objects = true;
            }
            RTM_DELNEXTHOP => {
                let (id, _) = Object::parse(message)?;
                self.suspects.remove(&Item::Object(id));
                self.objects.remove(&id);
                self.changes.objects = true;
                self.lose(Loss::Object(id));
            }
            libc::RTM_NEWRULE | libc::RTM_DELRULE => self.rules_doubted = true,
            libc::RTM_NEWNETCONF => {
                self.changes.interfaces = true;
                // With `ignore_routes_with_linkdown`, a hop without carrier shows as dead.
                self.doubt(|route| route.next_hops.iter().any(|hop| hop.dead));
                let links = self.interfaces.values().map(|interface| &interface.link);
                let dark = links.filter(|link| link.is_up() && !link.has(RUNS));
                for link in Vec::from_iter(dark.cloned()) {
                    self.doubt_live_hops(&link);
                }
            }
            _ => {}
        }
        Some(())
    }

    fn lose_link(&mut self, ifindex: u32) {
        self.suspects.remove(&Item::Interface(ifindex));
        self.interfaces.remove(&ifindex);
        self.changes.interfaces = true;
        self.objects_doubted |= !self.objects.is_empty();
        self.lose(Loss::Link(ifindex));
    }

    fn update_link(&mut self, link: Link) {
        self.suspects.remove(&Item::Interface(link.index));
        let Some(interface) = self.interfaces.get_mut(&link.index) else {
            self.interfaces.insert(
                link.index,
                Interface {
                    link,
                    addresses: Vec::new(),
                },
            );
            self.changes.interfaces = true;
            return;
        };
        let (old, new) = (mem::replace(&mut interface.link, link.clone()), &link);
        self.changes.interfaces |= old != *new;
        let (ifindex, went_down) = (old.index, old.is_up() && !new.is_up());
        let (flags_changed, resized) = (old.flags != new.flags, old.mtu != new.mtu);
        self.objects_doubted |= (flags_changed || resized) && !self.objects.is_empty();
        if went_down {
            self.addresses_doubted.push(ifindex);
            self.lose(Loss::Link(ifindex));
        } else if flags_changed || resized {
            // Dead hops revive with the link, and IPv6 routes' MTUs follow the link's.
            self.doubt_hops(ifindex, |hop| hop.dead || resized);
            if !new.has(RUNS) {
                self.doubt_live_hops(new);
            }
        }
    }

    /// A link that does not run kills its hops where the sysctl says so, by each family's own rules.
    fn doubt_live_hops(&mut self, link: &Link) {
        let lives_here = |hop: &NextHop| hop.ifindex == link.index && !hop.dead;
        for family in Family::BOTH {
            if sysctl::ignores_linkdown(family, &link.name) {
                self.tables[family].doubt(|route| route.next_hops.iter().any(lives_here));
            }
        }
    }

    fn doubt_hops(&mut self, ifindex: u32, affected: impl Fn(&NextHop) -> bool) {
        self.doubt(|route| {
            route
                .next_hops
                .iter()
                .any(|hop| hop.ifindex == ifindex && affected(hop))
        });
    }

    fn update_address(&mut self, assignment: Assignment, present: bool) {
        assignment.apply(&mut self.interfaces, present);
        self.suspects.remove(&Item::Interface(assignment.ifindex));
        self.changes.interfaces = true;
        let (ifindex, local) = (assignment.ifindex, assignment.address.local);
        // The route to an IPv6 address's network takes on a new lifetime in silence.
        let home = self.home_table(ifindex);
        let table = &mut self.tables[Family::V6];
        let outdated = |route: &Route| {
            route.protocol.0 == libc::RTPROT_KERNEL
                && route.expires != assignment.expires
                && route.next_hops.iter().any(|hop| hop.ifindex == ifindex)
        };
        if table
            .routes_in(home, &assignment.address.network)
            .iter()
            .any(outdated)
        {
            table.doubt(outdated);
        }
        // A link's first address revives the next hops on it, and its last one takes them along.
        if present {
            return self.doubt_hops(ifindex, |hop| hop.dead);
        }
        let family = Family::of(local);
        let mut remaining = self
            .interfaces
            .get(&ifindex)
            .into_iter()
            .flat_map(|it| &it.addresses);
        if !remaining.any(|address| Family::of(address.local) == family) {
            self.objects_doubted |= !self.objects.is_empty();
            self.tables[family].lose(Loss::Link(ifindex));
        }
        self.tables[family].lose(Loss::Source(local));
    }
}

/// For the fuzzer: how many of the mirror's parsers take a message, whatever its kind.
pub fn count_readings(message: Message<'_>) -> usize {
    let readings = [
        Link::parse(message).is_some(),
        Assignment::parse(message).is_some(),
        Neighbor::parse(message).is_some(),
        Object::parse(message).is_some(),
        Station::parse(message).is_some(),
        VlanRange::parse(message).is_some(),
        bridges::parse_port(message).is_some(),
        Entry::parse(message).is_some(),
        Rule::parse(message).is_some(),
    ];
    readings.into_iter().filter(|&read| read).count()
}
