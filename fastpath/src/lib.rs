//! Compiles the mirror of the kernel into the maps that the XDP program and the workers read.
//!
//! Routes become a trie (`prefixes`), or several (`tries`) where there are policy rules (`policy`),
//! and a table of hops (`hops`), published together as a
//! snapshot (`publisher`). Interfaces and neighbours are written in place. A lease tells the
//! readers for how long to believe all this.

mod adjacencies;
mod candidate;
mod capacity;
mod compiler;
mod conditions;
mod drops;
mod explain;
mod flows;
mod guards;
mod handoffs;
mod hashing;
mod hops;
mod interfaces;
mod meters;
mod netfilter;
pub mod passage;
mod policy;
mod prefixes;
mod publisher;
pub mod report;
mod route_maps;
mod settings;
mod stacks;
mod tries;
mod writer;

use std::io;

use dataplane::Maps;
use linux::netlink::Socket;

use candidate::Candidate;
use drops::Restraints;
use flows::Flows;
pub use flows::table as flow_table;
pub use guards::read_rule_set;
use guards::{Finding, Scope, Watcher};
use handoffs::Ledger;
use linux::{Family, PerFamily, Waker};
use mirror::{Changes, State};
pub use netfilter::RuleListener;
use netfilter::{Firewall, Ruling};
use policy::{Marks, Planner};
use prefixes::Claims;
use publisher::Publisher;
use report::{Handoff, Lookup, RouteQuery, Status, Survey};
pub use settings::{RouteMaps, Settings};
use tries::{Touched, Tries};
use writer::MapWriter;

pub struct FastPath {
    settings: Settings,
    waker: Waker,
    socket: Socket,
    guards: Watcher,
    /// What the guards said last.
    findings: Vec<Finding>,
    /// The configured interfaces and their ports, for the guards that poll.
    links: Vec<u32>,
    firewall: Firewall,
    ledger: Ledger,
    bypassed: Vec<String>,
    undropped: Vec<String>,
    planner: Planner,
    tries: PerFamily<Tries>,
    writer: Option<MapWriter>,
    /// Why the maps could not be opened, so that it is logged once.
    obstacle: String,
    review_due: bool,
}

impl FastPath {
    pub fn new(settings: Settings, state: &State, waker: Waker) -> io::Result<Self> {
        let links = links_in_use(&configured(&settings, state).0);
        let guards_waker = waker.clone();
        Ok(Self {
            guards: Watcher::start(links.clone(), move || guards_waker.wake())?,
            socket: Socket::route()?,
            settings,
            waker,
            findings: Vec::new(),
            links,
            firewall: Firewall::default(),
            ledger: Ledger::default(),
            bypassed: Vec::new(),
            undropped: Vec::new(),
            planner: Planner::default(),
            tries: PerFamily::new(Tries::new),
            writer: None,
            obstacle: String::new(),
            review_due: true,
        })
    }

    pub fn reconfigure(&mut self, settings: Settings) {
        self.writer
            .iter_mut()
            .for_each(|it| it.configure_route_maps(settings.route_maps));
        self.settings = settings;
        self.review_due = true;
    }

    pub fn has_maps(&self) -> bool {
        self.writer.is_some()
    }

    /// Passes on what has changed. Returns whether to call it again without waiting for more.
    pub fn update(&mut self, state: &State, changes: &Changes) -> bool {
        if let Some(findings) = self.guards.exchange(&self.links) {
            (self.findings, self.review_due) = (findings, true);
        }
        self.review_due |= self.firewall.catch_up();
        if std::mem::take(&mut self.review_due) || changes.interfaces || changes.rules {
            self.review(state);
        }
        for family in Family::BOTH {
            let (tries, tables) = (&mut self.tries[family], &state.tables[family]);
            let changed = &changes.routes[family];
            if let Some(writer) = &mut self.writer
                && tries.has_backlog(tables, changed)
            {
                writer.distrust(family);
            }
            let touched = tries.follow(tables, changed);
            let is_touched = !matches!(&touched, Touched::These(none) if none.is_empty());
            if let Some(writer) = &mut self.writer
                && (changed.any() || is_touched || tries.has_changed())
            {
                writer.note_prefixes(family, touched);
            }
        }
        let Some(writer) = &mut self.writer else {
            return false;
        };
        if changes.interfaces || changes.objects || changes.routes.0.iter().any(|it| it.losses) {
            writer.doubt_hops();
        }
        writer.keep_flows(&self.settings, &self.firewall);
        writer.write_stations(state, &changes.stations);
        writer.write_neighbors(state, &changes.neighbors);
        writer.publish(state, &mut self.tries, &self.waker);
        writer.list_routes(state, &self.tries)
    }

    /// Follows the pinned maps as they come and go. Call it several times a second.
    pub fn attach(&mut self) {
        if self
            .writer
            .take_if(|writer| !writer.maps.is_current())
            .is_some()
        {
            tracing::info!("the pinned maps have been removed or replaced");
        }
        if self.writer.is_none() {
            match Maps::open(&self.settings.pin_dir) {
                Ok(maps) => {
                    let writer = MapWriter::new(maps, &self.settings);
                    self.firewall.use_maps(&writer.maps);
                    (self.writer, self.review_due) = (Some(writer), true)
                }
                Err(error) if error.to_string() == self.obstacle => {}
                Err(error) => {
                    tracing::info!("waiting for the dataplane process: {error}");
                    self.obstacle = error.to_string();
                }
            }
        }
    }

    /// Keeps the neighbours and bridged stations in use alive. Call it right after the mirror has caught up: marking
    /// an entry that has just been made permanent would undo that.
    pub fn tend_neighbors(&mut self, state: &State) -> io::Result<()> {
        if let Some(writer) = &mut self.writer {
            // A refusal means that the entry has gone.
            self.socket.batch(writer.collect_used(state))?;
            self.socket.batch(writer.collect_heard(state))?;
        }
        Ok(())
    }

    /// Renews the lease and has the sysctls read again. Call it every second.
    pub fn renew(&mut self) -> io::Result<()> {
        if !self.guards.is_running() {
            return Err(io::Error::other("the guards' thread has ended"));
        }
        if !self.firewall.is_running() {
            return Err(io::Error::other("the firewall's thread has ended"));
        }
        if self.flows().is_some_and(|flows| !flows.is_running()) {
            return Err(io::Error::other("the flows' thread has ended"));
        }
        self.review_due = true;
        if let Some(writer) = &mut self.writer {
            writer.renew_lease();
            writer.tidy();
            writer.publishers.0.iter_mut().for_each(Publisher::retry);
        }
        Ok(())
    }

    /// Hands every packet to Linux, for when the mirror can no longer be kept.
    pub fn abandon(&mut self) {
        self.writer.iter_mut().for_each(MapWriter::give_up_lease);
    }

    /// The fast path's share of the status.
    pub fn status(&self) -> Status {
        let report = |family| Some(self.writer.as_ref()?.report(family));
        Status {
            bypassed: self.bypassed.clone(),
            undropped: self.undropped.clone(),
            live: self.writer.as_ref().is_some_and(MapWriter::is_live),
            firewall: self.firewall.status(),
            flows: self.flows().map(Flows::status),
            settled: self.guards.is_settled()
                && self.firewall.is_settled()
                && self.writer.as_ref().is_some_and(MapWriter::is_settled),
            ipv4: report(Family::V4).unwrap_or_default(),
            ipv6: report(Family::V6).unwrap_or_default(),
            handoffs: self.ledger.entries().to_vec(),
            corrections: self.guards.corrections(),
            ..Status::default()
        }
    }

    /// `None` while no snapshot is live.
    pub fn lookup(&self, state: &State, query: &RouteQuery) -> Result<Option<Lookup>, String> {
        let Some(writer) = self.writer.as_ref().filter(|writer| writer.is_live()) else {
            return Ok(None);
        };
        let question = explain::Question {
            maps: &writer.maps,
            state,
            settings: &self.settings,
            firewall: &self.firewall,
            tries: &self.tries[Family::of(query.destination)],
            query,
        };
        question.lookup()
    }

    fn flows(&self) -> Option<&Flows> {
        self.writer.as_ref()?.flows.as_ref()
    }

    pub fn list_flows(&self, filter: report::FlowFilter) -> Option<report::FlowList> {
        (self.flows()).map_or_else(|| Some(Default::default()), |flows| flows.list(filter))
    }

    /// The rule of the firewall that drops a packet, or keeps it in Linux.
    pub fn rule_for(&self, state: &State, packet: &report::Packet) -> Option<String> {
        match self.stateless_rule_for(state, packet) {
            Some(verdict) if !verdict.needs_flow => Some(verdict.rule),
            verdict => {
                (self.flows().and_then(|flows| flows.cause(packet))).or(verdict.map(|it| it.rule))
            }
        }
    }

    fn stateless_rule_for(&self, state: &State, packet: &report::Packet) -> Option<Ruling> {
        let arrival = (packet.port_ifindex, packet.vlan.filter(|&id| id != 0));
        let links = || state.interfaces.values().map(|it| &it.link);
        let at = forward::layout::InterfaceKey {
            port_ifindex: arrival.0,
            vlan: arrival.1.unwrap_or(0).into(),
        };
        let stacked = self.writer.as_ref()?.plan().entered_at(at).next();
        let ingress = links().find(|link| match link.vlan {
            _ if stacked.is_some() => stacked == Some(link.index),
            Some(vlan) => (vlan.parent, Some(vlan.id)) == arrival,
            None => (link.index, None) == arrival,
        })?;
        let lookup = self
            .lookup(
                state,
                &RouteQuery {
                    source: Some(packet.source),
                    ingress: Some(ingress.name.clone()),
                    ..RouteQuery::to(packet.destination)
                },
            )
            .ok()??;
        let way_out = &lookup.next_hops.first()?.interface;
        let egress = links().find(|link| link.name == *way_out)?;
        self.firewall.rule_for(packet, ingress.index, egress.index)
    }

    /// Decides afresh how each interface is served.
    fn review(&mut self, state: &State) {
        let (candidates, mut handoffs) = configured(&self.settings, state);
        self.links = links_in_use(&candidates);
        let bypassed = handoffs::bypassed(&self.findings, &self.settings, &candidates);
        for rules in bypassed.iter().filter(|it| !self.bypassed.contains(it)) {
            tracing::warn!("forwarding past these rules, as the configuration allows: {rules}");
        }
        self.bypassed = bypassed;
        let restraints = Restraints::read(&self.settings, &candidates, &self.findings);
        let undropped = restraints.describe(&candidates);
        for packets in undropped.iter().filter(|it| !self.undropped.contains(it)) {
            tracing::info!("Linux, not the fast path, drops {packets}");
        }
        self.undropped = undropped;
        let mut findings = in_force(&self.settings, state, &candidates, &self.findings);
        let maps = self.writer.as_ref().map(|writer| &writer.maps);
        (self.firewall).review(
            &self.settings,
            state,
            &candidates,
            &mut findings,
            maps,
            &self.waker,
        );
        handoffs.extend(self.firewall.handoffs());
        let marks = PerFamily::new(|family| {
            let is_obeyed = self.firewall.concerns(family);
            let marks = bypassed_marks(&self.settings, &self.findings, family, is_obeyed);
            marks.unwrap_or(self.firewall.marks(family))
        });
        handoffs.extend((self.planner).review(state, &candidates, marks, &mut findings));
        for family in Family::BOTH {
            // Its entry changes ahead of the snapshot, whose first trie may never have been meant for it.
            if let Some(writer) = &mut self.writer
                && (self.tries[family].plan()).is_joined_in(self.planner.plan(family))
            {
                writer.distrust(family);
            }
            self.tries[family].adopt(self.planner.plan(family));
            self.tries[family].claim(&state.tables[family], claims(&findings, family));
            handoffs.extend(self.tries[family].handoff());
        }
        if let Some(writer) = &mut self.writer {
            writer.write_interfaces(
                state,
                &candidates,
                &restraints,
                &self.planner,
                &self.firewall,
                &mut findings,
            );
            for family in Family::BOTH {
                writer.publishers[family].carry(self.firewall.classifier(family));
                let hops = writer.publishers[family].hops();
                handoffs.extend(capacity::handoffs(&writer.maps, state, family, hops));
            }
            findings.extend(
                writer
                    .publishers
                    .0
                    .iter()
                    .filter_map(Publisher::failure)
                    .map(conditions::unpublished),
            );
        }
        handoffs.extend(handoffs::describe(&findings, &candidates));
        self.ledger.replace(handoffs);
    }
}

/// What would be left to Linux with these settings, and what bypassed. Changes nothing.
pub fn survey(settings: &Settings, state: &State) -> io::Result<Survey> {
    let (candidates, mut handoffs) = configured(settings, state);
    let guarded = guards::read_once(&links_in_use(&candidates))?;
    let mut findings = in_force(settings, state, &candidates, &guarded);
    let (obstacles, firewall, marks) = match settings.accelerate_firewall {
        true => netfilter::survey(state, &candidates, &mut findings),
        false => Default::default(),
    };
    handoffs.extend(obstacles);
    let marks = PerFamily::new(|family| {
        let is_obeyed = firewall.iter().any(|it| it.family == family.name());
        bypassed_marks(settings, &guarded, family, is_obeyed).unwrap_or(marks[family])
    });
    handoffs.extend(Planner::default().review(state, &candidates, marks, &mut findings));
    handoffs.extend(handoffs::describe(&findings, &candidates));
    Ok(Survey {
        firewall,
        handoffs: handoffs::abridge(handoffs),
        bypassed: handoffs::bypassed(&guarded, settings, &candidates),
    })
}

/// The guards' findings that count, and what the interfaces and sysctls add.
fn in_force(
    settings: &Settings,
    state: &State,
    candidates: &[Candidate<'_>],
    guarded: &[Finding],
) -> Vec<Finding> {
    let guarded = guarded
        .iter()
        .filter(|found| !found.is_bypassed(settings))
        .cloned();
    let conditions = candidates
        .iter()
        .flat_map(|it| conditions::of_interface(state, it));
    guarded
        .chain(conditions::of_router())
        .chain(conditions)
        .chain((candidates.iter()).flat_map(|it| stacks::findings(settings, state, &it.stack)))
        .chain(hashing::findings(candidates))
        .collect()
}

/// The configured interfaces that exist: those that can be served, and words for the others.
fn configured<'a>(settings: &Settings, state: &'a State) -> (Vec<Candidate<'a>>, Vec<Handoff>) {
    let (candidates, unsuitable) = candidate::find(&settings.interfaces_in(state), state);
    let others = unsuitable.into_iter().flat_map(handoffs::of_unserved);
    (candidates, others.collect())
}

/// Whether rules that the fast path skips may mark packets. It skips no chain that it can obey, if it obeys one.
fn bypassed_marks(
    settings: &Settings,
    guarded: &[Finding],
    family: Family,
    is_obeyed: bool,
) -> Option<Marks> {
    let marks = |found: &Finding| {
        found.family.is_none_or(|its| its == family)
            && found.is_bypassed(settings)
            && found.may_mark()
            && !(is_obeyed && found.can_be_accelerated())
    };
    guarded.iter().any(marks).then_some(Marks::Unknown)
}

fn links_in_use(candidates: &[Candidate<'_>]) -> Vec<u32> {
    let mut links: Vec<_> = candidates
        .iter()
        .flat_map(|it| it.devices().map(|link| link.index))
        .collect();
    links.sort_unstable();
    links.dedup();
    links
}

fn claims(findings: &[Finding], family: Family) -> Claims {
    let claim = |finding: &Finding| match finding.scope {
        Scope::To(prefix) if Family::of(prefix.addr()) == family => Some((prefix, finding.reason)),
        _ => None,
    };
    // Where two guards claim one prefix, the earlier one has the last word.
    findings.iter().rev().filter_map(claim).collect()
}
