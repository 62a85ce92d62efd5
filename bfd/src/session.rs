//! One session's state machine and timers (RFC 5880 section 6.8).

use std::mem;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Diagnostic, Event, Packet, Peer, RESTART_GRACE, Report, Settings, State};

/// The least interval while a session is not up (section 6.8.3).
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// A peer that cannot hear this router goes on sending. One that is silent for this long after
/// a failure is dead or has given up BFD, as BIRD does, and only its routing protocol can tell which.
const RELEASE_AFTER: Duration = Duration::from_secs(3);
/// However slow the peer, a closed session gives up its place after this.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// In microseconds, as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// What a successor needs of a session that is up.
#[derive(Serialize, Deserialize)]
pub struct Saved {
    pub peer: Peer,
    pub discriminator: NonZeroU32,
    settings: Settings,
    advertised: Intervals,
    remote: Packet,
    failures: u64,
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

    sent: Duration,
    /// The share of the interval after which the next packet goes, in percent (section 6.8.7).
    jitter: u32,
    /// A change of state goes out at once.
    state_changed: bool,
    owes_final: bool,
}

impl Session {
    pub fn new(peer: Peer, settings: Settings, discriminator: NonZeroU32) -> Self {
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
            sent: Duration::ZERO,
            jitter: 0,
            state_changed: true,
            owes_final: false,
        };
        session.refresh_intervals();
        session
    }

    pub fn save(&self) -> Option<Saved> {
        Some(Saved {
            peer: self.peer,
            discriminator: self.discriminator,
            settings: self.settings,
            advertised: self.advertised,
            remote: self.remote.filter(|_| self.state == State::Up)?,
            failures: self.failures,
        })
    }

    pub fn resume(now: Duration, saved: Saved) -> Self {
        let mut session = Self {
            state: State::Up,
            advertised: saved.advertised,
            inherited: true,
            remote: Some(saved.remote),
            // The process is still starting, and may be slow to listen.
            heard: now + SLOW_INTERVAL,
            failures: saved.failures,
            ..Self::new(saved.peer, saved.settings, saved.discriminator)
        };
        session.refresh_intervals();
        session
    }

    /// Applies the settings, to a closed session too, which starts afresh.
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
        if self.ends.take().is_some() {
            self.enter(State::Down, Diagnostic::NONE);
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
        self.enter(State::AdminDown, Diagnostic::ADMINISTRATIVELY_DOWN);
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

    /// Section 6.8.6, from where the packet is known to be this session's.
    pub fn receive(&mut self, now: Duration, packet: Packet) -> Option<Event> {
        (self.remote, self.heard) = (Some(packet), now);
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
        let signaled = Diagnostic::NEIGHBOR_SIGNALED_DOWN;
        let event = match (self.state, packet.state) {
            (state, State::AdminDown) => {
                if state != State::Down {
                    self.enter(State::Down, signaled);
                }
                let was_reported = mem::take(&mut self.failed) || state == State::Up;
                was_reported.then_some(Event::Released(self.peer))
            }
            (State::Down, State::Down) => {
                self.enter(State::Init, self.diagnostic);
                None
            }
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, Diagnostic::NONE);
                self.failed = false;
                Some(Event::Up(self.peer))
            }
            // It was this router that was away, not the peer.
            (State::Up, State::Down) if inherited => {
                self.enter(State::Down, signaled);
                None
            }
            (State::Up, State::Down) => Some(self.fail(signaled)),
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
        match self.state {
            State::Up => return Some(self.fail(Diagnostic::DETECTION_TIME_EXPIRED)),
            State::Init => self.enter(State::Down, Diagnostic::DETECTION_TIME_EXPIRED),
            State::AdminDown | State::Down => {}
        }
        None
    }

    /// Section 6.8.7.
    pub fn transmit(&mut self, now: Duration, random: &mut fastrand::Rng) -> Option<Packet> {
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
        Some(Packet {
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
        }
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic) {
        (self.state, self.diagnostic, self.state_changed) = (state, diagnostic, true);
        self.refresh_intervals();
    }

    fn fail(&mut self, diagnostic: Diagnostic) -> Event {
        self.enter(State::Down, diagnostic);
        self.failed = true;
        self.failures = self.failures.saturating_add(1);
        Event::Failed(self.peer, diagnostic)
    }

    fn wanted(&self) -> Intervals {
        let least = match self.state {
            State::Up if self.restarting => RESTART_GRACE / self.settings.multiplier.get().into(),
            State::Up => Duration::ZERO,
            _ => SLOW_INTERVAL,
        };
        let micros = |span: Duration| span.as_micros().clamp(1, u32::MAX.into()) as u32;
        Intervals {
            tx: micros(self.settings.interval.max(least)),
            rx: micros(self.settings.interval),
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
