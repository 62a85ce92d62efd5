//! Routers, wires and a clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use ipnet::IpNet;
use ripwire_rip::*;

use super::speaker::{Input, Speaker};
use super::topology::{Health, Topology};
use crate::rig::{UNIX_START, metric};

/// A timeout, and a count to infinity at the pace of periodic updates.
const SETTLING_SECONDS: u32 = 180 + 16 * 35;
/// Longer than a timeout, so that nothing stale can be what holds a route up.
const STEADY_SECONDS: u32 = 200;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Cut,
    Silence,
    /// Of all the broken wires, or all but one.
    Mend,
    /// A router starts afresh.
    Reboot,
    /// A router resumes from saved state.
    Restart,
    /// A router stops announcing its prefix.
    Withdraw,
}

impl Fault {
    pub const ALL: [Self; 6] = [
        Self::Cut,
        Self::Silence,
        Self::Mend,
        Self::Reboot,
        Self::Restart,
        Self::Withdraw,
    ];
}

/// The wires and routers that a router forwards to.
type Paths = BTreeSet<(usize, usize)>;

pub struct Network<S> {
    topology: Topology,
    interface: InterfaceConfig,
    routers: Vec<S>,
    seed: u64,
    random: Rng,
    now: Duration,
    /// By time and serial number: a packet for a router, or else its timer.
    queue: BTreeMap<(Duration, u64), (usize, Option<Transmit>)>,
    queued: u64,
    timers: Vec<(Duration, u64)>,
    forwarding: BTreeMap<IpNet, Vec<Paths>>,
    looping_since: BTreeMap<IpNet, Duration>,
    pub loss: f64,
    /// What a packet takes, in microseconds.
    pub delay: Range<u64>,
    pub packets: u64,
    pub loops: u64,
    pub loop_seconds: f64,
}

impl<S: Speaker> Network<S> {
    /// Every interface is configured like `interface`.
    pub fn new(topology: Topology, seed: u64, interface: InterfaceConfig) -> Self {
        let count = topology.origins.len();
        let empty = |prefix| (prefix, vec![Paths::new(); count]);
        let mut network = Self {
            forwarding: topology.prefixes().into_iter().map(empty).collect(),
            topology,
            interface,
            routers: Vec::new(),
            seed,
            random: Rng::with_seed(seed),
            now: Duration::ZERO,
            queue: BTreeMap::new(),
            queued: 0,
            timers: vec![Default::default(); count],
            looping_since: BTreeMap::new(),
            loss: 0.0,
            delay: 100..20_000,
            packets: 0,
            loops: 0,
            loop_seconds: 0.0,
        };
        network.routers = (0..count)
            .map(|router| network.new_router(router))
            .collect();
        (0..count).for_each(|router| network.tell_links(router));
        network
    }

    pub fn has_demand_circuits(&self) -> bool {
        self.interface.demand_circuit
    }

    /// `which` picks the wire or the router.
    pub fn suffer(&mut self, fault: Fault, which: usize) {
        let (wire, router) = (
            which % self.topology.wires.len(),
            which % self.routers.len(),
        );
        match fault {
            Fault::Cut => self.set_health(wire, Health::NoCarrier),
            Fault::Silence => self.set_health(wire, Health::Silent),
            Fault::Mend => {
                let wires = self.topology.wires.iter().enumerate();
                let broken: Vec<_> = wires
                    .filter(|(_, it)| it.health != Health::Up)
                    .map(|it| it.0)
                    .collect();
                broken
                    .into_iter()
                    .skip(which % 2)
                    .for_each(|wire| self.set_health(wire, Health::Up));
            }
            Fault::Reboot | Fault::Restart => {
                // What a successor does not install again is removed.
                self.forwarding
                    .values_mut()
                    .for_each(|paths| paths[router].clear());
                if matches!(fault, Fault::Restart) {
                    self.give(router, Input::Restart(self.topology.links(router)));
                } else {
                    self.routers[router] = self.new_router(router);
                    self.tell_links(router);
                }
                self.note_loops();
            }
            Fault::Withdraw => {
                self.topology.origins[router] = None;
                self.give(router, Input::Config(self.config(router)));
            }
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), (router, packet)) = next.remove_entry();
            self.now = at;
            match packet {
                None => self.give(router, Input::Timeout),
                Some(packet)
                    if self.topology.wires[packet.interface as usize].health == Health::Up =>
                {
                    let datagram = Datagram {
                        interface: packet.interface,
                        source: SocketAddr::new(packet.source, packet.destination.port()),
                        destination: packet.destination.ip(),
                        hop_limit: 255,
                        payload: &packet.payload,
                    };
                    self.give(router, Input::Datagram(datagram));
                }
                Some(_) => {}
            }
        }
        self.now = end;
    }

    /// Runs until every router is on the shortest paths and has stayed there.
    pub fn settle(&mut self) {
        let prefixes = self.topology.prefixes().into_iter();
        let ideal: Vec<_> = prefixes
            .map(|prefix| (prefix, self.topology.shortest_paths(prefix)))
            .collect();
        let mut steady = 0;
        for elapsed in (0..).step_by(5) {
            self.run(5.0);
            let wrong = ideal.iter().find_map(|(prefix, ideal)| {
                let routers = self.forwarding[prefix].iter().zip(ideal).enumerate();
                let mut wrong = routers.filter(|(_, (paths, ideal))| match S::MULTIPATH {
                    true => paths != ideal,
                    false => !paths.is_subset(ideal) || paths.is_empty() != ideal.is_empty(),
                });
                wrong.next().map(|(router, (paths, ideal))| {
                    format!("router {router} has {paths:?} for {prefix}, not {ideal:?}")
                })
            });
            steady = if wrong.is_some() { 0 } else { steady + 5 };
            assert!(
                wrong.is_none() || elapsed < SETTLING_SECONDS,
                "seed {}: {wrong:?}",
                self.seed
            );
            if steady >= STEADY_SECONDS {
                break;
            }
        }
        assert!(self.looping_since.is_empty());
    }

    /// Whether every router's packets reach every announced prefix, by any path.
    pub fn delivers(&self) -> bool {
        let arrives = |prefix, from| {
            let next = |&router: &usize| self.forwarding[&prefix][router].first().map(|it| it.1);
            let mut way = std::iter::successors(Some(from), next).take(16);
            way.any(|router| self.topology.origins[router] == Some(prefix))
        };
        let mut prefixes = self.topology.origins.iter().flatten();
        prefixes.all(|&prefix| (0..self.routers.len()).all(|from| arrives(prefix, from)))
    }

    fn clock(&self) -> Now {
        Now {
            uptime: self.now,
            unix_time: UNIX_START + self.now.as_secs(),
        }
    }

    fn config(&self, router: usize) -> Config {
        let interface = |link: Link| InterfaceConfig {
            cost: metric(self.topology.wires[link.index as usize].cost.into()),
            name: link.name,
            // The wires' own networks would only make the run longer.
            export: Filter {
                allow: Some(vec![Rule::within(self.topology.family.all_far())]),
                ..Filter::default()
            },
            ..self.interface.clone()
        };
        let own = self.topology.origins[router].map(StaticRoute::new);
        Config {
            interfaces: self
                .topology
                .links(router)
                .into_iter()
                .map(interface)
                .collect(),
            routes: own.into_iter().collect(),
            ..Config::default()
        }
    }

    fn new_router(&mut self, router: usize) -> S {
        S::new(self.config(router), self.clock(), self.random.u64(..))
    }

    fn tell_links(&mut self, router: usize) {
        self.give(router, Input::Links(self.topology.links(router)));
    }

    fn set_health(&mut self, wire: usize, health: Health) {
        self.topology.wires[wire].health = health;
        for router in self.topology.wires[wire].routers.clone() {
            self.tell_links(router);
        }
        self.note_loops();
    }

    fn note_loops(&mut self) {
        for prefix in self.topology.prefixes() {
            self.note_loop(prefix);
        }
    }

    fn enqueue(
        &mut self,
        at: Duration,
        router: usize,
        packet: Option<Transmit>,
    ) -> (Duration, u64) {
        self.queued += 1;
        self.queue.insert((at, self.queued), (router, packet));
        (at, self.queued)
    }

    fn give(&mut self, router: usize, input: Input<'_>) {
        let now = self.clock();
        let output = self.routers[router].handle(now, input);
        self.queue.remove(&self.timers[router]);
        if let Some(due) = output.due {
            self.timers[router] =
                self.enqueue(due.max(self.now + Duration::from_micros(1)), router, None);
        }
        for packet in output.transmits {
            self.carry(router, &packet);
        }
        for RouteChange {
            prefix, forwarding, ..
        } in output.changes
        {
            let next_hops = match forwarding {
                Some(Forwarding::Via(next_hops)) => next_hops,
                _ => Vec::new(),
            };
            let paths = next_hops
                .iter()
                .map(|it| (it.interface as usize, Topology::router_at(it.address)))
                .collect();
            let known = &mut self.forwarding.get_mut(&prefix).unwrap()[router];
            if *known != paths {
                *known = paths;
                self.note_loop(prefix);
            }
        }
    }

    /// Each copy has a delay of its own, so packets overtake each other.
    fn carry(&mut self, sender: usize, packet: &Transmit) {
        self.packets += 1;
        let to = packet.destination.ip();
        for router in self.topology.wires[packet.interface as usize]
            .routers
            .clone()
        {
            let addressed = to.is_multicast() || Topology::router_at(to) == router;
            if router != sender && addressed && self.random.f64() >= self.loss {
                let delay = Duration::from_micros(self.random.u64(self.delay.clone()));
                self.enqueue(self.now + delay, router, Some(packet.clone()));
            }
        }
    }

    fn note_loop(&mut self, prefix: IpNet) {
        // A wire that loses everything closes no loop.
        let live = |paths: &Paths| {
            let live = paths
                .iter()
                .filter(|it| self.topology.wires[it.0].health == Health::Up);
            live.map(|it| it.1).collect()
        };
        if !has_cycle(&Vec::from_iter(self.forwarding[&prefix].iter().map(live))) {
            let since = self.looping_since.remove(&prefix);
            self.loop_seconds += since.map_or(0.0, |since| (self.now - since).as_secs_f64());
        } else if !self.looping_since.contains_key(&prefix) {
            self.looping_since.insert(prefix, self.now);
            self.loops += 1;
        }
    }
}

/// Peels off the routers that nobody forwards to. Only a cycle and what follows it can remain.
fn has_cycle(forwarding: &[Vec<usize>]) -> bool {
    let mut users = vec![0; forwarding.len()];
    forwarding
        .iter()
        .flatten()
        .for_each(|&next| users[next] += 1);
    let mut unused: Vec<_> = (0..users.len())
        .filter(|&router| users[router] == 0)
        .collect();
    while let Some(router) = unused.pop() {
        for &next in &forwarding[router] {
            users[next] -= 1;
            unused.extend((users[next] == 0).then_some(next));
        }
    }
    users.iter().any(|&count| count > 0)
}
