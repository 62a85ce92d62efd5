//! One session's state machine and timers (RFC 5880 section 6.8).

use std::mem;
use std::num::NonZeroU32;
use std::time::Duration;

use crate::auth::Stamp;
use crate::saved::{Saved, Supplement};
use crate::sequence::{Incoming, Outgoing};
use crate::{
    Cause, Change, Diagnostic, Event, Key, Keys, Packet, Peer, RESTART_GRACE, Reason, Report,
    Settings, State,
};

/// The least interval while a session is not up (section 6.8.3).
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// A peer that cannot hear this router goes on sending. One that is silent for this long after
/// a failure is dead or has given up BFD, as BIRD does, and only its routing protocol can tell which.
const RELEASE_AFTER: Duration = Duration::from_secs(3);
/// However slow the peer, a closed session gives up its place after this.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// In microseconds, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Intervals {
    tx: u32,
    rx: u32,
}

/// A change of intervals, which the peer has to confirm (section 6.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Poll {
    Idle,
    /// The peer may still go by these.
    Running(Intervals),
    /// Until a packet without Final comes, a Final may belong to the last sequence (section 6.8.3).
    Settling,
}

/// How packets are authenticated. A closed session keeps this, so that its last word is believed.
#[derive(Debug)]
enum Signing {
    Off,
    With(Key),
    /// No key may send at this time.
    Silent,
}

#[derive(Debug)]
pub struct Session {
    peer: Peer,
    pub settings: Settings,
    pub discriminator: NonZeroU32,
    state: State,
    diagnostic: Diagnostic,
    advertised: Intervals,
    poll: Poll,
    /// The peer is to expect a long silence.
    restarting: bool,
    /// Taken over from a predecessor, and the peer has not been heard since.
    inherited: bool,

    /// The peer's last packet, until the detection time has passed.
    remote: Option<Packet>,
    heard: Duration,
    /// When a closed session is dropped.
    ends: Option<Duration>,
    /// A failure has been reported, and neither a recovery nor a release.
    failed: bool,
    failures: u64,
    last_change: Change,
    last_failure: Option<Change>,
    /// The last change has not been taken.
    untold: bool,

    signing: Signing,
    outgoing: Outgoing,
    incoming: Incoming,
    /// Since the peer was last heard, a packet of its has not passed authentication.
    refused: bool,

    sent: Duration,
    /// The share of the interval after which the next packet goes, in percent (section 6.8.7).
    jitter: u32,
    /// A change of state goes out at once.
    state_changed: bool,
    owes_final: bool,
}

impl Session {
    pub fn new(
        now: Duration,
        peer: Peer,
        settings: Settings,
        discriminator: NonZeroU32,
        sequence: u32,
    ) -> Self {
        let mut session = Self {
            peer,
            settings,
            discriminator,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            advertised: Intervals { tx: 0, rx: 0 },
            poll: Poll::Idle,
            restarting: false,
            inherited: false,
            remote: None,
            heard: Duration::ZERO,
            ends: None,
            failed: false,
            failures: 0,
            last_change: Change {
                at: now,
                from: State::AdminDown,
                to: State::Down,
                cause: Cause::Opened,
            },
            last_failure: None,
            untold: false,
            signing: Signing::Off,
            outgoing: Outgoing::after(sequence),
            incoming: Incoming::default(),
            refused: false,
            sent: Duration::ZERO,
            jitter: 0,
            state_changed: true,
            owes_final: false,
        };
        session.refresh_intervals();
        session
    }

    pub fn save(&self) -> Option<(Saved, Supplement)> {
        let saved = Saved {
            peer: self.peer,
            discriminator: self.discriminator,
            source: self.settings.source,
            transmit_interval: self.settings.transmit_interval,
            multiplier: self.settings.multiplier,
            advertised_tx: self.advertised.tx,
            advertised_rx: self.advertised.rx,
            remote: self.remote.filter(|_| self.state == State::Up)?,
            failures: self.failures,
        };
        let meticulous = matches!(&self.signing, Signing::With(it) if it.algorithm.is_meticulous());
        let pace = Outgoing::pace(self.transmit_interval(), meticulous);
        let supplement = Supplement {
            receive_interval: self.settings.receive_interval,
            last_change: self.last_change,
            last_failure: self.last_failure,
            sequence_sent: self.outgoing.last(),
            sequence_pace: (!self.restarting).then_some(pace),
            sequence_heard: self.incoming.last(),
        };
        Some((saved, supplement))
    }

    /// `age` is that of the saved state.
    pub fn resume(
        now: Duration,
        age: Duration,
        (saved, supplement): (Saved, Option<Supplement>),
        sequence: u32,
    ) -> Self {
        let settings = Settings {
            source: saved.source,
            transmit_interval: saved.transmit_interval,
            receive_interval: saved.transmit_interval,
            multiplier: saved.multiplier,
            passive: false,
        };
        let mut session = Self {
            state: State::Up,
            advertised: Intervals {
                tx: saved.advertised_tx,
                rx: saved.advertised_rx,
            },
            inherited: true,
            remote: Some(saved.remote),
            // The process is still starting, and may be slow to listen.
            heard: now + SLOW_INTERVAL,
            failures: saved.failures,
            last_change: Change {
                at: now,
                from: State::Up,
                to: State::Up,
                cause: Cause::Resumed,
            },
            ..Self::new(now, saved.peer, settings, saved.discriminator, sequence)
        };
        if let Some(more) = supplement {
            session.settings.receive_interval = more.receive_interval;
            (session.last_change, session.last_failure) = (more.last_change, more.last_failure);
            // A predecessor that was killed may have used this many numbers since it saved.
            let used = |pace: Duration| age.as_micros() / pace.as_micros().max(1) + 1;
            let unsaved = more.sequence_pace.map_or(0, used) as u32;
            session.outgoing = Outgoing::after(more.sequence_sent.wrapping_add(unsaved));
            session.incoming = Incoming::inherit(more.sequence_heard, session.sequence_expiry());
        }
        session.refresh_intervals();
        session
    }

    /// Applies the settings, to a closed session too, which starts afresh.
    pub fn configure(&mut self, now: Duration, settings: Settings, keys: Option<&Keys>) {
        self.settings = settings;
        self.signing = match keys.map(|it| it.send.clone()) {
            None => Signing::Off,
            Some(Some(key)) => Signing::With(key),
            Some(None) => Signing::Silent,
        };
        if self.ends.take().is_some() {
            self.enter(now, State::Down, Cause::Opened);
        }
        self.refresh_intervals();
    }

    /// Sends AdminDown for as long as the peer would wait for a packet (section 6.8.16).
    pub fn close(&mut self, now: Duration) -> Option<Event> {
        if self.is_closed() {
            return None;
        }
        let timeout = self.transmit_interval() * self.settings.multiplier.get().into();
        let linger = self.remote.map(|_| timeout.min(SHUTDOWN_TIMEOUT));
        self.ends = Some(now + linger.unwrap_or_default());
        self.enter(now, State::AdminDown, Cause::ShutDown);
        mem::take(&mut self.failed).then_some(Event::Released(self.peer))
    }

    pub fn is_closed(&self) -> bool {
        self.ends.is_some()
    }

    pub fn has_ended(&self, now: Duration) -> bool {
        self.ends.is_some_and(|ends| ends <= now)
    }

    /// Whether the peer, as far as is known, is in the state Init or Up.
    pub fn is_up_at_peer(&self) -> bool {
        (self.remote).is_some_and(|remote| matches!(remote.state, State::Init | State::Up))
    }

    pub fn set_restarting(&mut self, restarting: bool) {
        self.restarting = restarting;
        self.refresh_intervals();
    }

    pub fn has_agreed_intervals(&self) -> bool {
        let agreed = self.advertised == self.wanted() && !matches!(self.poll, Poll::Running(_));
        agreed || self.state != State::Up
    }

    /// A packet from the peer's address has not passed authentication.
    pub fn note_refusal(&mut self) {
        self.refused = true;
    }

    /// Section 6.8.6, from where the packet is known to be this session's, and to bear a good key.
    pub fn receive(
        &mut self,
        now: Duration,
        packet: Packet,
        stamp: Option<Stamp>,
    ) -> Result<Option<Event>, Reason> {
        if let Some(stamp) = stamp {
            let checked = self.incoming.check(now, stamp, packet.multiplier);
            checked.inspect_err(|_| self.note_refusal())?;
        }
        (self.remote, self.heard, self.refused) = (Some(packet), now, false);
        let event = self.follow(now, packet);
        self.incoming.note(stamp, self.sequence_expiry());
        Ok(event)
    }

    fn follow(&mut self, now: Duration, packet: Packet) -> Option<Event> {
        let inherited = mem::take(&mut self.inherited);
        self.poll = match (self.poll, packet.is_final) {
            (Poll::Running(_), true) => Poll::Settling,
            (Poll::Settling, false) => Poll::Idle,
            (poll, _) => poll,
        };
        if self.is_closed() {
            return None;
        }
        self.owes_final |= packet.poll;
        let signaled = match packet.diagnostic {
            Diagnostic::DETECTION_TIME_EXPIRED => Cause::NeighborHeardNothing,
            _ => Cause::NeighborDown,
        };
        let event = match (self.state, packet.state) {
            (state, State::AdminDown) => {
                if state != State::Down {
                    self.enter(now, State::Down, Cause::NeighborShutDown);
                }
                let was_reported = mem::take(&mut self.failed) || state == State::Up;
                was_reported.then_some(Event::Released(self.peer))
            }
            (State::Down, State::Down) => {
                self.enter(now, State::Init, Cause::NeighborHeard);
                None
            }
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(now, State::Up, Cause::NeighborConfirmed);
                self.failed = false;
                Some(Event::Up(self.peer))
            }
            // It was this router that was away, not the peer.
            (State::Up, State::Down) if inherited => {
                self.enter(now, State::Down, signaled);
                None
            }
            (State::Up, State::Down) => Some(self.fail(now, signaled)),
            _ => None,
        };
        self.refresh_intervals();
        event
    }

    /// Section 6.8.4.
    pub fn expire(&mut self, now: Duration) -> Option<Event> {
        if self.expiry().is_none_or(|expiry| now < expiry) {
            return None;
        }
        if self.remote.take().is_none() {
            self.failed = false;
            return Some(Event::Released(self.peer));
        }
        let cause = match self.refused {
            true => Cause::Authentication,
            false => Cause::Silence,
        };
        match self.state {
            State::Up => return Some(self.fail(now, cause)),
            State::Init => self.enter(now, State::Down, cause),
            State::AdminDown | State::Down => {}
        }
        None
    }

    /// Section 6.8.7.
    pub fn transmit(&mut self, now: Duration, random: &mut fastrand::Rng) -> Option<Vec<u8>> {
        if now < self.transmit_due()? {
            return None;
        }
        let is_final = mem::take(&mut self.owes_final);
        if !is_final {
            let latest = if self.settings.multiplier.get() == 1 {
                90
            } else {
                100
            };
            (self.sent, self.jitter, self.state_changed) = (now, random.u32(75..=latest), false);
        }
        let packet = Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            poll: !is_final && matches!(self.poll, Poll::Running(_)),
            is_final,
            demand: false,
            multiplier: self.settings.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.map(|remote| remote.my_discriminator),
            desired_min_tx: self.advertised.tx,
            required_min_rx: self.advertised.rx,
        };
        Some(match &self.signing {
            Signing::With(key) => {
                let meticulous = key.algorithm.is_meticulous();
                key.sign(packet, self.outgoing.next(now, packet, meticulous))
            }
            _ => packet.to_bytes().to_vec(),
        })
    }

    pub fn deadline(&self) -> Option<Duration> {
        let deadlines = [self.transmit_due(), self.expiry(), self.ends];
        deadlines.into_iter().flatten().min()
    }

    pub fn report(&self) -> Report {
        Report {
            state: self.state,
            transmit_interval: self.transmit_interval(),
            detection_time: self.detection_time(),
            failures: self.failures,
            last_change: self.last_change,
            last_failure: self.last_failure,
        }
    }

    /// The change of state that the last call made, if any.
    pub fn take_change(&mut self) -> Option<(Peer, Change)> {
        mem::take(&mut self.untold).then_some((self.peer, self.last_change))
    }

    fn enter(&mut self, now: Duration, state: State, cause: Cause) {
        self.last_change = Change {
            at: now,
            from: self.state,
            to: state,
            cause,
        };
        self.diagnostic = match cause {
            Cause::Opened | Cause::Resumed | Cause::NeighborConfirmed => Diagnostic::NONE,
            Cause::NeighborHeard => self.diagnostic,
            Cause::Silence | Cause::Authentication => Diagnostic::DETECTION_TIME_EXPIRED,
            Cause::NeighborDown | Cause::NeighborHeardNothing | Cause::NeighborShutDown => {
                Diagnostic::NEIGHBOR_SIGNALED_DOWN
            }
            Cause::ShutDown => Diagnostic::ADMINISTRATIVELY_DOWN,
        };
        (self.state, self.state_changed, self.untold) = (state, true, true);
        self.refresh_intervals();
    }

    fn fail(&mut self, now: Duration, cause: Cause) -> Event {
        self.enter(now, State::Down, cause);
        (self.failed, self.last_failure) = (true, Some(self.last_change));
        self.failures = self.failures.saturating_add(1);
        Event::Failed(self.peer, cause)
    }

    /// So that a peer which has restarted with another number is heard again (section 6.8.1).
    fn sequence_expiry(&self) -> Duration {
        self.heard + 2 * self.detection_time().unwrap_or_default()
    }

    fn wanted(&self) -> Intervals {
        let least = match self.state {
            State::Up if self.restarting => RESTART_GRACE / self.settings.multiplier.get().into(),
            State::Up => Duration::ZERO,
            _ => SLOW_INTERVAL,
        };
        let micros = |span: Duration| span.as_micros().clamp(1, u32::MAX.into()) as u32;
        Intervals {
            tx: micros(self.settings.transmit_interval.max(least)),
            rx: micros(self.settings.receive_interval),
        }
    }

    fn refresh_intervals(&mut self) {
        let (old, wanted) = (self.advertised, self.wanted());
        self.poll = match (self.state, self.poll) {
            (State::Up, Poll::Idle) if old != wanted => Poll::Running(old),
            (State::Up, _) => return,
            // A peer that has missed the change still expects the old interval.
            (State::AdminDown, _) if self.is_up_at_peer() => return,
            _ => Poll::Idle,
        };
        self.advertised = wanted;
    }

    /// During a Poll sequence, the safer of the old and the new (section 6.8.3).
    fn in_force(&self) -> Intervals {
        match self.poll {
            Poll::Running(old) => Intervals {
                tx: old.tx.min(self.advertised.tx),
                rx: old.rx.max(self.advertised.rx),
            },
            Poll::Idle | Poll::Settling => self.advertised,
        }
    }

    fn transmit_interval(&self) -> Duration {
        let theirs = self.remote.map_or(0, |remote| remote.required_min_rx);
        Duration::from_micros(self.in_force().tx.max(theirs).into())
    }

    fn detection_time(&self) -> Option<Duration> {
        let remote = self.remote?;
        let interval = Duration::from_micros(self.in_force().rx.max(remote.desired_min_tx).into());
        Some(interval * remote.multiplier.get().into())
    }

    fn expiry(&self) -> Option<Duration> {
        let timeout = (self.detection_time()).or(self.failed.then_some(RELEASE_AFTER))?;
        Some(self.heard + timeout)
    }

    fn transmit_due(&self) -> Option<Duration> {
        let waits = self.settings.passive && self.remote.is_none();
        if waits || matches!(self.signing, Signing::Silent) {
            return None;
        }
        if self.owes_final || self.state_changed {
            return Some(Duration::ZERO);
        }
        let unwanted = self.remote.is_some_and(|remote| {
            let both_up = (self.state, remote.state) == (State::Up, State::Up);
            let polling = matches!(self.poll, Poll::Running(_));
            remote.required_min_rx == 0 || (remote.demand && both_up && !polling)
        });
        (!unwanted).then(|| self.sent + self.transmit_interval() * self.jitter / 100)
    }
}
