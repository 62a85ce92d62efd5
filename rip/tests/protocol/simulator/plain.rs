//! RIP just as RFC 2453 gives it, as the yardstick for loops: one route for each prefix, poisoned
//! reverse, and triggered updates with their pause. Like any real router, it heeds carrier.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use ipnet::IpNet;
use ripwire_rip::*;

use super::speaker::{Input, Output, Speaker};
use crate::packets::{REQUEST, RESPONSE, Rte, decode, encode, rte, whole_table_request};
use crate::rig::Ip;

struct Route {
    metric: u8,
    /// None for the router's own.
    via: Option<NextHop>,
    /// When it times out, or is collected.
    expires: Duration,
    changed: bool,
}

pub struct Plain {
    config: Config,
    links: Vec<Link>,
    table: BTreeMap<IpNet, Route>,
    next_update: Duration,
    pause_until: Duration,
    now: Duration,
    random: Rng,
    output: Output,
}

impl Speaker for Plain {
    const MULTIPATH: bool = false;

    fn new(config: Config, now: Now, seed: u64) -> Self {
        let now = now.uptime;
        let mut plain = Self {
            config: Config::default(),
            links: Vec::new(),
            table: BTreeMap::new(),
            next_update: now,
            pause_until: now,
            now,
            random: Rng::with_seed(seed),
            output: Output::default(),
        };
        plain.configure(config);
        plain
    }

    fn handle(&mut self, now: Now, input: Input<'_>) -> Output {
        self.now = now.uptime;
        match input {
            Input::Links(links) | Input::Restart(links) => self.set_links(links),
            Input::Config(config) => self.configure(config),
            Input::Datagram(datagram) => self.receive(datagram),
            Input::Timeout => {
                self.lose(|route| route.expires <= now.uptime);
                self.table.retain(|_, route| route.expires > now.uptime);
            }
        }
        self.send_what_is_due();
        let routes = self.table.values();
        let deadlines = routes.map(|it| {
            if it.changed {
                self.pause_until.min(it.expires)
            } else {
                it.expires
            }
        });
        self.output.due = deadlines.chain([self.next_update]).min();
        std::mem::take(&mut self.output)
    }
}

impl Plain {
    fn set(&mut self, prefix: IpNet, metric: u8, via: Option<NextHop>) {
        let expires = match (metric, via) {
            (16, _) => self.now + self.config.timers.garbage_collection,
            (_, Some(_)) => self.now + self.config.timers.timeout,
            (_, None) => Duration::MAX,
        };
        let changed = self
            .table
            .get(&prefix)
            .is_none_or(|old| old.changed || (old.metric, old.via) != (metric, via));
        self.table.insert(
            prefix,
            Route {
                metric,
                via,
                expires,
                changed,
            },
        );
        let forwarding = via
            .filter(|_| metric < 16)
            .map(|via| Forwarding::Via(vec![via]));
        self.output.changes.push(RouteChange {
            prefix,
            forwarding,
            kernel_metric: None,
        });
    }

    fn lose(&mut self, lost: impl Fn(&Route) -> bool) {
        let routes = self
            .table
            .iter()
            .filter(|(_, route)| route.metric < 16 && lost(route));
        for (prefix, via) in Vec::from_iter(routes.map(|(&prefix, route)| (prefix, route.via))) {
            self.set(prefix, 16, via);
        }
    }

    fn configure(&mut self, config: Config) {
        self.lose(|route| route.via.is_none());
        for route in &config.routes {
            self.set(route.prefix, route.metric.get(), None);
        }
        self.config = config;
    }

    fn set_links(&mut self, mut links: Vec<Link>) {
        links.retain(|link| link.up);
        self.lose(|route| {
            route
                .via
                .is_some_and(|via| links.iter().all(|link| link.index != via.interface))
        });
        let old = std::mem::replace(&mut self.links, links.clone());
        for link in links.iter().filter(|link| !old.contains(link)) {
            self.send(link, None, whole_table_request);
        }
    }

    fn receive(&mut self, datagram: Datagram<'_>) {
        let link = self
            .links
            .iter()
            .find(|link| link.index == datagram.interface)
            .unwrap()
            .clone();
        if datagram.payload[0] == REQUEST {
            return self.update(&link, Some(datagram.source), false);
        }
        let from = Some(NextHop {
            interface: link.index,
            address: datagram.source.ip(),
        });
        let cost = self
            .config
            .interfaces
            .iter()
            .find(|it| it.name == link.name)
            .unwrap()
            .cost;
        for entry in decode(datagram.payload, datagram.source.is_ipv6()) {
            let metric = (entry.metric + cost.get()).min(16);
            let adopt = match self.table.get(&entry.prefix) {
                Some(old) if old.metric < 16 => old.via == from || metric < old.metric,
                _ => metric < 16,
            };
            if adopt {
                self.set(entry.prefix, metric, from);
            }
        }
    }

    fn send_what_is_due(&mut self) {
        let only_changes = self.now < self.next_update;
        if !only_changes {
            self.next_update = self.now + Duration::from_millis(self.random.u64(25_000..35_000));
        } else if self.pause_until <= self.now && self.table.values().any(|route| route.changed) {
            self.pause_until = self.now + Duration::from_millis(self.random.u64(1000..5000));
        } else {
            return;
        }
        for link in self.links.clone() {
            self.update(&link, None, only_changes);
        }
        self.table
            .values_mut()
            .for_each(|route| route.changed = false);
    }

    fn update(&mut self, link: &Link, to: Option<SocketAddr>, only_changes: bool) {
        let entry = |(&prefix, route): (_, &Route)| {
            let back = route.via.is_some_and(|via| via.interface == link.index);
            rte(prefix, if back { 16 } else { route.metric })
        };
        let entries: Vec<Rte> = self
            .table
            .iter()
            .filter(|(_, it)| it.changed || !only_changes)
            .map(entry)
            .collect();
        self.send(link, to, |version| encode(RESPONSE, version, &entries));
    }

    fn send(&mut self, link: &Link, to: Option<SocketAddr>, packet: impl FnOnce(u8) -> Vec<u8>) {
        let source = link.addresses[0].local;
        let family = if source.is_ipv4() { Ip::V4 } else { Ip::V6 };
        let group = family.pick(
            (RIP_GROUP, RIP_PORT).into(),
            (RIPNG_GROUP, RIPNG_PORT).into(),
        );
        self.output.transmits.push(Transmit {
            on_link: true,
            interface: link.index,
            source,
            destination: to.unwrap_or(group),
            payload: packet(family.version()),
        });
    }
}
