//! What takes the place of [`crate::route`] for a packet that the firewall's rules may concern.
//!
//! A packet of a connection in the flow table is routed by its translated destination. Any other is routed as it is,
//! and then classified. What neither settles goes to Linux, and leaves a sample for the control process.

use fib::Memory;

use crate::classifier::Key;
use crate::ethernet::{HEADER_LENGTH, TAG_LENGTH};
use crate::flow::{Entry, Segment, find, note_miss, translate};
use crate::ip::Fields;
use crate::layout::{
    BUSY, Connection, Filtering, FlowHeader, FlowTable, HopKind, Path, Shared, Snapshot,
};
use crate::multipath::chosen_member;
use crate::route::follow;
use crate::{Choice, Class, Departure, Frame, Ip, Reason, Tables, Transit, WideAddress, rewrite};

/// All that such a packet is decided by.
pub struct Firewall<'a, M: ?Sized, T, F: ?Sized> {
    pub snapshot: Snapshot<'a, M>,
    pub tables: &'a T,
    pub flows: Option<&'a F>,
    /// As `rw_state` has it.
    pub generation: u64,
}

/// What each engine does in its own way.
pub trait Engine {
    /// [`Snapshot::classify`], which the XDP program puts in a function of its own.
    fn classify<V: Ip>(&self, key: &Key) -> Class;
    /// Whether a lease that ends then still runs.
    fn is_before(&self, deadline_ns: u64) -> bool;
    /// Which of its route's paths Linux would take for the frame, if it had this destination and, unless that is
    /// `None`, this destination port.
    fn choice_of_linux(&self, destination: WideAddress, port: Option<u16>) -> Choice;
}

/// Why a packet is not forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    /// It belongs to a connection that has begun to close, whose last forwarded packets it should not overtake.
    pub is_closing: bool,
}

impl From<Reason> for Refusal {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self {
            reason,
            is_closing: false,
        }
    }
}

/// How an accepted packet leaves.
pub struct Passage<'a> {
    pub departure: Departure<'a>,
    entry: Option<Entry<'a>>,
}

impl Passage<'_> {
    /// [`rewrite`], and NAT.
    #[inline(always)]
    pub fn rewrite<V: Ip>(
        &self,
        frame: &mut impl Frame,
        transit: &Transit<V>,
    ) -> Result<(), Reason> {
        let translated = (self.entry.filter(|it| it.is_translated())).map(Entry::leaving::<V>);
        if self.entry.is_some_and(|entry| !entry.is_unchanged()) {
            return Err(Reason::Firewall);
        }
        rewrite(frame, transit, &self.departure)?;
        if let Some(tuple) = &translated {
            let tag = if self.departure.interface.vlan == 0 {
                0
            } else {
                TAG_LENGTH
            };
            let _the_headers_have_been_read = translate::<V>(frame, HEADER_LENGTH + tag, tuple);
        }
        Ok(())
    }
}

impl<'a, M: Memory + ?Sized, T: Tables, F: FlowTable + ?Sized> Firewall<'a, M, T, F> {
    /// It holds on to little from one step to the next, and reads again instead: BPF's stack is small.
    #[inline(always)]
    pub fn decide<V: Ip>(
        &self,
        frame: &impl Frame,
        transit: &Transit<V>,
        engine: &impl Engine,
    ) -> Result<Passage<'a>, Refusal> {
        let flows = self.flows.and_then(|flows| Some((flows, flows.header()?)));
        let entry = flows.and_then(|(flows, header)| {
            let segment = Segment::of(frame, transit)?;
            let entry = find(flows, header, &segment.tuple, segment.tuple.hash(header))?;
            // Conntrack must see the rest of the connection.
            if segment.is_control {
                (entry.connection).set(Connection::CLOSED, header.get(FlowHeader::TRUSTED_UNTIL));
            }
            Some(entry)
        });
        let is_closing = entry.is_some_and(|it| it.connection.get(Connection::CLOSED) != 0);
        let mut path = Path {
            ingress: transit.arrival.ifindex,
            egress: 0,
        };
        let routed = if is_closing {
            Err(Reason::Firewall)
        } else {
            self.route(frame, transit, entry, engine, &mut path)
        };

        let reason = match (routed, entry.zip(flows)) {
            // The XDP program may yet ask Linux, and try again.
            (Err(Reason::Multipath), _) => return Err(Reason::Multipath.into()),
            (Err(reason), _) => reason,
            (Ok(passage), Some((entry, (_, header)))) => {
                if self.take_use(header, entry, path, engine) {
                    return Ok(passage);
                }
                Reason::Firewall
            }
            (Ok(passage), None) => {
                match engine.classify::<V>(&Key::of(frame, transit, path.egress)) {
                    Class::Accept => return Ok(passage),
                    Class::Drop => return Err(Reason::FirewallDrop.into()),
                    Class::Unknown => Reason::Firewall,
                }
            }
        };

        if let Some((flows, header)) = flows
            && let Some(Segment { tuple, is_control }) = Segment::of(frame, transit)
            && (is_closing || !is_control)
            && let Some(sample) = flows.sample((tuple.hash(header) >> 40) as u32)
        {
            note_miss(sample, &tuple, path, if is_closing { BUSY } else { 1 });
        }
        Err(Refusal { reason, is_closing })
    }

    /// Marks the entry as used, if it holds for a packet on this path.
    #[inline(always)]
    fn take_use(
        &self,
        header: &Shared<FlowHeader>,
        entry: Entry<'_>,
        path: Path,
        engine: &impl Engine,
    ) -> bool {
        let generation = self.generation.wrapping_add(header.get(FlowHeader::DOUBTS));
        let lease = header.get(FlowHeader::TRUSTED_UNTIL);
        let holds = entry.stamp().generation == generation as u32
            && entry.connection.path(entry.direction()) == path
            && engine.is_before(lease);
        // Written seldom, so that the line stays shared between cores.
        if holds && entry.connection.get(Connection::USED) != lease {
            entry.connection.set(Connection::USED, lease);
        }
        holds
    }

    /// Linux routes after it has translated the destination, and before it translates the source. Fills in the
    /// path's egress.
    #[inline(always)]
    fn route<V: Ip>(
        &self,
        frame: &impl Frame,
        transit: &Transit<V>,
        entry: Option<Entry<'a>>,
        engine: &impl Engine,
        path: &mut Path,
    ) -> Result<Passage<'a>, Reason> {
        let destination = entry.map_or(transit.fields.destination, |it| {
            V::narrow(it.leaving::<V>().destination)
        });
        let mut routed = Transit::<V> {
            arrival: transit.arrival,
            fields: Fields {
                destination,
                ..transit.fields
            },
        };
        // Spelt out, so that the compiler leaves out the silent drops, which are not for such packets.
        routed.arrival.policy.firewall = Filtering::RULES;
        let mut hop = (self.snapshot).hop(self.snapshot.lookup::<V>(destination).into())?;
        if hop.kind == HopKind::MULTIPATH {
            core::hint::cold_path();
            let port = entry.map(|it| it.leaving::<V>().ports as u16);
            let choice = engine.choice_of_linux(V::widen(destination), port);
            hop = chosen_member(choice, &routed, hop, &self.snapshot, self.tables)?;
        }
        let departure = follow(frame, &routed, hop, &self.snapshot, self.tables)?;
        if transit.arrival.policy.firewall == Filtering::RULES_AND_REVERSE_PATH {
            self.check_reverse_path(transit)?;
        }
        path.egress = hop.target;
        Ok(Passage { departure, entry })
    }

    #[inline(always)]
    fn check_reverse_path<V: Ip>(&self, transit: &Transit<V>) -> Result<(), Reason> {
        let snapshot = &self.snapshot;
        let back = snapshot.hop(snapshot.lookup::<V>(transit.fields.source).into())?;
        let is_single = back.kind == HopKind::GATEWAY || back.kind == HopKind::CONNECTED;
        if is_single && back.target == transit.arrival.ifindex {
            Ok(())
        } else {
            Err(Reason::ReversePath)
        }
    }
}
