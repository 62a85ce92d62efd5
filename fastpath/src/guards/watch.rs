//! Runs the guards on threads of their own, since a large rule set is slow to read.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use super::Finding;
use super::guard::{self, Guard, wait};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Lets a burst of changes cost one reading.
const PAUSE: Duration = Duration::from_millis(20);

/// The threads. The slow guards have their own, so that a new firewall rule never waits for them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Quick,
    Slow,
}

#[derive(Default)]
struct Shared {
    links: Vec<u32>,
    /// By lane.
    findings: [Vec<Finding>; 2],
    /// The findings have changed since they were last fetched.
    fresh: bool,
    /// Word of a change may have been taken from a socket and not yet reported on.
    reading: bool,
    corrections: u64,
}

/// The guards' threads, which end soon after this is dropped.
pub struct Watcher {
    shared: Arc<Mutex<Shared>>,
    threads: [thread::JoinHandle<()>; 2],
    /// The guards' sockets, to see whether word waits in them.
    sockets: Vec<OwnedFd>,
}

impl Watcher {
    /// Reads the quick guards once, then goes on in the background and calls `wake` when there is
    /// news.
    pub fn start(links: Vec<u32>, wake: impl Fn() + Clone + Send + 'static) -> io::Result<Self> {
        let mut quick = guard::quick()?;
        let shared = Arc::new(Mutex::new(Shared {
            findings: [read(&mut quick, &links), Vec::new()],
            links,
            fresh: true,
            ..Shared::default()
        }));
        let sockets = quick.iter().flat_map(|guard| &guard.news);
        let sockets = sockets
            .map(|socket| socket.as_fd().try_clone_to_owned())
            .collect::<io::Result<_>>()?;
        let spawn = |name: &str, lane, guards| {
            let (weak, wake) = (Arc::downgrade(&shared), wake.clone());
            let thread = thread::Builder::new().name(name.to_owned());
            thread.spawn(move || watch(lane, guards, &weak, wake))
        };
        Ok(Self {
            threads: [
                spawn("guards", Lane::Quick, quick)?,
                spawn("slow guards", Lane::Slow, guard::slow())?,
            ],
            shared,
            sockets,
        })
    }

    /// Names the links to poll, and returns all findings if they have changed.
    pub fn exchange(&self, links: &[u32]) -> Option<Vec<Finding>> {
        let mut shared = lock(&self.shared);
        links.clone_into(&mut shared.links);
        mem::take(&mut shared.fresh).then(|| shared.findings.concat())
    }

    /// Whether every change that the kernel has announced has been passed on.
    pub fn is_settled(&self) -> bool {
        let shared = lock(&self.shared);
        !shared.reading && !shared.fresh && !wait(&self.sockets, Duration::ZERO)
    }

    /// How often findings changed although word should have come.
    pub fn corrections(&self) -> u64 {
        lock(&self.shared).corrections
    }

    pub fn is_running(&self) -> bool {
        !self.threads.iter().any(thread::JoinHandle::is_finished)
    }
}

/// All findings as of now, given the links in use.
pub fn read_once(links: &[u32]) -> io::Result<Vec<Finding>> {
    Ok([guard::quick()?, guard::slow()]
        .map(|mut guards| read(&mut guards, links))
        .concat())
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

fn read(guards: &mut [Guard], links: &[u32]) -> Vec<Finding> {
    guards.iter_mut().for_each(|guard| _ = guard.read(links));
    findings(guards)
}

fn findings(guards: &[Guard]) -> Vec<Finding> {
    guards
        .iter()
        .flat_map(|guard| guard.findings.clone())
        .collect()
}

fn watch(lane: Lane, mut guards: Vec<Guard>, shared: &Weak<Mutex<Shared>>, wake: impl Fn()) {
    let listens = lane == Lane::Quick;
    let mut next_poll = Instant::now();
    if listens {
        next_poll += POLL_INTERVAL;
    }
    while let Some(shared) = shared.upgrade() {
        let sockets = guards.iter().flat_map(|guard| &guard.news);
        let heard = wait(sockets, next_poll.saturating_duration_since(Instant::now()));
        let polling = Instant::now() >= next_poll;
        if polling {
            next_poll = Instant::now() + POLL_INTERVAL;
        }
        lock(&shared).reading |= listens;
        let links = lock(&shared).links.clone();
        let mut changed = false;
        for guard in &mut guards {
            changed |= guard.attend(&links, polling);
        }
        if changed {
            let mut shared = lock(&shared);
            (shared.findings[lane as usize], shared.fresh) = (findings(&guards), true);
            let counts = guards.iter_mut().map(|it| mem::take(&mut it.corrections));
            shared.corrections += counts.sum::<u64>();
            wake();
        }
        lock(&shared).reading &= !listens;
        if heard {
            thread::sleep(PAUSE);
        }
    }
}
