//! Tells RIP about the kernel routes that it should announce.

use ipnet::IpNet;
use linux::netlink::Link;
use prefix_trie::joint::JointPrefixMap;
use tokio::sync::mpsc::UnboundedSender;

use super::mirror::{self, Route, State};
use super::{Changes, Protocol, Redistributed, Settings};

#[derive(Default)]
pub struct Redistributor {
    protocols: Vec<Protocol>,
    listener: Option<UnboundedSender<Changes<Redistributed>>>,
    told: JointPrefixMap<IpNet, Redistributed>,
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
        self.review_all = true;
    }

    pub fn listen(&mut self, listener: UnboundedSender<Changes<Redistributed>>) {
        self.listener = Some(listener);
        (self.told, self.greeted, self.review_all) = (JointPrefixMap::new(), false, true);
    }

    pub fn observe(&mut self, state: &State, changes: &mirror::Changes) {
        self.review_all |= changes.interfaces || changes.objects || !state.is_complete();
        if self.listener.is_none() || !state.is_complete() {
            return;
        }
        let mut prefixes = Vec::new();
        if std::mem::take(&mut self.review_all) {
            prefixes.extend(self.told.keys());
            for table in &state.tables.0 {
                let lists = table.pool().lists();
                let offers: Vec<bool> =
                    lists.map(|list| self.best(state, list).is_some()).collect();
                if offers.contains(&true) {
                    let entries = table.main().iter().filter(|&(_, &id)| offers[id as usize]);
                    prefixes.extend(entries.map(|(prefix, _)| prefix));
                }
            }
        } else if !self.protocols.is_empty() {
            prefixes.extend(changes.routes.0.iter().flat_map(|changed| &changed.main));
        }
        let mut news = Vec::new();
        for prefix in prefixes {
            let best = self.best(state, state.table_of(&prefix).routes(&prefix));
            let before = match best {
                Some(route) => self.told.insert(prefix, route),
                None => self.told.remove(&prefix),
            };
            if before != best {
                news.push((prefix, best));
            }
        }
        if !std::mem::replace(&mut self.greeted, true) || !news.is_empty() {
            self.listener
                .take_if(|listener| listener.send(news).is_err());
        }
    }

    fn best(&self, state: &State, routes: &[Route]) -> Option<Redistributed> {
        let chosen = |route: &&Route| self.protocols.contains(&route.protocol);
        routes
            .iter()
            .filter(chosen)
            .filter(|route| !route.is_selective())
            .find_map(|route| {
                let hop = match route.kind {
                    libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => None,
                    libc::RTN_UNICAST => Some(*state.next_hops(route).iter().find(|hop| {
                        !hop.dead && state.link(hop.ifindex).is_some_and(Link::is_running)
                    })?),
                    _ => return None,
                };
                Some(Redistributed {
                    protocol: route.protocol,
                    metric: route.metric,
                    ifindex: hop.map(|hop| hop.ifindex),
                    gateway: hop.and_then(|hop| hop.gateway),
                })
            })
    }
}
