//! All of a router's sessions: which there are, whose a packet is, and what outlives a restart.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU32;
use std::time::Duration;

use crate::session::{Saved, Session};
use crate::{Event, HOP_LIMIT, Packet, Peer, RESTART_GRACE, Reason, Report, Settings, Transmit};

pub const MAX_SESSIONS: usize = 1024;

/// Saved state is this line, then the time and the sessions in postcard's encoding.
/// Any change to those needs a new number here.
const MAGIC: &[u8] = b"ripwire bfd 1\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the saved BFD state is damaged, or of another version")]
pub struct ResumeError;

/// After each input, take all that the `poll_` methods give. Then call
/// [`handle_timeout`](Self::handle_timeout) when [`poll_timeout`](Self::poll_timeout) says.
#[derive(Debug)]
pub struct Sessions {
    sessions: BTreeMap<Peer, Session>,
    events: VecDeque<Event>,
    restarting: bool,
    random: fastrand::Rng,
}

impl Sessions {
    /// `seed` drives the jitter and the discriminators, and so should be random.
    pub fn new(seed: u64) -> Self {
        Self {
            sessions: BTreeMap::new(),
            events: VecDeque::new(),
            restarting: false,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Takes all the peers to watch. Other sessions are shut down in a way that is no failure.
    ///
    /// Returns how many peers found no room among the [`MAX_SESSIONS`]. A later call tries again.
    pub fn set_peers(&mut self, now: Duration, peers: &BTreeMap<Peer, Settings>) -> usize {
        for (peer, session) in &mut self.sessions {
            match peers.get(peer) {
                Some(&settings) => session.configure(settings),
                None => self.events.extend(session.close(now)),
            }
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
            let mut session = Session::new(peer, settings, self.free_discriminator());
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
        let session = match packet.your_discriminator {
            None => self.sessions.get_mut(&from).ok_or(Reason::NoSession)?,
            // The peer may send from another of its addresses (RFC 5881 section 6).
            Some(wanted) => (self.sessions.iter_mut())
                .find(|(peer, it)| it.discriminator == wanted && peer.interface == from.interface)
                .map(|(_, session)| session)
                .ok_or(Reason::BadDiscriminator)?,
        };
        self.events.extend(session.receive(now, packet));
        Ok(())
    }

    /// Hand in the datagrams that wait first, or a stall of this process counts against the peers.
    pub fn handle_timeout(&mut self, now: Duration) {
        self.sessions.retain(|_, session| {
            self.events.extend(session.expire(now));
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
                payload: session.transmit(now, &mut self.random)?.to_bytes(),
                source: session.settings.source,
                peer,
            })
        })
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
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
        let sessions: Vec<_> = self.sessions.values().filter_map(Session::save).collect();
        postcard::to_extend(&(now, sessions), MAGIC.to_vec()).expect("a vector takes any value")
    }

    /// Takes over the sessions that a predecessor had up, unless their peers have long given up.
    /// Call it before [`Self::set_peers`].
    pub fn resume(&mut self, now: Duration, saved: &[u8]) -> Result<(), ResumeError> {
        let saved = saved.strip_prefix(MAGIC).ok_or(ResumeError)?;
        let (saved_at, sessions): (Duration, Vec<Saved>) =
            postcard::from_bytes(saved).map_err(|_| ResumeError)?;
        if (now.checked_sub(saved_at)).is_none_or(|age| age > RESTART_GRACE) {
            return Ok(());
        }
        for saved in sessions {
            if self.sessions.len() < MAX_SESSIONS && self.is_free(saved.discriminator) {
                let slot = self.sessions.entry(saved.peer);
                slot.or_insert_with(|| Session::resume(now, saved));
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
