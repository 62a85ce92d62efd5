//! Two threads that keep the rule set and its classifiers current.
//!
//! One reads and compiles, which can take seconds. The other only listens to the kernel, and withdraws what is in
//! force when the first has not shown in time that a change is of no concern.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use dataplane::Maps;
use firewall::{Interface, RuleSet};
use forward::layout::{self, Filtering, State};
use linux::{Family, PerFamily, Waker};
use mirror::Pace;

use super::compiled::Compiled;
use super::listener::RuleListener;
use super::news::News;
use crate::guards::{read_rule_set, wait};

/// How long rules stay in force after word of a change. A small rule set is read in less, so that loading
/// it again unchanged withdraws nothing.
const GRACE: Duration = Duration::from_millis(40);
/// How often the threads look up from waiting.
const TICK: Duration = Duration::from_millis(250);

/// The rules that hold for as long as the maps bear this generation.
#[derive(Clone)]
pub struct InForce {
    pub generation: u64,
    pub rules: Arc<RuleSet>,
    pub interfaces: Arc<[Interface]>,
    /// `None` until they have been compiled.
    pub compiled: Option<Arc<Compiled>>,
}

/// What has become of the rule set.
#[derive(Clone, Default)]
pub enum Standing {
    #[default]
    Withdrawn,
    Unreadable(String),
    InForce(InForce),
}

#[derive(Default)]
struct Board {
    maps: Option<Arc<Maps>>,
    generation: u64,
    interfaces: Arc<[Interface]>,
    /// As last read.
    rules: Option<Arc<RuleSet>>,
    /// From `rules` and `interfaces`.
    compiled: Option<Arc<Compiled>>,
    in_force: bool,
    /// The families in which a new rule would be obeyed.
    obeyed: PerFamily<bool>,
    /// Rules have been withdrawn since the standing was last fetched.
    withdrawn: bool,
    failure: Option<String>,
    news: News,
    /// A reading is under way, with the time of the oldest word that it answers.
    reading: Option<Option<Instant>>,
    /// Word may have been taken from the socket and not yet added to `news`.
    listening: bool,
    /// The standing has changed since it was last fetched.
    fresh: bool,
    ended: bool,
}

impl Board {
    /// One write takes the classifiers and every flow out of force.
    fn raise_generation(&mut self) {
        let state = self.maps.as_ref().map(|maps| maps.state());
        // A predecessor's snapshot may still be live.
        let published = state.map_or(0, |state| state.get(State::FIREWALL_GENERATION));
        self.generation = self.generation.max(published).wrapping_add(1);
        if let Some(state) = state {
            state.set(State::FIREWALL_GENERATION, self.generation);
        }
        self.fresh = true;
    }

    fn withdraw(&mut self) {
        if mem::take(&mut self.in_force) {
            self.raise_generation();
            self.withdrawn = true;
            self.end_plain_routing();
        }
    }

    /// A plain interface asks for no generation, and the thread that would tell it may be busy with routes.
    fn end_plain_routing(&self) {
        let words = [layout::Interface::IPV4, layout::Interface::IPV6];
        // To map more would wait for any thread that is mapping or freeing a large table.
        let slots = self.maps.iter().flat_map(|maps| maps.interfaces().mapped());
        for slot in slots.filter(|slot| slot.get(layout::Interface::IFINDEX) != 0) {
            for (family, word) in Family::BOTH.into_iter().zip(words) {
                let mut policy = slot.get(word);
                if self.obeyed[family] && policy.firewall == Filtering::NONE {
                    policy.firewall = Filtering::RULES;
                    slot.set(word, policy);
                }
            }
        }
    }

    fn unread_since(&self) -> Option<Instant> {
        self.news.oldest(self.rules.as_deref())
    }

    /// When the rules last read must be out of force, unless a reading confirms them.
    fn deadline(&self) -> Option<Instant> {
        let doubted = self.reading.flatten().or(self.unread_since());
        doubted.map(|since| since + GRACE)
    }

    fn is_overdue(&self) -> bool {
        self.deadline().is_some_and(|due| due <= Instant::now())
    }

    fn take_reading(&mut self, outcome: io::Result<RuleSet>) {
        let is_routine = self.reading.take() == Some(None) && self.rules.is_some();
        // Changes that are of no concern can keep a long reading from ending.
        if is_routine && outcome.is_err() && self.in_force {
            return;
        }
        let failure = outcome.as_ref().err().map(io::Error::to_string);
        self.fresh |= mem::replace(&mut self.failure, failure) != self.failure;
        let rules = outcome.ok();
        if rules.as_ref() != self.rules.as_deref() {
            self.withdraw();
            (self.rules, self.compiled) = (rules.map(Arc::new), None);
        }
        if self.rules.is_some() && !self.in_force && !self.is_overdue() {
            self.in_force = true;
            self.raise_generation();
        }
    }

    fn standing(&self) -> Standing {
        match (&self.rules, &self.failure) {
            (_, Some(cause)) => Standing::Unreadable(cause.clone()),
            (Some(rules), _) if self.in_force => Standing::InForce(InForce {
                generation: self.generation,
                rules: rules.clone(),
                interfaces: self.interfaces.clone(),
                compiled: self.compiled.clone(),
            }),
            _ => Standing::Withdrawn,
        }
    }
}

struct Shared {
    board: Mutex<Board>,
    /// Tells the compiling thread of work.
    work: Condvar,
    waker: Waker,
}

impl Shared {
    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Board)) {
        let mut board = self.board();
        change(&mut board);
        if board.fresh {
            self.waker.wake();
        }
        self.work.notify_one();
    }
}

/// Dropping it withdraws the rules, and the threads end soon after.
pub struct Follower {
    shared: Arc<Shared>,
    threads: [thread::JoinHandle<()>; 2],
    /// To see whether word waits in it.
    socket: OwnedFd,
}

impl Follower {
    pub fn start(interfaces: Arc<[Interface]>, waker: Waker) -> io::Result<Self> {
        let socket = RuleListener::open()?;
        let board = Board {
            interfaces,
            ..Board::default()
        };
        let shared = Arc::new(Shared {
            board: Mutex::new(board),
            work: Condvar::new(),
            waker,
        });
        let (listener, compiler) = (shared.clone(), shared.clone());
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        Ok(Self {
            socket: socket.as_fd().try_clone_to_owned()?,
            threads: [
                named("firewall news").spawn(move || listen(&listener, socket))?,
                named("firewall").spawn(move || keep_up(&compiler))?,
            ],
            shared,
        })
    }

    /// Nothing that the maps held before is in force afterwards.
    pub fn use_maps(&self, maps: Arc<Maps>) {
        // Maps a predecessor's entries, for a withdrawal to find.
        maps.served_interfaces().for_each(drop);
        self.shared.change(|board| {
            board.maps = Some(maps);
            board.raise_generation();
        });
    }

    pub fn use_interfaces(&self, interfaces: &[Interface]) {
        if *self.shared.board().interfaces != *interfaces {
            self.shared.change(|board| {
                (board.interfaces, board.compiled) = (interfaces.into(), None);
                board.raise_generation();
            });
        }
    }

    pub fn obey(&self, families: PerFamily<bool>) {
        self.shared.board().obeyed = families;
    }

    /// Runs a write to the map of interfaces, so that it undoes no withdrawal.
    pub fn write_interfaces<T>(&self, write: impl FnOnce() -> T) -> T {
        let board = self.shared.board();
        let outcome = write();
        if board.withdrawn {
            board.end_plain_routing();
        }
        outcome
    }

    /// The standing, if it has changed since the last call.
    pub fn fetch(&self) -> Option<Standing> {
        let mut board = self.shared.board();
        board.withdrawn = false;
        mem::take(&mut board.fresh).then(|| board.standing())
    }

    /// Whether every change that the kernel has announced has been compiled and fetched.
    pub fn is_settled(&self) -> bool {
        let board = self.shared.board();
        let is_done = board.failure.is_some() || board.in_force && board.compiled.is_some();
        (is_done && !board.fresh && !board.listening && board.deadline().is_none())
            && !wait([&self.socket], Duration::ZERO)
    }

    pub fn is_running(&self) -> bool {
        !self.threads.iter().any(thread::JoinHandle::is_finished)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.shared.change(|board| {
            // Plain routing goes on through a restart, as it does without the key.
            board.obeyed = PerFamily::default();
            board.withdraw();
            (board.maps, board.ended) = (None, true);
        });
    }
}

fn listen(shared: &Shared, mut listener: RuleListener) {
    loop {
        let board = shared.board();
        if board.ended {
            return;
        }
        let deadline = board.deadline().filter(|_| board.in_force);
        let rules = board.rules.clone().filter(|_| board.in_force);
        let longest = match &rules {
            // A reading may bring rules that the news so far does concern.
            _ if board.reading.is_some() => GRACE,
            Some(rules) if !rules.is_owned() => TICK,
            _ => RuleListener::OWNER_POLL,
        };
        drop(board);
        let left = deadline.map_or(longest, |due| due.saturating_duration_since(Instant::now()));
        wait([&listener], left);

        shared.board().listening = true;
        let subjects = match listener.hear(rules.as_deref()) {
            Ok(subjects) => subjects,
            Err(error) => {
                tracing::error!("cannot hear of changes to nftables: {error}");
                return shared.change(Board::withdraw);
            }
        };
        shared.change(|board| {
            let now = Instant::now();
            subjects.into_iter().for_each(|it| board.news.add(it, now));
            board.listening = false;
            if board.is_overdue() {
                board.withdraw();
            }
        });
    }
}

fn keep_up(shared: &Shared) {
    // It finds the elements that have expired, and whatever else has changed without word.
    let mut pace = Pace::new(Pace::STEADY);
    loop {
        let mut board = shared.board();
        if board.ended {
            return;
        }
        let unread_since = board.unread_since();
        board.news.clear();
        let uncompiled = board.rules.clone().filter(|_| board.compiled.is_none());
        if unread_since.is_some() || uncompiled.is_none() && pace.is_due() {
            board.reading = Some(unread_since);
            drop(board);
            let outcome = pace.look(read_rule_set);
            shared.change(|board| board.take_reading(outcome));
        } else if let Some(rules) = uncompiled {
            let interfaces = board.interfaces.clone();
            drop(board);
            compile(shared, &rules, &interfaces);
        } else {
            drop(shared.work.wait_timeout(board, TICK));
        }
    }
}

/// Gives up as soon as the result would be out of date.
fn compile(shared: &Shared, rules: &RuleSet, interfaces: &Arc<[Interface]>) {
    let is_wanted = |board: &Board| {
        !board.ended && board.unread_since().is_none() && Arc::ptr_eq(&board.interfaces, interfaces)
    };
    let compiled = Compiled::new(rules, interfaces, &|| is_wanted(&shared.board()));
    shared.change(|board| {
        if is_wanted(board) {
            (board.compiled, board.fresh) = (Some(Arc::new(compiled)), true);
        }
    });
}
