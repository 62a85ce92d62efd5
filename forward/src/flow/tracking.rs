//! What the flow table says about a packet.

use super::segment::Segment;
use super::table::{find, write_sample};
use super::{Tuple, translation};
use crate::ethernet::Framing;
use crate::layout::{BUSY, Connection, FlowHeader, FlowTable, Path};
use crate::{Frame, Ip, Transit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// The table does not have the packet's connection.
    #[default]
    Unknown,
    /// Conntrack must see the rest of the connection.
    Closing,
    Untranslated,
    Translated,
}

/// A copy of one direction of a connection. Only `standing` and `mark` have a meaning for an unknown or closing one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tracking {
    pub standing: Standing,
    /// Where the rules let the packet leave. Zero if nowhere, or if the entry has been withdrawn.
    pub(crate) egress: u32,
    /// What the rules set before routing, as far as policy rules read it.
    pub(crate) mark: u32,
    /// The packet's tuple after translation.
    pub leaving: Tuple,
}

impl Tracking {
    /// `generation` is the firewall's, and `is_before` tells whether a lease that ends then still runs.
    #[inline(always)]
    pub fn look_up<V: Ip>(
        &mut self,
        frame: &impl Frame,
        transit: &Transit<V>,
        flows: Option<&(impl FlowTable + ?Sized)>,
        generation: u64,
        is_before: impl FnOnce(u64) -> bool,
    ) {
        let standing =
            flows.and_then(|flows| self.copy(frame, transit, flows, generation, is_before));
        if standing.is_none() {
            self.mark = 0;
        }
        self.standing = standing.unwrap_or(Standing::Unknown);
    }

    #[inline(always)]
    fn copy<V: Ip>(
        &mut self,
        frame: &impl Frame,
        transit: &Transit<V>,
        flows: &(impl FlowTable + ?Sized),
        generation: u64,
        is_before: impl FnOnce(u64) -> bool,
    ) -> Option<Standing> {
        let (header, segment) = (flows.header()?, Segment::of(frame, transit)?);
        let entry = find(flows, header, &segment.tuple)?;
        let (connection, lease) = (entry.connection, header.get(FlowHeader::TRUSTED_UNTIL));
        if segment.is_control {
            connection.set(Connection::CLOSED, lease);
        }
        if connection.get(Connection::CLOSED) != 0 {
            return Some(Standing::Closing);
        }

        self.leaving = entry.leaving::<V>();
        self.mark = entry.mark::<V>();
        let path = connection.path(entry.direction());
        if !entry.is_unchanged() {
            return None;
        }
        let generation = generation.wrapping_add(header.get(FlowHeader::DOUBTS));
        let holds = entry.stamp().generation == generation as u32
            && path.ingress == transit.arrival.ifindex
            && is_before(lease);
        self.egress = if holds { path.egress } else { 0 };
        // Conntrack too counts a packet before it is routed. Written seldom, so that cores go on sharing the line.
        if holds && connection.get(Connection::USED) != lease {
            connection.set(Connection::USED, lease);
        }
        Some(if entry.is_translated() {
            Standing::Translated
        } else {
            Standing::Untranslated
        })
    }

    /// Whether the rules let the packet leave by some interface.
    #[inline(always)]
    pub fn permits(&self) -> bool {
        matches!(self.standing, Standing::Untranslated | Standing::Translated) && self.egress != 0
    }

    /// Does NAT on a frame that has been rewritten.
    #[inline(always)]
    pub fn translate<V: Ip>(&self, frame: &mut impl Frame) {
        if self.standing == Standing::Translated
            && let Some(framing) = Framing::of(frame)
        {
            let _the_headers_have_been_read =
                translation::apply::<V>(frame, framing.length.into(), &self.leaving);
        }
    }

    /// Tells the control process of a packet that goes to Linux. `egress` is zero unless it could be routed.
    #[inline(always)]
    pub fn note_miss<V: Ip>(
        &self,
        frame: &impl Frame,
        transit: &Transit<V>,
        flows: &(impl FlowTable + ?Sized),
        egress: u32,
    ) -> Option<()> {
        let Segment { tuple, is_control } = Segment::of(frame, transit)?;
        let header = flows.header()?;
        let number = (tuple.hash(header) >> 40) as u32;
        let weight = match self.standing {
            // The control process should look soon.
            Standing::Closing => BUSY,
            _ if is_control || !header.get(FlowHeader::WINDOW).holds(number) => return None,
            _ => 1,
        };
        let sample = flows.sample(number)?;
        let ingress = transit.arrival.ifindex;
        write_sample(sample, &tuple, Path { ingress, egress }, weight);
        Some(())
    }
}
