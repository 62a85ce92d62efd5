//! The limits on learned routes.

use std::time::Duration;

use super::Router;
use crate::Reason;
use crate::route::Offer;
use crate::segment::Neighbor;

/// The offers in the RIB, as a multiple of the limit on routes.
const OFFERS_PER_ROUTE: usize = 8;
/// Routes go in runs, and one request is to serve for the whole run.
const REQUEST_DELAY: Duration = Duration::from_secs(1);

impl Router {
    /// For an offer that is its sender's first for the prefix.
    pub(super) fn check_limits(&mut self, offer: &Offer, new_prefix: bool) -> Result<(), Reason> {
        let sender = self.segments[&offer.path.segment]
            .neighbors
            .get(&offer.path.neighbor);
        let outcome = sender.map_or(Ok(()), |sender| self.room_for(sender, new_prefix));
        if outcome.is_err()
            && offer.permanent
            && let Some(sender) = self.neighbor_mut(offer.path.segment, offer.path.neighbor)
        {
            sender.was_limited = true;
        }
        outcome
    }

    fn room_for(&self, sender: &Neighbor, new_prefix: bool) -> Result<(), Reason> {
        let limits = &self.config.limits;
        if sender.routes >= limits.max_routes_per_neighbor {
            Err(Reason::NeighborRouteLimit)
        } else if (new_prefix && self.rib.len() - self.own_routes >= limits.max_routes)
            || self.offers >= limits.max_routes.saturating_mul(OFFERS_PER_ROUTE)
        {
            Err(Reason::RouteLimit)
        } else {
            Ok(())
        }
    }

    /// A demand circuit says nothing twice, so what was refused is asked for once there is room.
    pub(super) fn ask_for_refused(&mut self) {
        let may_come = |it: &Neighbor| it.was_limited && self.room_for(it, true).is_ok();
        for id in self.segment_ids(|it| it.circuit.is_some() && it.neighbors.values().any(may_come))
        {
            let Some(segment) = self.segments.get_mut(&id) else {
                continue;
            };
            for neighbor in segment.neighbors.values_mut() {
                neighbor.was_limited = false;
            }
            if let Some(circuit) = &mut segment.circuit {
                circuit.ask(self.now + REQUEST_DELAY);
            }
        }
    }
}
