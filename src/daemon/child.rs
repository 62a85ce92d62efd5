//! One supervised process: started, watched, and started again.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use control::api::Client;
use control::run_dir::{Role, RunDir};
use dataplane::SocketStore;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tracing::error;

use super::ADOPT;
use super::event::{Event, Health};
use super::terms::Terms;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const STARTING_PROBE_INTERVAL: Duration = Duration::from_millis(25);
/// Short enough that a new control process renews the fast path's lease in time.
const LONGEST_SILENCE: Duration = Duration::from_secs(4);
const LONGEST_START: Duration = Duration::from_secs(60);
/// Removing a full table from the kernel takes a while.
const LONGEST_EXIT: Duration = Duration::from_secs(30);
/// A process that lived this long is started again at once.
const STABLE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// How to start a child.
pub struct Launcher {
    pub terms: Terms,
    pub arguments: Vec<OsString>,
    pub events: Sender<Event>,
    /// The dataplane process's standard input.
    pub store: SocketStore,
}

pub struct Child {
    pub role: Role,
    pub process: Option<Process>,
    /// When to start it, while it is not running.
    due: Instant,
    pause: Duration,
}

pub struct Process {
    pub pid: Pid,
    pub health: Health,
    /// Whether an earlier supervisor started it, from what may be an older binary.
    pub adopted: bool,
    started: Instant,
    /// When to stop waiting, once it has been asked to exit.
    deadline: Option<Instant>,
    /// The watcher ends when this is dropped.
    _watcher: Sender<()>,
}

/// How a process ended.
pub struct Exit {
    pub status: ExitStatus,
    pub asked: bool,
}

impl Child {
    pub fn new(role: Role) -> Self {
        Self {
            role,
            process: None,
            due: Instant::now(),
            pause: Duration::ZERO,
        }
    }

    pub fn health(&self) -> Health {
        self.process
            .as_ref()
            .map_or(Health::Silent, |process| process.health)
    }

    pub fn is_adopted(&self) -> bool {
        self.process.as_ref().is_some_and(|process| process.adopted)
    }

    pub fn start_if_due(&mut self, launcher: &Launcher) -> io::Result<()> {
        if self.process.is_some() || Instant::now() < self.due {
            return Ok(());
        }
        let input = match self.role {
            Role::Dataplane => launcher.store.share().inspect_err(|_| self.back_off())?,
            _ => Stdio::null(),
        };
        let child = this_binary()
            .arg(self.role.name())
            .args(&launcher.arguments)
            .arg(crate::logging::level_argument())
            .envs(launcher.terms.environment())
            .env_remove(ADOPT)
            .env_remove("NOTIFY_SOCKET")
            .stdin(input)
            // Ctrl-C reaches the supervisor alone, which stops its children in order.
            .process_group(0)
            .spawn()
            .inspect_err(|_| self.back_off())?;
        self.watch(Pid::from_child(&child), false, launcher);
        Ok(())
    }

    pub fn watch(&mut self, pid: Pid, adopted: bool, launcher: &Launcher) {
        let (watcher, ended) = mpsc::channel();
        let (role, run_dir, events) = (
            self.role,
            launcher.terms.run_dir.clone(),
            launcher.events.clone(),
        );
        thread::spawn(move || watch(role, pid, &run_dir, &events, &ended));
        self.process = Some(Process {
            pid,
            health: Health::Silent,
            adopted,
            started: Instant::now(),
            deadline: None,
            _watcher: watcher,
        });
    }

    /// Asks the process to exit, unless it has been asked already.
    pub fn dismiss(&mut self, signal: Signal) {
        if let Some(process) = self.process.as_mut().filter(|p| p.deadline.is_none()) {
            process.deadline = Some(Instant::now() + LONGEST_EXIT);
            let _ = kill_process(process.pid, signal);
        }
    }

    /// Acts on a watcher's news, which may be of an earlier process.
    pub fn observe(&mut self, pid: Pid, health: Health) {
        let Some(process) = self.process.as_mut().filter(|process| process.pid == pid) else {
            return;
        };
        process.health = health;
        // One that is on its way out has stopped answering for a good reason.
        if health == Health::Silent && process.deadline.is_none() {
            error!("the {} process does not answer; killing it", self.role);
            let _ = kill_process(pid, Signal::KILL);
        }
    }

    /// Collects the process if it has ended, and kills it if it should have.
    pub fn reap(&mut self) -> Option<Exit> {
        let process = self.process.as_mut()?;
        let status = match waitpid(Some(process.pid), WaitOptions::NOHANG) {
            Ok(Some((_, status))) => ExitStatus::from_raw(status.as_raw()),
            Err(_) => ExitStatus::default(),
            Ok(None) => {
                if process
                    .deadline
                    .take_if(|deadline| *deadline < Instant::now())
                    .is_some()
                {
                    error!("the {} process does not exit; killing it", self.role);
                    self.dismiss(Signal::KILL);
                }
                return None;
            }
        };
        let asked = process.deadline.is_some();
        if asked || process.started.elapsed() > STABLE {
            self.pause = Duration::ZERO;
        }
        self.process = None;
        self.back_off();
        Some(Exit { status, asked })
    }

    /// How long until it should be started, while it is not running.
    pub fn due_in(&self) -> Option<Duration> {
        (self.process.is_none()).then(|| self.due.saturating_duration_since(Instant::now()))
    }

    fn back_off(&mut self) {
        self.due = Instant::now() + self.pause;
        self.pause = (self.pause * 2).clamp(Duration::from_millis(50), LONGEST_PAUSE);
    }
}

/// This very binary, even after an upgrade has replaced its file.
pub fn this_binary() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(env::args_os().next().unwrap_or_else(|| "ripwire".into()));
    command
}

/// Asks the process for a sign of life until it has ended, and reports each change.
fn watch(
    role: Role,
    pid: Pid,
    run_dir: &RunDir,
    events: &Sender<Event>,
    ended: &mpsc::Receiver<()>,
) {
    let mut known = Health::Silent;
    let mut patience = LONGEST_START;
    let mut heard = Instant::now();
    let mut missed = false;
    loop {
        let health = probe(role, run_dir);
        if health != Health::Silent {
            (heard, patience) = (Instant::now(), LONGEST_SILENCE);
            if health != known {
                known = health;
                let _ = events.send(Event::Health(pid, health));
            }
        } else if missed && heard.elapsed() > patience {
            // One miss proves nothing: the whole machine may have been paused.
            let _ = events.send(Event::Health(pid, Health::Silent));
            return;
        }
        missed = health == Health::Silent;
        let starting = known != Health::Ready && heard.elapsed() < STABLE;
        let pause = if starting {
            STARTING_PROBE_INTERVAL
        } else {
            PROBE_INTERVAL
        };
        if ended.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

fn probe(role: Role, run_dir: &RunDir) -> Health {
    let ready = match role {
        Role::Control => Client::new(run_dir).ping().ok(),
        _ => dataplane::Client::new(run_dir.path())
            .with_timeout(LONGEST_SILENCE)
            .status()
            .ok()
            .map(|_| true),
    };
    match ready {
        None => Health::Silent,
        Some(false) => Health::Answering,
        Some(true) => Health::Ready,
    }
}
