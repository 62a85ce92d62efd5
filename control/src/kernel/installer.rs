//! Keeps RIP's routes in one of the kernel's tables.
//!
//! Whenever the wish or the mirror changes for a prefix, the two are compared and the difference
//! is written. That one rule installs, repairs what was deleted by hand, and adopts without a
//! write what a predecessor left.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use ipnet::IpNet;
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use linux::netlink::route::RouteNetlinkMessage;
use linux::netlink::route::route::{
    RouteAttribute, RouteFlags, RouteNextHop, RouteNextHopFlags, RouteType,
};
use linux::netlink::{Error, Socket, request};
use prefix_trie::joint::JointPrefixMap;
use rip::Interner;
use rustix::io::Errno;

use super::preference::{Preference, beats, is_connected, is_usable};
use super::weights::Weights;
use super::{Changes, Gateway, Settings, Target};
use linux::Family;
use mirror::Protocol;
use mirror::{self, Entry, Route, State, TableId};

/// Few enough that their requests take little memory, and their notifications cannot overflow the mirror's socket.
const PREFIXES_PER_STEP: usize = 256;

pub struct Installer {
    table: TableId,
    socket: Socket,
    protocol: Protocol,
    preference: Preference,
    weights: Weights,
    /// The protocol before the last reconfiguration, while routes may still bear it.
    former_protocol: Option<Protocol>,
    wanted: JointPrefixMap<IpNet, Arc<Target>>,
    targets: Interner<Target>,
    /// Until the sweep, the only unwanted routes to go are these, which were removed by name.
    unswept: Option<BTreeSet<IpNet>>,
    /// Prefixes to compare.
    pending: BTreeSet<IpNet>,
    /// Prefixes to try again later.
    refused: BTreeSet<IpNet>,
    /// Wanted prefixes that have other routes too, which come and go with their links.
    contested: BTreeSet<IpNet>,
    /// The last complaint, so that retries do not repeat it.
    complaint: String,
}

impl Installer {
    pub fn new(table: TableId, settings: &Settings, state: &State) -> Result<Self, Error> {
        let mut weights = Weights::default();
        weights.reconfigure(settings);
        weights.follow(state);
        Ok(Self {
            weights,
            table,
            socket: Socket::route()?,
            protocol: settings.protocol,
            preference: Preference::of(settings),
            former_protocol: None,
            wanted: JointPrefixMap::new(),
            targets: Interner::default(),
            unswept: Some(BTreeSet::new()),
            pending: BTreeSet::new(),
            refused: BTreeSet::new(),
            contested: BTreeSet::new(),
            complaint: String::new(),
        })
    }

    pub fn table(&self) -> TableId {
        self.table
    }

    /// The caller removes the routes from the old one.
    pub fn move_to(&mut self, table: TableId, state: &State) {
        self.table = table;
        self.review_all(state);
    }

    /// Whether the mirror has the whole of its table.
    pub fn can_see(&self, state: &State) -> bool {
        state.is_complete() && state.tables.0.iter().all(|it| it.keeps(self.table))
    }

    pub fn wanted(&self) -> usize {
        self.wanted.len()
    }

    pub fn wants(&self, prefix: &IpNet) -> bool {
        self.wanted.contains_key(prefix)
    }

    /// The kernel metric that an import filter has given the prefix's route.
    pub fn own_metric(&self, prefix: &IpNet) -> Option<u32> {
        match &**self.wanted.get(prefix)? {
            Target::Via(_, metric) => *metric,
            Target::Discard => None,
        }
    }

    /// Every wanted prefix that may have another route.
    pub fn contested(&self) -> impl Iterator<Item = IpNet> {
        self.contested.union(&self.pending).copied()
    }

    pub fn refused(&self) -> usize {
        self.refused.len()
    }

    pub fn is_busy(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn set(&mut self, changes: Changes<Target>) {
        for (prefix, target) in changes {
            let prefix = prefix.trunc();
            self.pending.insert(prefix);
            match target {
                Some(Target::Discard) => _ = self.wanted.insert(prefix, Arc::new(Target::Discard)),
                Some(Target::Via(mut gateways, metric)) if !gateways.is_empty() => {
                    gateways.sort_unstable();
                    gateways.dedup();
                    let target = self.targets.intern(Target::Via(gateways, metric));
                    self.wanted.insert(prefix, target);
                }
                _ => {
                    self.wanted.remove(&prefix);
                    self.unswept
                        .iter_mut()
                        .for_each(|named| _ = named.insert(prefix));
                }
            }
        }
    }

    pub fn sweep(&mut self, state: &State) {
        self.unswept = None;
        self.review_all(state);
    }

    pub fn reconfigure(&mut self, settings: &Settings, state: &State) {
        self.weights.reconfigure(settings);
        if self.weights.follow(state) {
            self.review_all(state);
        }
        if (self.protocol, self.preference) != (settings.protocol, Preference::of(settings)) {
            let old = mem::replace(&mut self.protocol, settings.protocol);
            self.former_protocol = Some(old).filter(|&old| old != self.protocol);
            self.preference = Preference::of(settings);
            self.review_all(state);
        }
    }

    pub fn forget_all(&mut self) {
        (self.wanted, self.unswept) = (JointPrefixMap::new(), None);
        self.refused.clear();
    }

    /// Those that its routes may bear.
    pub fn protocols(&self) -> impl Iterator<Item = Protocol> {
        self.former_protocol.into_iter().chain([self.protocol])
    }

    pub fn observe(&mut self, state: &State, changes: &mirror::Changes) {
        if changes.interfaces && self.weights.follow(state) {
            self.review_all(state);
        }
        if changes.interfaces || changes.objects {
            self.retry();
            self.pending.extend(&self.contested);
        }
        for changed in &changes.routes.0 {
            if changed.everything {
                self.review_all(state);
            }
            for prefix in changed.of(self.table) {
                let routes = state.table_of(prefix).routes_in(self.table, prefix);
                if self.wanted.contains_key(prefix) || routes.iter().any(|route| self.owns(route)) {
                    self.pending.insert(*prefix);
                }
            }
        }
    }

    pub fn retry(&mut self) {
        self.pending.extend(&self.refused);
    }

    /// Writes some of what differs.
    pub fn step(&mut self, state: &State) -> Result<(), Error> {
        if self.pending.is_empty() {
            self.former_protocol = None;
            return Ok(());
        }
        let (mut prefixes, mut requests) = (Vec::new(), Vec::new());
        for _ in 0..PREFIXES_PER_STEP {
            let Some(prefix) = self.pending.pop_first() else {
                break;
            };
            self.refused.remove(&prefix);
            self.contested.remove(&prefix);
            self.compare(state, prefix, &mut requests);
            prefixes.resize(requests.len(), prefix);
        }
        for (prefix, outcome) in prefixes.into_iter().zip(self.socket.batch(requests)?) {
            match outcome {
                Ok(()) => {}
                // The mirror is behind, and the notification on its way will set this right.
                Err(error) if matches!(error.errno(), Errno::EXIST | Errno::SRCH) => {}
                Err(error) => self.refuse(prefix, error.to_string()),
            }
        }
        Ok(())
    }

    pub fn owns(&self, route: &Route) -> bool {
        (route.protocol == self.protocol || Some(route.protocol) == self.former_protocol)
            && !route.is_selective()
    }

    fn review_all(&mut self, state: &State) {
        self.pending.extend(self.wanted.keys());
        for table in &state.tables.0 {
            let lists = table.pool().lists();
            let ours: Vec<bool> = lists
                .map(|list| list.iter().any(|r| self.owns(r)))
                .collect();
            if ours.contains(&true) {
                let entries = table
                    .get(self.table)
                    .iter()
                    .filter(|&(_, &id)| ours[id as usize]);
                self.pending.extend(entries.map(|(prefix, _)| prefix));
            }
        }
    }

    fn compare(
        &mut self,
        state: &State,
        prefix: IpNet,
        requests: &mut Vec<(RouteNetlinkMessage, u16)>,
    ) {
        let routes = state.table_of(&prefix).routes_in(self.table, &prefix);
        let target = self.wanted.get(&prefix).map(Arc::as_ref);
        if target.is_none()
            && self
                .unswept
                .as_ref()
                .is_some_and(|named| !named.contains(&prefix))
        {
            return;
        }
        if target.is_some() && routes.iter().any(|route| !self.owns(route)) {
            self.contested.insert(prefix);
        }
        let mut others = (routes.iter()).filter(|it| !self.owns(it) && is_usable(state, it));
        let metric = self
            .own_metric(&prefix)
            .unwrap_or_else(|| self.preference.metric(prefix, others.clone()));
        let target = target.filter(|target| match target {
            // A floating route may lead to a router that is told the summary, so it waits.
            Target::Discard => others.all(|it| beats(metric, it)),
            Target::Via(..) => !others.any(|it| it.metric > metric && is_connected(it)),
        });
        let in_place = |route: &&Route| route.metric == metric && !route.is_selective();
        let holder = routes.iter().find(in_place).filter(|_| target.is_some());
        let mut other = None;
        if let Some(target) = target {
            let write = |flags| {
                (
                    self.addition(state, prefix, target, metric),
                    NLM_F_CREATE | flags,
                )
            };
            match holder {
                None => requests.push(write(NLM_F_EXCL)),
                Some(route) if !self.owns(route) => other = Some(route.protocol),
                Some(route)
                    if route.protocol == self.protocol
                        && leads_to(route, target, &self.weights) => {}
                Some(_) => requests.push(write(NLM_F_REPLACE)),
            }
        }
        for route in routes
            .iter()
            .filter(|&route| self.owns(route) && Some(route) != holder)
        {
            requests.push((deletion(self.table, prefix, route), 0));
        }
        if let Some(protocol) = other {
            self.refuse(
                prefix,
                format!("a route of protocol {protocol} has the same metric"),
            );
        }
    }

    fn refuse(&mut self, prefix: IpNet, cause: String) {
        if self.wanted.contains_key(&prefix) {
            self.refused.insert(prefix);
        }
        if self.complaint != cause {
            tracing::warn!(%prefix, %cause, "cannot write a route to the kernel; will try again");
            self.complaint = cause;
        }
    }

    fn addition(
        &self,
        state: &State,
        prefix: IpNet,
        target: &Target,
        metric: u32,
    ) -> RouteNetlinkMessage {
        let mut route = request::route(prefix, [RouteAttribute::Priority(metric)]);
        route.header.protocol = self.protocol.0.into();
        route.header.kind = RouteType::Unicast;
        match target {
            Target::Discard => route.header.kind = RouteType::BlackHole,
            Target::Via(gateways, _) if let [only] = gateways[..] => {
                (route.header.flags).set(RouteFlags::Onlink, is_onlink(state, only));
                route.attributes.extend([
                    RouteAttribute::Oif(only.ifindex),
                    RouteAttribute::Gateway(only.address.into()),
                ]);
            }
            Target::Via(gateways, _) => {
                let hops = gateways
                    .iter()
                    .map(|&gateway| next_hop(state, gateway, &self.weights));
                route
                    .attributes
                    .push(RouteAttribute::MultiPath(hops.collect()));
            }
        }
        RouteNetlinkMessage::NewRoute(request::in_table(route, self.table.0))
    }
}

/// Removes every route of a protocol from these tables. Returns how many there were.
pub fn remove_routes(protocol: Protocol, tables: &[TableId]) -> Result<usize, Error> {
    let mut socket = Socket::route()?;
    socket.filter_dumps()?;
    let mut removed = 0;
    for family in Family::BOTH {
        let request = request::dump_routes(family, |filter| filter.protocol = protocol.0.into());
        let routes = socket.dump(&request, |message| {
            let Entry {
                table,
                prefix,
                route,
            } = Entry::parse(message)?;
            (tables.contains(&table) && route.protocol == protocol && !route.is_selective())
                .then(|| (deletion(table, prefix, &route), 0))
        })?;
        for outcome in socket.batch(routes)? {
            match outcome {
                Ok(()) => removed += 1,
                Err(error) if error.errno() == Errno::SRCH => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(removed)
}

fn leads_to(route: &Route, target: &Target, weights: &Weights) -> bool {
    let Target::Via(gateways, _) = target else {
        return route.kind == libc::RTN_BLACKHOLE;
    };
    let has = |gateway: &Gateway| {
        let way = (gateway.ifindex, Some(gateway.address));
        let mut hops = route.next_hops.iter();
        let hop = hops.find(|hop| (hop.ifindex, hop.gateway) == way);
        hop.is_some_and(|hop| gateways.len() == 1 || hop.weight == weights.of(hop.ifindex))
    };
    route.next_hops.len() == gateways.len() && gateways.iter().all(has)
}

fn deletion(table: TableId, prefix: IpNet, route: &Route) -> RouteNetlinkMessage {
    let mut message = request::route(prefix, [RouteAttribute::Priority(route.metric)]);
    message.header.protocol = route.protocol.0.into();
    request::delete_route(request::in_table(message, table.0))
}

/// The kernel has to be told where a gateway is that none of the link's subnets holds.
fn is_onlink(state: &State, gateway: Gateway) -> bool {
    let interface = state.interfaces.get(&gateway.ifindex);
    let mut own = interface.into_iter().flat_map(|it| &it.addresses);
    gateway.address.is_ipv4() && !own.any(|it| it.network.contains(&gateway.address))
}

fn next_hop(state: &State, gateway: Gateway, weights: &Weights) -> RouteNextHop {
    let mut hop = RouteNextHop::default();
    hop.interface_index = gateway.ifindex;
    hop.hops = (weights.of(gateway.ifindex) - 1) as u8;
    (hop.flags).set(RouteNextHopFlags::Onlink, is_onlink(state, gateway));
    (hop.attributes).push(RouteAttribute::Gateway(gateway.address.into()));
    hop
}
