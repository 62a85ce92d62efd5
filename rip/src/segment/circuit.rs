//! The sending side of a demand circuit (RFC 2091): one update at a time, each acknowledged.

use std::time::Duration;

use crate::time::Tick;
use crate::wire::{Body, Command, Update};
use crate::{CircuitState, Timers};

#[derive(Debug, Default)]
pub struct Circuit {
    /// The neighbour has not answered for a whole timeout, and is only polled.
    down: bool,
    /// The next update opens the whole table.
    flush: bool,
    sequence: u16,
    unacknowledged: Option<(Update, Body, Attempts)>,
    /// Stands until an update with the flush flag answers it.
    request: Option<Attempts>,
}

#[derive(Clone, Copy, Debug)]
struct Attempts {
    first: Tick,
    next: Tick,
}

pub enum Retry {
    Request,
    Update(Command, Body),
    /// The neighbour is unreachable (section 6.3).
    GiveUp,
}

fn retry_interval(timers: &Timers) -> Duration {
    (timers.timeout / 30).min(Duration::from_secs(1))
}

impl Circuit {
    pub fn is_down(&self) -> bool {
        self.down
    }

    pub fn state(&self) -> CircuitState {
        match self.retry_due() {
            _ if self.down => CircuitState::Down,
            Tick::NEVER => CircuitState::Idle,
            _ => CircuitState::Waiting,
        }
    }

    pub fn may_send(&self) -> bool {
        !self.down && self.unacknowledged.is_none()
    }

    /// Whether the next update has to go out even if it is empty.
    pub fn must_send(&self) -> bool {
        self.flush
    }

    /// Prepares for the whole table. Returns false when it has only just begun anyway.
    pub fn start_over(&mut self, now: Tick) -> bool {
        if let Some((Update { flush: true, .. }, _, attempts)) = &mut self.unacknowledged {
            attempts.next = now;
            return false;
        }
        (self.down, self.flush, self.unacknowledged) = (false, true, None);
        true
    }

    pub fn ask(&mut self, at: Tick) {
        self.request = Some(Attempts {
            first: at,
            next: at,
        });
    }

    /// Ends a request that had gone out by then.
    pub fn answered(&mut self, by: Tick) {
        self.request.take_if(|attempts| attempts.first <= by);
    }

    /// Numbers an update and keeps it until it is acknowledged.
    pub fn send(&mut self, now: Tick, timers: &Timers, body: &Body) -> Command {
        let update = Update {
            flush: std::mem::take(&mut self.flush),
            sequence: self.sequence,
        };
        self.sequence = self.sequence.wrapping_add(1);
        let attempts = Attempts {
            first: now,
            next: now + retry_interval(timers),
        };
        self.unacknowledged = Some((update, body.clone(), attempts));
        Command::UpdateResponse(update)
    }

    pub fn acknowledge(&mut self, update: Update) {
        self.unacknowledged.take_if(|(sent, ..)| *sent == update);
    }

    pub fn retry_due(&self) -> Tick {
        let update = self.unacknowledged.as_ref().map(|(.., attempts)| attempts);
        let waiting = self.request.iter().chain(update);
        (waiting.map(|attempts| attempts.next).min()).unwrap_or(Tick::NEVER)
    }

    pub fn retry(&mut self, now: Tick, timers: &Timers) -> Option<Retry> {
        if let Some(attempts) = self.request.as_mut().filter(|it| it.next <= now) {
            let polling = self.down || attempts.first + timers.timeout <= now;
            attempts.next = now
                + if polling {
                    timers.update_interval
                } else {
                    retry_interval(timers)
                };
            return Some(Retry::Request);
        }
        let (update, body, attempts) =
            self.unacknowledged.as_mut().filter(|it| it.2.next <= now)?;
        if attempts.first + timers.timeout <= now {
            (self.down, self.unacknowledged) = (true, None);
            self.ask(now);
            return Some(Retry::GiveUp);
        }
        attempts.next = now + retry_interval(timers);
        Some(Retry::Update(
            Command::UpdateResponse(*update),
            body.clone(),
        ))
    }
}
