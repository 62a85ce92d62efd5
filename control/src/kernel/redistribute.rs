//! Tells RIP about the kernel routes that it should announce, and about those that take the
//! traffic which its announcements attract.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use rip::{Filter, Interner, Metric, Subject};
use tokio::sync::mpsc::UnboundedSender;

use super::aliases::Aliases;
use super::installer::Installer;
use super::preference::{Preference, beats, is_alive, is_connected, is_unstated, is_usable};
use super::{Changes, Gateway, Redistributed, Settings};
use linux::Family;
use mirror::{self, NextHop, Route, State};
use mirror::{Address, Interface, Protocol};

#[derive(Default)]
pub struct Redistributor {
    protocols: Vec<Protocol>,
    filters: Vec<(Protocol, Filter)>,
    originated: BTreeSet<IpNet>,
    watched: BTreeSet<IpNet>,
    preference: Preference,
    aliases: Aliases,
    listener: Option<UnboundedSender<Changes<Arc<Redistributed>>>>,
    told: JointPrefixMap<IpNet, Arc<Redistributed>>,
    routes: Interner<Redistributed>,
    /// Prefixes that RIP has gained or lost since the last look.
    pending: BTreeSet<IpNet>,
    /// Whether the listener has had its first batch.
    greeted: bool,
    /// Whether any prefix may differ from what was told, not only those that changed.
    review_all: bool,
}

impl Redistributor {
    pub fn reconfigure(&mut self, settings: &Settings) {
        let foreign = |protocol: &&Protocol| **protocol != settings.protocol;
        self.protocols = settings
            .redistribute
            .iter()
            .filter(foreign)
            .copied()
            .collect();
        self.originated = settings.originated.iter().copied().collect();
        self.watched = settings.watched.iter().copied().collect();
        self.filters.clone_from(&settings.filters);
        self.preference = Preference::of(settings);
        self.review_all = true;
    }

    pub fn listen(&mut self, listener: UnboundedSender<Changes<Arc<Redistributed>>>) {
        self.listener = Some(listener);
        (self.told, self.greeted, self.review_all) = (JointPrefixMap::new(), false, true);
    }

    pub fn reconsider(&mut self, prefixes: impl Iterator<Item = IpNet>) {
        self.pending.extend(prefixes);
    }

    pub fn observe(&mut self, state: &State, changes: &mirror::Changes, installer: &Installer) {
        let (id, is_complete) = (installer.table(), installer.can_see(state));
        self.review_all |= changes.interfaces || changes.objects || !is_complete;
        self.review_all |= self.aliases.observe(state, id, &changes.neighbors);
        if self.listener.is_none() || !is_complete {
            return;
        }
        let mut prefixes = Vec::from_iter(mem::take(&mut self.pending));
        if mem::take(&mut self.review_all) {
            self.aliases.forget_gateways();
            prefixes.extend(self.told.keys());
            prefixes.extend(
                self.originated
                    .union(&self.watched)
                    .copied()
                    .chain(installer.contested()),
            );
            for table in &state.tables.0 {
                let lists = table.pool().lists();
                let offers: Vec<bool> = lists
                    .map(|list| list.iter().any(|it| self.protocols.contains(&it.protocol)))
                    .collect();
                if offers.contains(&true) {
                    let entries = table.get(id).iter().filter(|&(_, &id)| offers[id as usize]);
                    prefixes.extend(entries.map(|(prefix, _)| prefix));
                }
            }
        } else {
            let changed = changes.routes.0.iter().flat_map(|it| it.of(id));
            prefixes.extend(changed.filter(|prefix| {
                !self.protocols.is_empty()
                    || installer.wants(prefix)
                    || self.originated.contains(prefix)
                    || self.watched.contains(prefix)
            }));
        }
        let mut news = Vec::new();
        for prefix in prefixes {
            let best = self.best(state, prefix, installer);
            let best = best.map(|route| self.routes.intern(route));
            let before = match &best {
                Some(route) => self.told.insert(prefix, route.clone()),
                None => self.told.remove(&prefix),
            };
            if before != best {
                news.push((prefix, best));
            }
        }
        if !mem::replace(&mut self.greeted, true) || !news.is_empty() {
            self.listener
                .take_if(|listener| listener.send(news).is_err());
        }
    }

    fn best(
        &mut self,
        state: &State,
        prefix: IpNet,
        installer: &Installer,
    ) -> Option<Redistributed> {
        let routes = state
            .table_of(&prefix)
            .routes_in(installer.table(), &prefix)
            .iter();
        let mut others = routes.filter(|it| {
            !installer.owns(it) && is_usable(state, it) && !closes_a_vrf(installer.table(), it)
        });
        let first = others.clone().next()?;
        let metric = self.preference.metric(prefix, others.clone());
        let chosen = others.find(|it| self.is_offered(state, prefix, it));
        // A redistributed route of no stated metric wins even where `kernel_metric` is stated.
        let always_wins = chosen.is_some() && is_unstated(prefix, first);
        let floating = beats(metric, first) && !always_wins;
        let is_beaten = installer
            .own_metric(&prefix)
            .map_or(floating, |it| beats(it, first));
        let mut gateways = Vec::new();
        for route in chosen
            .into_iter()
            .chain(Some(first).filter(|&it| Some(it) != chosen))
        {
            let hops = state.next_hops(route);
            let hops = hops.iter().filter(|_| route.kind == libc::RTN_UNICAST);
            gateways.extend(hops.filter_map(|hop| gateway(state, prefix, hop)));
        }
        let known_as = |named| self.aliases.of(state, named);
        let gateways = Vec::from_iter(gateways.into_iter().flat_map(known_as));
        let attracts =
            self.originated.contains(&prefix) || (installer.wants(&prefix) && !is_beaten);
        let matters = self.watched.contains(&prefix) || (attracts && !gateways.is_empty());
        (chosen.is_some() || matters).then(|| Redistributed {
            protocol: chosen.unwrap_or(first).protocol,
            floating,
            metric: if is_connected(first) { 0 } else { first.metric },
            discards: first.kind != libc::RTN_UNICAST,
            gateways: gateways.into(),
        })
    }

    /// RIP applies the filter too, but need not hold a whole table in order to announce a part.
    fn is_offered(&self, state: &State, prefix: IpNet, route: &Route) -> bool {
        let passes = |filter: &Filter| {
            let hops = state.next_hops(route);
            let gateways = hops.iter().filter_map(|hop| gateway(state, prefix, hop));
            let next_hops = Vec::from_iter(gateways.map(|it| rip::NextHop {
                interface: it.ifindex,
                address: it.address,
            }));
            let subject = Subject {
                next_hops: &next_hops,
                ..Subject::new(prefix, 0, Metric::ONE)
            };
            filter.apply(subject).is_some()
        };
        let mut filters = self.filters.iter().filter(|it| it.0 == route.protocol);
        self.protocols.contains(&route.protocol) && filters.all(|(_, filter)| passes(filter))
    }
}

/// Such a route only keeps look-ups from going on to the main table. FRR reads the metric's top
/// byte as a distance, and never uses 255.
fn closes_a_vrf(table: mirror::TableId, route: &Route) -> bool {
    table != mirror::TableId::MAIN && route.kind != libc::RTN_UNICAST && route.metric >> 24 == 255
}

fn gateway(state: &State, prefix: IpNet, hop: &NextHop) -> Option<Gateway> {
    let interface = (state.interfaces.get(&hop.ifindex)).filter(|_| is_alive(state, hop))?;
    let peer = has_one_peer(interface).then(|| Family::of(prefix.addr()).unspecified());
    Some(Gateway {
        ifindex: hop.ifindex,
        address: hop.gateway.or(peer)?,
    })
}

/// Whether all that is sent on the link goes to one router.
fn has_one_peer(Interface { link, addresses }: &Interface) -> bool {
    // WireGuard calls itself point-to-point however many peers it has.
    if link.has(libc::IFF_POINTOPOINT) && link.kind.as_deref() != Some("wireguard") {
        return true;
    }
    let has_room_for_more = |it: &Address| {
        !it.is_link_local() && it.network.max_prefix_len() - it.network.prefix_len() > 2
    };
    // An IPv6 /64 is usual even between two routers, so IPv4 decides where there is any.
    let has_ipv4 = addresses.iter().any(|it| it.local.is_ipv4());
    let mut telling = addresses.iter().filter(|it| it.local.is_ipv4() == has_ipv4);
    link.has(libc::IFF_NOARP) && !telling.any(has_room_for_more)
}
