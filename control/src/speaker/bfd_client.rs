//! Between RIP and the BFD thread: whom it watches, and what follows from its news.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use bfd::{Cause, Change, Event, Peer, Sessions, State};
use mirror::TableId;
use rip::{BfdConfig, NextHop, Router};
use tracing::{debug, info, warn};

use super::{now, uptime};
use crate::bfd_thread::{BfdThread, Local, News, Plan, Report, Shutdown};
use crate::kernel;
use crate::run_dir::state_path;
use crate::state_file::StateFile;
use crate::throttle::Throttle;

/// How long the peers get to confirm a restart or a shutdown.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// Keys' lifetimes go by the wall clock, which may be stepped.
const KEY_CHECK: Duration = Duration::from_secs(1);

pub struct BfdClient {
    /// When [`Self::poll`] has work.
    pub deadline: Option<Duration>,
    thread: BfdThread,
    /// The last that the thread was given.
    plan: Option<Plan>,
    file: StateFile,
    cannot_save: bool,
    log: Throttle,
}

impl BfdClient {
    /// Takes over the sessions that a predecessor saved, if any.
    pub fn start(run_dir: &Path, table: TableId, router: &mut Router) -> io::Result<Self> {
        let file = StateFile::new(state_path(run_dir, "bfd", table));
        let mut sessions = Sessions::new(fastrand::u64(..));
        file.load(|state| sessions.resume(uptime(), state));
        for (Peer { interface, address }, _) in sessions.reports() {
            router.neighbor_calls(now(), NextHop { interface, address });
            router.set_in_session(now(), NextHop { interface, address }, true);
        }
        Ok(Self {
            thread: BfdThread::spawn(sessions)?,
            deadline: None,
            plan: None,
            file,
            cannot_save: false,
            log: Throttle::default(),
        })
    }

    /// Has the thread watch the router's present neighbours.
    pub fn follow(&mut self, router: &Router, links: &[kernel::Interface]) {
        let session = |(NextHop { interface, address }, source, config): (_, _, &BfdConfig)| {
            let settings = bfd::Settings {
                source,
                transmit_interval: config.transmit_interval,
                receive_interval: config.receive_interval,
                multiplier: config.multiplier,
                passive: config.passive,
            };
            (Peer { interface, address }, settings)
        };
        let running = links.iter().map(|it| &it.link).filter(|it| it.is_running());
        let plan = Plan {
            peers: router.bfd_neighbors().map(session).collect(),
            keys: keys_in_force(router),
            listening: (router.bfd_links().map(|(it, _)| Local {
                link: it.interface,
                address: it.address,
            }))
            .collect(),
            links: running.map(|it| (it.index, it.name.clone())).collect(),
        };
        let is_mute = |plan: &Plan, link| plan.keys.get(link).is_some_and(|it| it.send.is_none());
        for (link, interface) in &plan.links {
            if is_mute(&plan, link) && !self.plan.as_ref().is_some_and(|old| is_mute(old, link)) {
                warn!(
                    interface,
                    "BFD is silent, because no key may send at this time"
                );
            }
        }
        self.deadline = (!plan.keys.is_empty()).then(|| uptime() + KEY_CHECK);
        if self.plan.as_ref() != Some(&plan) {
            self.thread.follow(plan.clone());
            self.plan = Some(plan);
        }
    }

    /// Follows the keys' lifetimes.
    pub fn poll(&mut self, router: &Router, links: &[kernel::Interface]) {
        if self.deadline.is_some_and(|due| uptime() >= due) {
            self.deadline = Some(uptime() + KEY_CHECK);
            if self.plan.as_ref().map(|it| &it.keys) != Some(&keys_in_force(router)) {
                self.follow(router, links);
            }
        }
    }

    /// Waits for news. `None` once the thread has ended.
    pub async fn news(&mut self) -> Option<Vec<News>> {
        Some(self.thread.news().await).filter(|news| !news.is_empty())
    }

    pub fn act_on(&mut self, news: Vec<News>, router: &mut Router) {
        let mut latest_state = None;
        for item in news {
            match item {
                News::Session(event) => self.judge(event, router),
                News::Change(peer, change) => self.log_change(peer, change),
                News::Caller(Peer { interface, address }) => {
                    router.neighbor_calls(now(), NextHop { interface, address });
                }
                News::State(state) => latest_state = Some(state),
                News::Ignored {
                    from,
                    reason,
                    suppressed,
                } => {
                    let (interface, address) = (self.name(from.interface), from.address);
                    warn!(
                        interface,
                        suppressed, "ignored BFD from {address}: {reason}"
                    );
                }
                News::CannotOpen { link, error } => {
                    let message = super::sockets::why_not_open(bfd::PORT, "BFD", &error);
                    let interface = self.name(link);
                    warn!(interface, "{message}; trying again every second");
                }
                News::Refused(count) => {
                    if self.log.admit("refused", uptime()).is_some() {
                        let most = bfd::MAX_SESSIONS;
                        warn!(
                            "{count} neighbours go without BFD, which has {most} sessions at most"
                        );
                    }
                }
            }
        }
        if let Some(state) = latest_state {
            self.save(&state);
        }
    }

    fn judge(&mut self, event: Event, router: &mut Router) {
        let (Event::Up(peer) | Event::Failed(peer, _) | Event::Released(peer)) = event;
        let Peer { interface, address } = peer;
        let up = matches!(event, Event::Up(_));
        router.set_in_session(now(), NextHop { interface, address }, up);
        if let Event::Failed(..) = event {
            router.neighbor_down(now(), NextHop { interface, address });
        } else {
            router.neighbor_up(now(), NextHop { interface, address });
        }
        if let Event::Released(_) = event
            && let Some(line) = self.log.admit("has ended", uptime())
        {
            let (interface, suppressed) = (self.name(interface), line.suppressed);
            info!(
                interface,
                suppressed, "BFD with {address} has ended; RIP's timers decide"
            );
        }
    }

    fn log_change(&mut self, Peer { interface, address }: Peer, change: Change) {
        let Change {
            from, to, cause, ..
        } = change;
        let on_purpose = matches!(cause, Cause::ShutDown | Cause::NeighborShutDown);
        let topic = match (from, to) {
            (_, State::Up) => "is up",
            (State::Up, _) if on_purpose => "is down",
            (State::Up, _) => "has failed",
            _ => "is not up",
        };
        let Some(line) = self.log.admit(topic, uptime()) else {
            return;
        };
        let (interface, suppressed) = (self.name(interface), line.suppressed);
        if from == State::Up && !on_purpose {
            warn!(interface, suppressed, "BFD with {address} {topic}: {cause}");
        } else if from == State::Up || to == State::Up {
            info!(interface, suppressed, "BFD with {address} {topic}: {cause}");
        } else {
            debug!(
                interface,
                suppressed,
                "BFD with {address} is {}: {cause}",
                to.name()
            );
        }
    }

    fn save(&mut self, state: &[u8]) {
        let outcome = self.file.write(state);
        if let Err(error) = &outcome
            && !self.cannot_save
        {
            warn!("{error}; a restart will make BFD sessions fail");
        }
        self.cannot_save = outcome.is_err();
    }

    pub async fn report(&self) -> Report {
        self.thread.report().await
    }

    /// Prepares the peers for the end of this process, and waits for the thread's.
    pub async fn shut_down(&mut self, shutdown: Shutdown, router: &mut Router) {
        self.thread.shut_down(shutdown, SHUTDOWN_TIMEOUT);
        while let Some(news) = self.news().await {
            self.act_on(news, router);
        }
        if shutdown == Shutdown::ForGood {
            self.file.remove();
        }
    }

    fn name(&self, link: u32) -> Option<&str> {
        self.plan.as_ref()?.links.get(&link).map(String::as_str)
    }
}

fn keys_in_force(router: &Router) -> BTreeMap<u32, bfd::Keys> {
    let unix_time = now().unix_time;
    (router.bfd_links())
        .filter_map(|(at, config)| Some((at.interface, config.keys_at(unix_time)?)))
        .collect()
}
