//! What is known of another router.

use std::time::Duration;

use crate::route::Offer;
use crate::time::Tick;
use crate::wire::KeySequence;
use crate::{Ignored, Reason};

#[derive(Debug, Default)]
pub struct Neighbor {
    /// Whether a packet of its has passed every check. Until then it is only a place for counters.
    pub accepted: bool,
    /// When one last did, or else when the entry was made.
    pub last_heard: Tick,
    /// The time and version of its last update.
    pub last_update: Option<(Tick, u8)>,
    /// Since when it has sent updates without failing or falling silent.
    pub up_since: Option<Tick>,
    /// When the operator last cleared it.
    pub cleared_at: Tick,
    /// How many offers in the RIB come from it.
    pub routes: usize,
    /// Its offers from before then are void, though the sweep may not have reached them yet.
    pub down_at: Tick,
    /// It has asked for a BFD session. A router that announces nothing may never be heard otherwise.
    pub called: bool,
    /// BFD hears it, so it is remembered however long its RIP is silent.
    pub in_session: bool,
    /// Its BFD session has failed.
    pub failed: bool,
    /// Its permanent offers from before then time out (RFC 2091 section 6.1).
    pub flushed_at: Tick,
    /// Of its last update on a demand circuit.
    pub update_sequence: Option<u16>,
    /// It has asked for the table since, so it may have restarted and number its updates afresh.
    pub may_renumber: bool,
    /// A limit has refused some of its routes, which it will not repeat unasked.
    pub was_limited: bool,
    /// The last seen under each key.
    pub key_sequences: Vec<KeySequence>,
    /// When the last of those came.
    pub last_authenticated: Tick,
    pub ignored: Ignored,
}

impl Neighbor {
    /// Whether it has shown itself to be a router, by an update or by BFD.
    pub fn is_router(&self) -> bool {
        self.last_update.is_some() || self.called
    }

    /// Whether it is to be forgotten, because it has not been heard since it was cleared.
    pub fn is_cleared(&self) -> bool {
        self.last_heard < self.cleared_at
    }

    pub fn expiry_of(&self, offer: &Offer, timeout: Duration) -> Tick {
        if offer.heard < self.down_at {
            Tick::ZERO
        } else if !offer.permanent {
            offer.heard + timeout
        } else if offer.heard < self.flushed_at {
            self.flushed_at + timeout
        } else {
            Tick::NEVER
        }
    }

    /// Refuses a sequence number that has fallen, unless the neighbour may have restarted
    /// (RFC 4822 section 2.3.2). The RFC has it count from 0 then, but FRR counts from 1, and the
    /// first packets are long gone by the time that the routes have timed out.
    pub fn check_replay(
        &mut self,
        key_sequence: KeySequence,
        now: Tick,
        timeout: Duration,
    ) -> Result<(), Reason> {
        if self.routes == 0 && self.last_authenticated + timeout <= now {
            self.key_sequences.clear();
        }
        let restarted = key_sequence.sequence == 0 && self.routes == 0;
        let mut key_sequences = self.key_sequences.iter_mut();
        match key_sequences.find(|last| last.key_id == key_sequence.key_id) {
            Some(last) if key_sequence.sequence < last.sequence && !restarted => {
                return Err(Reason::Replayed);
            }
            Some(last) => *last = key_sequence,
            None => self.key_sequences.push(key_sequence),
        }
        self.last_authenticated = now;
        Ok(())
    }
}
