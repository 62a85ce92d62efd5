//! A worker's part in forwarding a frame that the firewall's rules may concern.

use forward::classifier::Key;
use forward::flow::Tracking;
use forward::layout::{Block, Shared, Snapshot};
use forward::{
    Arrival, Choice, Class, Departure, Engine, Frame, Ip, Metering, Question, Reason, Tables,
    filter, inspect, rewrite,
};

use super::tallies::receipt;

/// What the rules have come to.
#[derive(Clone, Copy, Default)]
pub struct Rules<'a> {
    pub flows: Option<&'a [Shared<Block>]>,
    /// As `rw_state` has it.
    pub generation: u64,
}

struct Worker<'a, B> {
    frame: &'a B,
    question: Question,
    snapshot: &'a Snapshot<'a, [u8]>,
    generation: u64,
    egress_ifindex: u32,
}

impl<B: Frame> Engine for Worker<'_, B> {
    fn choice_of_linux(&mut self) -> Choice {
        self.frame.choice_of_linux(self.question)
    }

    fn routed(&mut self, egress_ifindex: u32) {
        self.egress_ifindex = egress_ifindex;
    }

    fn classify(&mut self, key: Key) -> Class {
        self.snapshot.classify(&key, self.generation)
    }
}

impl Rules<'_> {
    /// `egress_for` finds the worker's number for a departure's port, and sees the frame before it changes.
    pub fn forward<V: Ip, B: Frame>(
        self,
        tables: &impl Tables,
        metering: &impl Metering,
        snapshot: Option<Snapshot<'_, [u8]>>,
        frame: &mut B,
        arrival: Arrival,
        egress_for: impl FnOnce(&B, &Departure<'_>) -> Result<u8, Reason>,
    ) -> Result<u8, Reason> {
        let transit = inspect::<V>(frame, arrival)?;
        let snapshot = &snapshot.ok_or(Reason::NoSnapshot)?;
        let mut tracking = Tracking::default();
        // The XDP program has just looked at the lease.
        tracking.look_up(frame, &transit, self.flows, self.generation, |_| true);
        let mut worker = Worker {
            frame,
            question: Question::about(&transit),
            snapshot,
            generation: self.generation,
            egress_ifindex: 0,
        };
        let departure = filter(frame, &transit, &tracking, snapshot, tables, &mut worker)
            .inspect_err(|&reason| {
                metering.refused(frame, &transit, reason);
                if let Some(flows) = self.flows.filter(|_| !reason.drops()) {
                    tracking.note_miss(frame, &transit, flows, worker.egress_ifindex);
                }
            })?;
        let egress = egress_for(frame, &departure)?;
        let receipt = receipt(frame, &transit, &departure);
        rewrite(frame, &transit, &departure)?;
        metering.forwarded(receipt, &departure, transit.fields.length);
        tracking.translate::<V>(frame);
        Ok(egress)
    }
}
