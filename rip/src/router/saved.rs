//! State that outlives the process, so that neighbours do not notice a restart.
//!
//! The bytes are a magic word, a [`Preamble`], a [`Header`] and one [`SavedRoute`] for each route,
//! in postcard's encoding. Since version 2 each neighbour's uptime and a [`SavedAge`] for each route
//! follow. Any change behind the preamble needs a new [`VERSION`].

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Router;
use super::sequence::Sequence;
use super::update::{add_offer, redistributed};
use crate::family::{Family, is_routable};
use crate::route::{Import, Offer, Origin, Path, Preference};
use crate::segment::Drain;
use crate::time::Tick;
use crate::wire::KeySequence;
use crate::{Algorithm, Event, Imported, Metric, NextHop, Now};

const MAGIC: &[u8] = b"ripwire rip\n";
const VERSION: u32 = 2;
/// How long a restored import waits to be confirmed.
const IMPORT_GRACE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResumeError {
    #[error("the saved RIP state is damaged")]
    Damaged,
    #[error("the saved RIP state has version {0}, and this program reads none above {VERSION}")]
    Version(u32),
}

/// The same in every version, so that the sequence number survives any upgrade.
#[derive(Serialize, Deserialize)]
struct Preamble {
    version: u32,
    saved_at: Tick,
    sequence: Sequence,
}

#[derive(Serialize, Deserialize)]
struct Header {
    drain: Drain,
    neighbors: Vec<SavedNeighbor>,
    routes: usize,
}

#[derive(Serialize, Deserialize)]
struct SavedNeighbor {
    at: NextHop,
    last_update: Option<(Tick, u8)>,
    key_sequences: Vec<KeySequence>,
}

#[derive(Serialize, Deserialize)]
struct SavedRoute {
    prefix: IpNet,
    tag: u16,
    is_summary: bool,
    import: Option<SavedImport>,
    offers: Vec<SavedOffer>,
}

/// Enough to bridge the time until the kernel's routes have been read again.
#[derive(Serialize, Deserialize)]
struct SavedImport {
    source: Arc<str>,
    gateway: Option<NextHop>,
}

#[derive(Serialize, Deserialize)]
struct SavedOffer {
    from: NextHop,
    next_hop: IpAddr,
    advertised: Metric,
    tag: u16,
    heard: Tick,
    permanent: bool,
    in_use: bool,
    infeasible: bool,
}

#[derive(Serialize, Deserialize)]
struct SavedAge {
    changed: Tick,
    /// The age holds only if the route comes back with this.
    metric: Metric,
    /// Those beyond [`SavedImport`]'s. Without them, the kernel's word would count as a change.
    more_gateways: Vec<NextHop>,
}

impl Router {
    /// What [`Self::resume`] needs. It holds no secret.
    ///
    /// Save before the first transmit, which fixes the sequence numbers whenever the process may
    /// die, and then once an update interval, since the offers in the copy age.
    pub fn save(&self, now: Now) -> Vec<u8> {
        let neighbors = self.segments.values().flat_map(|segment| {
            let accepted = segment.neighbors.iter().filter(|(_, it)| it.accepted);
            accepted.map(|(&address, neighbor)| SavedNeighbor {
                at: segment.spec.neighbor(address),
                last_update: neighbor.last_update,
                key_sequences: neighbor.key_sequences.clone(),
            })
        });
        let header = Header {
            drain: self.drain,
            neighbors: neighbors.collect(),
            routes: self.rib.len(),
        };
        let bytes = put(put(MAGIC.to_vec(), &self.preamble(now)), &header);
        let bytes = self.rib.iter().fold(bytes, |bytes, (prefix, route)| {
            let offers = route.offers.iter().filter_map(|it| self.save_offer(it));
            let is_summary = route.origin == Origin::Summary;
            // Behind a discard route, a floating route changes nothing.
            let import = (route.import.as_ref()).filter(|it| !(is_summary && it.route.floating));
            let saved = SavedRoute {
                prefix,
                tag: route.tag,
                is_summary,
                import: import.map(|import| SavedImport {
                    source: import.route.source.clone(),
                    gateway: import.route.gateways.first().copied(),
                }),
                offers: offers.collect(),
            };
            put(bytes, &saved)
        });
        self.save_ages(bytes)
    }

    fn save_ages(&self, bytes: Vec<u8>) -> Vec<u8> {
        let neighbors = self.segments.values().flat_map(|it| it.neighbors.values());
        let uptimes = Vec::from_iter(neighbors.filter(|it| it.accepted).map(|it| it.up_since));
        self.rib
            .iter()
            .fold(put(bytes, &uptimes), |bytes, (_, route)| {
                let gateways = route.import.iter().flat_map(|it| &it.route.gateways);
                let age = SavedAge {
                    changed: route.changed,
                    metric: route.metric,
                    more_gateways: gateways.skip(1).copied().collect(),
                };
                put(bytes, &age)
            })
    }

    fn save_offer(&self, offer: &Offer) -> Option<SavedOffer> {
        let segment = self.segments.get(&offer.path.segment)?;
        let sender = segment.neighbors.get(&offer.path.neighbor)?;
        (offer.heard >= sender.down_at).then(|| SavedOffer {
            from: segment.spec.neighbor(offer.path.neighbor),
            next_hop: offer.path.named_next_hop,
            advertised: offer.advertised,
            tag: offer.named_tag,
            heard: offer.heard,
            permanent: offer.permanent,
            in_use: offer.in_use,
            infeasible: offer.infeasible,
        })
    }

    /// What must outlive even a shutdown, if any packet is signed: the sequence number.
    pub fn save_sequence(&self, now: Now) -> Option<Vec<u8>> {
        let mut keys = self.config.interfaces.iter().flat_map(|it| &it.keys);
        keys.any(|key| key.algorithm != Algorithm::Password)
            .then(|| put(MAGIC.to_vec(), &self.preamble(now)))
    }

    /// Takes over from [`Self::save_sequence`]. Call it before [`Self::set_links`].
    pub fn resume_sequence(&mut self, now: Now, mut saved: &[u8]) -> Result<(), ResumeError> {
        self.advance(now);
        self.take_preamble(&mut saved).map(drop)
    }

    fn preamble(&self, now: Now) -> Preamble {
        Preamble {
            version: VERSION,
            saved_at: Tick::at(now.uptime),
            sequence: self.sequence,
        }
    }

    fn take_preamble(&mut self, saved: &mut &[u8]) -> Result<Preamble, ResumeError> {
        *saved = saved.strip_prefix(MAGIC).ok_or(ResumeError::Damaged)?;
        let preamble: Preamble = take(saved)?;
        (self.sequence).continue_from(preamble.sequence, preamble.saved_at, self.now);
        Ok(preamble)
    }

    /// Takes over from a predecessor. Call it after [`Self::set_links`] and before any transmit.
    ///
    /// Routes stay until they are confirmed or time out, and those that are no longer valid are
    /// withdrawn. On an error, the sequence number at most has been taken over.
    pub fn resume(&mut self, now: Now, saved: &[u8]) -> Result<(), ResumeError> {
        self.advance(now);
        let mut rest = saved;
        let preamble = self.take_preamble(&mut rest)?;
        // The requests of the start have been signed with a number that may be too low.
        self.transmits.clear();
        for id in self.segment_ids(|_| true) {
            self.ask(id);
        }
        if !(1..=VERSION).contains(&preamble.version) {
            return Err(ResumeError::Version(preamble.version));
        }
        let header: Header = take(&mut rest)?;
        // Read twice rather than held: a decoded copy would double the table's memory.
        let routes = |mut rest| (0..header.routes).map(move |_| take::<SavedRoute>(&mut rest));
        let mut behind = rest;
        (0..header.routes).try_for_each(|_| take::<SavedRoute>(&mut behind).map(drop))?;
        let (uptimes, aged): (Vec<Option<Tick>>, _) = match preamble.version {
            1 => (Vec::new(), 0),
            _ => (take(&mut behind)?, header.routes),
        };
        let ages = |mut rest| (0..aged).map(move |_| take::<SavedAge>(&mut rest));
        ages(behind).try_for_each(|age| age.map(drop))?;
        if preamble.saved_at > self.now {
            // The machine has rebooted, and the links' indices mean nothing.
            return Ok(());
        }

        self.drain = header.drain;
        for (place, neighbor) in header.neighbors.iter().enumerate() {
            let unknown = neighbor.last_update.map(|(at, _)| at);
            self.restore_neighbor(neighbor, uptimes.get(place).copied().unwrap_or(unknown));
        }
        for route in routes(rest).flatten() {
            self.restore_route(route);
        }
        self.follow_rerouted_summaries();
        self.follow_conditions();
        for (route, age) in routes(rest).flatten().zip(ages(behind).flatten()) {
            self.restore_age(route.prefix, age);
        }
        // To the operator, nothing has changed.
        self.journal = Default::default();
        self.neighbors_due = self.now;
        Ok(())
    }

    fn restore_age(&mut self, prefix: IpNet, saved: SavedAge) {
        let Some(route) = self.rib.get_mut(&prefix) else {
            return;
        };
        if let Some(import) = route.import.as_mut().filter(|it| it.expires != Tick::NEVER) {
            (Arc::make_mut(import).route.gateways).extend(saved.more_gateways);
        }
        // A lost route is to be announced for a whole garbage collection time.
        if route.metric == saved.metric && route.metric.is_finite() {
            route.changed = saved.changed.min(self.now);
        }
    }

    fn restore_neighbor(&mut self, saved: &SavedNeighbor, up_since: Option<Tick>) {
        let now = self.now;
        let segment = self.segment_of(saved.at);
        let Some(neighbor) = segment.and_then(|id| self.admit(id, saved.at.address).ok()) else {
            return;
        };
        neighbor.last_update = saved.last_update;
        neighbor.up_since = up_since.map(|at| at.min(now));
        neighbor.key_sequences.clone_from(&saved.key_sequences);
        neighbor.last_authenticated = saved.last_update.map_or(now, |(at, _)| at);
        // Changes on a demand circuit may have been acknowledged since the save.
        neighbor.flushed_at = now;
        if saved.last_update.is_some() {
            self.events.push_back(Event::NeighborAdded(saved.at));
        }
    }

    fn restore_route(&mut self, saved: SavedRoute) {
        let (now, prefix) = (self.now, saved.prefix.trunc());
        if !is_routable(prefix) || (saved.is_summary && saved.import.is_none()) {
            return;
        }
        let offers = saved.offers.iter().filter(|_| !saved.is_summary);
        let offers: Vec<_> = offers
            .filter_map(|it| self.restore_offer(prefix, it))
            .collect();
        // If nothing revives it, it is announced as unreachable until it is collected.
        if let (route, true) = self.rib.get_or_add(prefix, now) {
            route.tag = saved.tag;
        }
        let expires = now + IMPORT_GRACE;
        let import = saved.import.map(|SavedImport { source, gateway }| {
            self.gateway_links.extend(gateway.map(|it| it.interface));
            let was_learned = offers.iter().any(|offer| offer.in_use);
            let gateways = Vec::from_iter(gateway);
            let floating =
                was_learned && redistributed(&self.config, &source, prefix, &gateways).is_some();
            let route = Imported {
                floating,
                kernel_metric: if floating { u32::MAX } else { 0 },
                discards: gateways.is_empty(),
                gateways,
                source,
            };
            Arc::new(Import { route, expires })
        });
        self.update(prefix, |route, segments| {
            route.import = route.import.take().or(import);
            for offer in offers {
                add_offer(route, segments, offer);
            }
        });
    }

    fn restore_offer(&self, prefix: IpNet, saved: &SavedOffer) -> Option<Offer> {
        let segment = self.segment_of(saved.from)?;
        let spec = &self.segments[&segment].spec;
        let valid = spec.family() == Family::of(prefix.addr()) && spec.accepts(saved.from.address);
        let mut offer = Offer {
            path: Arc::new(Path {
                segment,
                neighbor: saved.from.address,
                next_hop: saved.next_hop,
                named_next_hop: saved.next_hop,
            }),
            named_tag: saved.tag,
            preference: Preference::default(),
            advertised: saved.advertised,
            metric: Metric::INFINITY,
            tag: saved.tag,
            heard: saved.heard.min(self.now),
            permanent: saved.permanent,
            in_use: saved.in_use,
            is_half_expired: false,
            infeasible: saved.infeasible,
            // This is not saved, and the neighbour's next update tells.
            is_summary: !saved.in_use,
            echo: None,
        };
        (valid && spec.import(prefix, &mut offer)).then_some(offer)
    }
}

fn put(bytes: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("a vector takes any value")
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, ResumeError> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|_| ResumeError::Damaged)?;
    *bytes = rest;
    Ok(value)
}
