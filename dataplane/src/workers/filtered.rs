//! A worker's part in forwarding a frame that the firewall's rules may concern.

use forward::classifier::Key;
use forward::layout::{Block, Shared, Snapshot};
use forward::{
    Arrival, Choice, Class, Departure, Engine, Firewall, Frame, Ip, Question, Reason, Tables,
    WideAddress, inspect,
};

/// What the rules have come to.
#[derive(Clone, Copy, Default)]
pub struct Rules<'a> {
    pub flows: Option<&'a [Shared<Block>]>,
    /// As `rw_state` has it.
    pub generation: u64,
}

/// The XDP program has just looked at the lease and asked Linux.
struct Worker<'a, B> {
    frame: &'a B,
    question: Question,
    snapshot: &'a Snapshot<'a, [u8]>,
    generation: u64,
}

impl<B: Frame> Engine for Worker<'_, B> {
    fn classify<V: Ip>(&self, key: &Key) -> Class {
        self.snapshot.classify(key, self.generation)
    }

    fn is_before(&self, _: u64) -> bool {
        true
    }

    fn choice_of_linux(&self, _: WideAddress, _: Option<u16>) -> Choice {
        self.frame.choice_of_linux(self.question)
    }
}

impl Rules<'_> {
    /// `egress_for` finds the worker's number for a departure's port, and sees the frame before it changes.
    pub fn forward<V: Ip, B: Frame>(
        self,
        tables: &impl Tables,
        snapshot: Option<Snapshot<'_, [u8]>>,
        frame: &mut B,
        arrival: Arrival,
        egress_for: impl FnOnce(&B, &Departure<'_>) -> Result<u8, Reason>,
    ) -> Result<u8, Reason> {
        let transit = inspect::<V>(frame, arrival)?;
        let firewall = Firewall {
            snapshot: snapshot.ok_or(Reason::NoSnapshot)?,
            tables,
            flows: self.flows,
            generation: self.generation,
        };
        let worker = Worker {
            frame,
            question: Question::about(&transit),
            snapshot: &firewall.snapshot,
            generation: self.generation,
        };
        let passage = (firewall.decide(frame, &transit, &worker)).map_err(|it| it.reason)?;
        let egress = egress_for(frame, &passage.departure)?;
        passage.rewrite(frame, &transit).map(|()| egress)
    }
}
