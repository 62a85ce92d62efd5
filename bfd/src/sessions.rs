//! All of a router's sessions: which there are, whose a packet is, and what outlives a restart.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use crate::session::Session;
use crate::{
    Change, Event, HOP_LIMIT, Keys, Packet, Peer, RESTART_GRACE, Reason, Report, ResumeError,
    Settings, Transmit, auth, saved,
};

pub const MAX_SESSIONS: usize = 1024;

/// After each input, take all that the `poll_` methods give. Then call
/// [`handle_timeout`](Self::handle_timeout) when [`poll_timeout`](Self::poll_timeout) says.
#[derive(Debug)]
pub struct Sessions {
    sessions: BTreeMap<Peer, Session>,
    /// By interface.
    keys: BTreeMap<u32, Keys>,
    events: VecDeque<Event>,
    changes: VecDeque<(Peer, Change)>,
    restarting: bool,
    random: fastrand::Rng,
}

impl Sessions {
    /// `seed` drives the jitter, the discriminators and the first sequence numbers, and so should be random.
    pub fn new(seed: u64) -> Self {
        Self {
            sessions: BTreeMap::new(),
            keys: BTreeMap::new(),
            events: VecDeque::new(),
            changes: VecDeque::new(),
            restarting: false,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Takes the keys of all the interfaces that have authentication. Call [`Self::set_peers`] next.
    pub fn set_keys(&mut self, keys: BTreeMap<u32, Keys>) {
        self.keys = keys;
    }

    /// Takes all the peers to watch. Other sessions are shut down in a way that is no failure.
    ///
    /// Returns how many peers found no room among the [`MAX_SESSIONS`]. A later call tries again.
    pub fn set_peers(&mut self, now: Duration, peers: &BTreeMap<Peer, Settings>) -> usize {
        for (peer, session) in &mut self.sessions {
            match peers.get(peer) {
                Some(&settings) => session.configure(now, settings, self.keys.get(&peer.interface)),
                None => self.events.extend(session.close(now)),
            }
            self.changes.extend(session.take_change());
        }
        self.sessions.retain(|_, session| !session.has_ended(now));
        let mut refused = 0;
        for (&peer, &settings) in peers {
            if self.sessions.contains_key(&peer) {
                continue;
            }
            if self.sessions.len() >= MAX_SESSIONS {
                refused += 1;
                continue;
            }
            let (discriminator, sequence) = (self.free_discriminator(), self.random.u32(..));
            let mut session = Session::new(now, peer, settings, discriminator, sequence);
            session.configure(now, settings, self.keys.get(&peer.interface));
            session.set_restarting(self.restarting);
            self.sessions.insert(peer, session);
        }
        refused
    }

    /// Takes a datagram that arrived on [`PORT`](crate::PORT).
    pub fn handle_datagram(
        &mut self,
        now: Duration,
        from: Peer,
        hop_limit: u8,
        payload: &[u8],
    ) -> Result<(), Reason> {
        if hop_limit != HOP_LIMIT {
            return Err(Reason::HopLimit);
        }
        let packet = Packet::parse(payload)?;
        // First, so that only a holder of the key can ask for a session.
        let stamp = auth::verify(payload, self.keys.get(&from.interface)).inspect_err(|_| {
            self.sessions.entry(from).and_modify(Session::note_refusal);
        })?;
        let session = match packet.your_discriminator {
            None => self.sessions.get_mut(&from).ok_or(Reason::NoSession)?,
            // The peer may send from another of its addresses (RFC 5881 section 6).
            Some(wanted) => (self.sessions.iter_mut())
                .find(|(peer, it)| it.discriminator == wanted && peer.interface == from.interface)
                .map(|(_, session)| session)
                .ok_or(Reason::BadDiscriminator)?,
        };
        self.events.extend(session.receive(now, packet, stamp)?);
        self.changes.extend(session.take_change());
        Ok(())
    }

    /// Hand in the datagrams that wait first, or a stall of this process counts against the peers.
    pub fn handle_timeout(&mut self, now: Duration) {
        self.sessions.retain(|_, session| {
            self.events.extend(session.expire(now));
            self.changes.extend(session.take_change());
            !session.has_ended(now)
        });
    }

    /// The time at which there is work again. It may have passed.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.sessions.values().filter_map(Session::deadline).min()
    }

    pub fn poll_transmit(&mut self, now: Duration) -> Option<Transmit> {
        self.sessions.iter_mut().find_map(|(&peer, session)| {
            Some(Transmit {
                payload: session.transmit(now, &mut self.random)?,
                source: session.settings.source,
                peer,
            })
        })
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Every change of a session's state, for the log.
    pub fn poll_change(&mut self) -> Option<(Peer, Change)> {
        self.changes.pop_front()
    }

    pub fn reports(&self) -> impl Iterator<Item = (Peer, Report)> {
        (self.sessions.iter()).map(|(&peer, session)| (peer, session.report()))
    }

    /// Asks the peers to bear a silence of [`RESTART_GRACE`], or takes that back.
    pub fn set_restarting(&mut self, restarting: bool) {
        self.restarting = restarting;
        for session in self.sessions.values_mut() {
            session.set_restarting(restarting);
        }
    }

    /// Whether the peers have confirmed every change of timers and every shutdown,
    /// so that the process may exit.
    pub fn is_settled(&self) -> bool {
        self.sessions.values().all(|session| {
            session.has_agreed_intervals() && !(session.is_closed() && session.is_up_at_peer())
        })
    }

    /// What [`Self::resume`] needs.
    pub fn save(&self, now: Duration) -> Vec<u8> {
        saved::write(now, self.sessions.values().filter_map(Session::save))
    }

    /// Takes over the sessions that a predecessor had up, unless their peers have long given up.
    /// Call it before [`Self::set_peers`].
    pub fn resume(&mut self, now: Duration, saved: &[u8]) -> Result<(), ResumeError> {
        let (saved_at, sessions) = saved::read(saved)?;
        let Some(age) = now
            .checked_sub(saved_at)
            .filter(|&age| age <= RESTART_GRACE)
        else {
            return Ok(());
        };
        for saved in sessions {
            if self.sessions.len() < MAX_SESSIONS && self.is_free(saved.0.discriminator) {
                let slot = self.sessions.entry(saved.0.peer);
                slot.or_insert_with(|| Session::resume(now, age, saved, self.random.u32(..)));
            }
        }
        Ok(())
    }

    fn is_free(&self, discriminator: NonZeroU32) -> bool {
        (self.sessions.values()).all(|session| session.discriminator != discriminator)
    }

    fn free_discriminator(&mut self) -> NonZeroU32 {
        loop {
            if let Some(drawn) = NonZeroU32::new(self.random.u32(..))
                && self.is_free(drawn)
            {
                return drawn;
            }
        }
    }
}
