//! The BFD thread's loop.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use std::{iter, mem};

use bfd::{Peer, Reason, Sessions};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use super::sockets::{Listener, Local, Sender};
use super::{Command, News, Plan, Report, Shutdown};
use crate::throttle::Throttle;
use linux::Waker;
use linux::clock::uptime;

/// Ahead of the threads that take in routes and compile tables, where `RLIMIT_NICE` allows it.
const NICENESS: i32 = -10;
/// A whole buffer's worth, and yet a flood cannot keep the thread from sending.
const DATAGRAMS_PER_TURN: usize = 2 * bfd::MAX_SESSIONS;
/// How often to try again for sockets and for room among the sessions.
const RETRY: Duration = Duration::from_secs(1);
const CALLERS_PER_RETRY: usize = 64;
/// Saved state is of use for [`bfd::RESTART_GRACE`], and a kill can come at any time.
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

pub struct Thread {
    sessions: Sessions,
    waker: Waker,
    inbox: UnboundedReceiver<Command>,
    outbox: UnboundedSender<News>,
    plan: Plan,
    listeners: BTreeMap<Local, Listener>,
    senders: BTreeMap<Peer, Sender>,
    callers: Callers,
    /// What is amiss and has been reported.
    unopened: BTreeSet<u32>,
    refusing: bool,
    ignored: BTreeMap<String, BTreeMap<Reason, u64>>,
    complaints: Throttle,
    arrange_at: Option<Duration>,
    save_at: Option<Duration>,
    /// When to end although some peer has not understood.
    ends_by: Option<Duration>,
}

impl Thread {
    pub fn new(
        sessions: Sessions,
        waker: Waker,
        inbox: UnboundedReceiver<Command>,
        outbox: UnboundedSender<News>,
    ) -> Self {
        // What has been resumed may go on for ever without an event.
        let save_at = sessions.reports().next().map(|_| Duration::ZERO);
        Self {
            sessions,
            waker,
            inbox,
            outbox,
            plan: Plan::default(),
            listeners: BTreeMap::new(),
            senders: BTreeMap::new(),
            callers: Callers::default(),
            unopened: BTreeSet::new(),
            refusing: false,
            ignored: BTreeMap::new(),
            complaints: Throttle::default(),
            arrange_at: None,
            save_at,
            ends_by: None,
        }
    }

    pub fn run(mut self) {
        // On Linux this sets the calling thread's alone.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        // Resumed sessions have no sockets until the first plan.
        if let Some(command) = self.inbox.blocking_recv() {
            self.obey(command, uptime());
        }
        while !self.outbox.is_closed() {
            // Read first, so that no stall of this thread counts as a silence of the peers.
            let now = uptime();
            self.waker.reset();
            while let Ok(command) = self.inbox.try_recv() {
                self.obey(command, now);
            }
            if self.arrange_at.take_if(|at| now >= *at).is_some() {
                self.arrange(now);
            }
            self.receive();
            self.sessions.handle_timeout(now);
            self.transmit();

            let ended = (self.ends_by).is_some_and(|by| self.sessions.is_settled() || now >= by);
            self.tell(now, ended);
            if ended {
                return;
            }
            self.wait();
        }
    }

    fn obey(&mut self, command: Command, now: Duration) {
        match command {
            Command::Follow(plan) => (self.plan, self.arrange_at) = (plan, Some(now)),
            Command::Report(reply) => {
                let _ = reply.send(Report {
                    sessions: self.sessions.reports().collect(),
                    ignored: self.ignored.clone(),
                });
            }
            Command::ShutDown(shutdown, patience) => {
                self.ends_by = Some(now + patience);
                match shutdown {
                    Shutdown::UntilRestarted => self.sessions.set_restarting(true),
                    Shutdown::ForGood => {
                        self.plan.peers.clear();
                        self.arrange_at = Some(now);
                    }
                }
            }
        }
    }

    /// Brings the sessions in line with the plan, and the sockets with the sessions.
    fn arrange(&mut self, now: Duration) {
        self.sessions.set_keys(self.plan.keys.clone());
        let refused = self.sessions.set_peers(now, &self.plan.peers);
        if refused > 0 && !self.refusing {
            let _ = self.outbox.send(News::Refused(refused));
        }
        self.refusing = refused > 0;

        let peers = Vec::from_iter(self.sessions.reports().map(|(peer, _)| peer));
        self.arrange_sockets(&peers);

        let closing = peers.iter().any(|it| !self.plan.peers.contains_key(it));
        let unfinished = self.refusing || closing || !self.unopened.is_empty();
        self.arrange_at = unfinished.then_some(now + RETRY);
        self.save_at = self.save_at.map(|_| now);
    }

    fn arrange_sockets(&mut self, peers: &[Peer]) {
        let links = &self.plan.links;
        let mut peers = BTreeSet::from_iter(peers.iter().copied());
        peers.retain(|it| links.contains_key(&it.interface));
        // A peer may use any address. But a later socket of FRR's would take every packet from
        // one that is not bound to its very address.
        let mut wanted = self.plan.listening.clone();
        wanted.extend((self.plan.listening.iter()).map(|it| Local::any(it.link, it.address)));
        wanted.extend(peers.iter().copied().map(listener_for));
        self.listeners.retain(|it, _| wanted.contains(it));
        self.senders.retain(|it, _| peers.contains(it));

        let mut failures = BTreeMap::new();
        for local in wanted {
            let name = links.get(&local.link).cloned().unwrap_or_default();
            match self.listeners.entry(local) {
                Entry::Occupied(listener) => listener.into_mut().name = name,
                Entry::Vacant(place) => match Listener::open(local, name) {
                    Ok(listener) => _ = place.insert(listener),
                    Err(error) => _ = failures.insert(local.link, error),
                },
            }
        }
        let mut ports = BTreeSet::from_iter(self.senders.values().map(|it| it.port));
        // A peer must not be drawn into a session whose packets cannot be heard.
        peers.retain(|&it| self.listeners.contains_key(&listener_for(it)));
        for peer in peers {
            if let Entry::Vacant(place) = self.senders.entry(peer) {
                match Sender::open(peer, &ports) {
                    Ok(sender) => _ = ports.insert(place.insert(sender).port),
                    Err(error) => _ = failures.insert(peer.interface, error),
                }
            }
        }

        let reported = mem::replace(&mut self.unopened, failures.keys().copied().collect());
        for (link, error) in failures {
            if !reported.contains(&link) {
                let _ = self.outbox.send(News::CannotOpen { link, error });
            }
        }
    }

    fn receive(&mut self) {
        // The length field of a packet is one byte.
        let mut buffer = [0; 256];
        for (local, listener) in &self.listeners {
            for _ in 0..DATAGRAMS_PER_TURN {
                let Ok(received) = listener.socket.receive(&mut buffer) else {
                    break;
                };
                let from = Peer {
                    interface: local.link,
                    address: received.source.ip(),
                };
                let (now, payload) = (uptime(), &buffer[..received.length]);
                let Err(reason) =
                    (self.sessions).handle_datagram(now, from, received.hop_limit, payload)
                else {
                    continue;
                };
                let counts = self.ignored.entry(listener.name.clone()).or_default();
                *counts.entry(reason).or_default() += 1;
                if reason == Reason::NoSession {
                    if self.callers.is_new(from, now) {
                        let _ = self.outbox.send(News::Caller(from));
                    }
                } else if let Some(line) = self.complaints.admit("ignored", now) {
                    let _ = self.outbox.send(News::Ignored {
                        from,
                        reason,
                        suppressed: line.suppressed,
                    });
                }
            }
        }
    }

    fn transmit(&mut self) {
        let now = uptime();
        while let Some(packet) = self.sessions.poll_transmit(now) {
            if let Some(sender) = self.senders.get(&packet.peer) {
                sender.send(&packet);
            }
        }
    }

    /// Passes on the events, and the state whenever it may have changed.
    fn tell(&mut self, now: Duration, ended: bool) {
        while let Some((peer, change)) = self.sessions.poll_change() {
            let _ = self.outbox.send(News::Change(peer, change));
        }
        while let Some(event) = self.sessions.poll_event() {
            let _ = self.outbox.send(News::Session(event));
            self.save_at = Some(now);
        }
        if self.save_at.is_some_and(|at| ended || now >= at) {
            let _ = self.outbox.send(News::State(self.sessions.save(now)));
            self.save_at = self.sessions.reports().next().map(|_| now + SAVE_INTERVAL);
        }
    }

    fn wait(&self) {
        let deadlines = [
            self.sessions.poll_timeout(),
            self.arrange_at,
            self.save_at,
            self.ends_by,
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.and_then(|at| Timespec::try_from(at.saturating_sub(uptime())).ok());
        let listeners = (self.listeners.values()).map(|it| PollFd::new(&it.socket, PollFlags::IN));
        let waker = iter::once(PollFd::new(&self.waker, PollFlags::IN));
        // A signal only brings the next turn forward.
        let _ = poll(
            &mut Vec::from_iter(waker.chain(listeners)),
            timeout.as_ref(),
        );
    }
}

/// Those who have asked for a session lately, so that a flood makes little news.
#[derive(Default)]
struct Callers {
    seen: BTreeSet<Peer>,
    until: Duration,
}

impl Callers {
    fn is_new(&mut self, caller: Peer, now: Duration) -> bool {
        if now >= self.until {
            (self.seen, self.until) = (BTreeSet::new(), now + RETRY);
        }
        self.seen.len() < CALLERS_PER_RETRY && self.seen.insert(caller)
    }
}

fn listener_for(peer: Peer) -> Local {
    Local::any(peer.interface, peer.address)
}
