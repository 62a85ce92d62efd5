//! A neighbour is up from an update until it fails, or has been silent for the timeout.

use std::net::IpAddr;

use super::Router;
use super::journal::failure_of;
use crate::NeighborNews;
use crate::segment_id::SegmentId;
use crate::time::Tick;

impl Router {
    /// For each update that is taken.
    pub(super) fn mark_up(&mut self, id: SegmentId, address: IpAddr) {
        let Some(segment) = self.segments.get_mut(&id) else {
            return;
        };
        if let Some(neighbor) = segment.neighbors.get_mut(&address)
            && neighbor.up_since.is_none()
        {
            neighbor.up_since = Some(self.now);
            let name = &segment.spec.config.name;
            (self.journal).note_neighbor(self.now, name, address, NeighborNews::Up);
            (self.neighbors_due).no_later_than(self.now + segment.spec.timers.timeout);
        }
    }

    /// Looks for neighbours that have gone down, if any may have.
    pub(super) fn mark_down(&mut self) {
        let now = self.now;
        if now < self.neighbors_due {
            return;
        }
        self.neighbors_due = Tick::NEVER;
        for segment in self.segments.values_mut() {
            let (timeout, on_a_circuit) = (segment.spec.timers.timeout, segment.circuit.is_some());
            for (&address, neighbor) in &mut segment.neighbors {
                let Some(up_since) = neighbor.up_since else {
                    continue;
                };
                let silent_at = neighbor.last_heard + timeout;
                let news = if up_since < neighbor.down_at {
                    failure_of(neighbor, on_a_circuit)
                } else if now < silent_at {
                    self.neighbors_due.no_later_than(silent_at);
                    continue;
                } else if on_a_circuit || neighbor.in_session {
                    // Silence means nothing here, for as long as that lasts.
                    self.neighbors_due.no_later_than(now + timeout);
                    continue;
                } else {
                    NeighborNews::Silent
                };
                neighbor.up_since = None;
                (self.journal).note_neighbor(now, &segment.spec.config.name, address, news);
            }
        }
    }

    /// For when a neighbour's offers have just become void.
    pub(super) fn mark_down_at_once(&mut self) {
        self.neighbors_due = self.now;
        self.mark_down();
    }
}
