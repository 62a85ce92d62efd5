//! `ripwire run`: keeps the two processes alive, replaces them on request, and cleans up after them.

use std::ffi::OsString;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, bail};
use control::api::Client;
use control::run_dir::Role;
use dataplane::SocketStore;
use linux::log_level;
use rustix::process::{Pid, Signal};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use super::child::{Child, Launcher};
use super::event::{Event, Health};
use super::terms::Terms;
use super::{ADOPT, cleanup, folders, restart};
use config::Settings;

const TICK: Duration = Duration::from_secs(1);

pub struct Supervisor {
    settings: Settings,
    file: PathBuf,
    launcher: Launcher,
    events: Receiver<Event>,
    dataplane: Child,
    control: Child,
    /// Until both children have been ready once, a failure is the configuration's or the
    /// machine's, and trying again would not help.
    proven: bool,
    announced: bool,
    /// How often systemd wants a sign of life, and when it last had one.
    watchdog: Option<(Duration, Instant)>,
}

impl Supervisor {
    pub fn new(
        settings: Settings,
        terms: Terms,
        file: &Path,
        arguments: Vec<OsString>,
    ) -> anyhow::Result<Self> {
        let (sender, events) = mpsc::channel();
        let mut signals = Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGTERM])?;
        let signalled = sender.clone();
        thread::spawn(move || {
            signals
                .forever()
                .try_for_each(|s| signalled.send(Event::Signal(s)))
        });

        let socket = settings.run_dir.socket(Role::Supervisor);
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket)
            .with_context(|| format!("cannot listen on {}", socket.display()))?;
        let requested = sender.clone();
        thread::spawn(move || restart::serve(&listener, &requested));

        Ok(Self {
            launcher: Launcher {
                terms,
                arguments,
                events: sender,
                store: (SocketStore::inherited().map_or_else(SocketStore::new, Ok))
                    .context("cannot make a store for the AF_XDP sockets")?,
            },
            settings,
            file: file.to_owned(),
            events,
            dataplane: Child::new(Role::Dataplane),
            control: Child::new(Role::Control),
            proven: false,
            announced: false,
            watchdog: sd_notify::watchdog_enabled().map(|limit| (limit / 3, Instant::now())),
        })
    }

    /// Takes over the children that this process had before it became this binary.
    pub fn adopt(&mut self, pids: &str) {
        self.proven = true;
        for (child, pid) in [&mut self.dataplane, &mut self.control]
            .into_iter()
            .zip(pids.split(','))
        {
            if let Some(pid) = pid.parse().ok().and_then(Pid::from_raw) {
                child.watch(pid, true, &self.launcher);
            }
        }
    }

    pub fn run(mut self) -> anyhow::Result<()> {
        let outcome = self.supervise();
        notify(&[NotifyState::Stopping]);
        self.stop_children();
        self.launcher.store.clear();
        // A reload may have changed the protocol number since the start.
        let settings = config::accepted(&self.settings.run_dir)
            .filter(|accepted| self.launcher.terms.admit(accepted))
            .unwrap_or(self.settings);
        outcome.and(cleanup::remove_all(&settings).map(|_| info!("stopped")))
    }

    fn supervise(&mut self) -> anyhow::Result<()> {
        loop {
            self.tend_children()?;
            self.announce();
            let starts = self
                .dataplane
                .due_in()
                .into_iter()
                .chain(self.control.due_in().filter(|_| self.control_may_start()));
            match self.next_event(starts.fold(TICK, Duration::min)) {
                Some(Event::Signal(SIGINT | SIGTERM)) => {
                    info!("stopping");
                    return Ok(());
                }
                Some(Event::Signal(SIGHUP)) => self.reload(),
                Some(Event::Health(pid, health)) => {
                    self.dataplane.observe(pid, health);
                    self.control.observe(pid, health);
                }
                Some(Event::Restart(binary, stream)) => {
                    let refusal = match self.is_from_operator(&stream) {
                        true => self.turn_into(&binary),
                        false => "only the user that started ripwire may restart it".into(),
                    };
                    restart::refuse(stream, &refusal);
                }
                Some(Event::LogLevel(level, stream)) => match self.is_from_operator(&stream) {
                    true => restart::tell_level(stream, log_level::adjust(level)),
                    false => restart::refuse(stream, "only the user that started ripwire may ask"),
                },
                Some(Event::Signal(_)) | None => {}
            }
        }
    }

    fn is_from_operator(&self, stream: &UnixStream) -> bool {
        let children = [&self.dataplane, &self.control]
            .map(|child| child.process.as_ref().map(|process| process.pid));
        restart::is_from_operator(stream, &children)
    }

    fn next_event(&mut self, mut patience: Duration) -> Option<Event> {
        if let Some((interval, last)) = &mut self.watchdog {
            if last.elapsed() >= *interval {
                notify(&[NotifyState::Watchdog]);
                *last = Instant::now();
            }
            patience = patience.min(interval.saturating_sub(last.elapsed()));
        }
        self.events.recv_timeout(patience).ok()
    }

    fn tend_children(&mut self) -> anyhow::Result<()> {
        for child in [&mut self.dataplane, &mut self.control] {
            let Some(exit) = child.reap().filter(|exit| !exit.asked) else {
                continue;
            };
            let (role, status) = (child.role, exit.status);
            if !self.proven && status.code().is_some_and(|code| code != 0) {
                bail!("the {role} process could not start");
            }
            error!("the {role} process ended ({status}); starting another");
            self.announced = false;
        }

        // One at a time: the program forwards for absent workers while the lease is renewed.
        if self.dataplane.is_adopted() {
            self.dataplane.dismiss(Signal::TERM);
        } else if self.control.is_adopted() && self.dataplane.health() == Health::Ready {
            self.control.dismiss(Signal::USR1);
        }

        self.replace_lost_pin_dir();
        let mut started = self.dataplane.start_if_due(&self.launcher);
        if self.control_may_start() {
            started = started.and(self.control.start_if_due(&self.launcher));
        }
        match started {
            Err(cause) if self.proven => error!("cannot start a process: {cause}"),
            started => started.context("cannot start a process")?,
        }
        Ok(())
    }

    /// If that fails, the dataplane process says why.
    fn replace_lost_pin_dir(&mut self) {
        let Terms { pin_dir, user, .. } = &self.launcher.terms;
        if self.dataplane.process.is_none()
            && !pin_dir.exists()
            && folders::prepare_pin_dir(pin_dir, *user).is_ok()
        {
            warn!("{} was removed; making it anew", pin_dir.display());
            // It is confined to the old one.
            self.control.dismiss(Signal::USR1);
        }
    }

    /// The neighbours hear nothing of a router whose dataplane fails to start.
    fn control_may_start(&self) -> bool {
        self.proven || self.dataplane.health() == Health::Ready
    }

    fn announce(&mut self) {
        let ready = |child: &Child| child.health() == Health::Ready && !child.is_adopted();
        if !self.announced && ready(&self.dataplane) && ready(&self.control) {
            (self.announced, self.proven) = (true, true);
            info!("ready: both processes are up and the fast path is live");
            notify(&[NotifyState::Ready]);
        }
    }

    fn reload(&self) {
        let (file, client) = (self.file.clone(), Client::new(&self.settings.run_dir));
        let proven = self.proven;
        // On a thread, so that a control process that hangs over it is still noticed.
        thread::spawn(move || {
            if let (true, Ok(now)) = (proven, NotifyState::monotonic_usec_now()) {
                notify(&[NotifyState::Reloading, now]);
            }
            let outcome = config::load(&file)
                .map_err(anyhow::Error::from)
                .and_then(|(source, _)| Ok(client.reload(source, None)?));
            if let Err(cause) = outcome {
                control::process::log_refused_reload(&format!("{cause:#}"));
            }
            if proven {
                notify(&[NotifyState::Ready]);
            }
        });
    }

    /// Keeps the pid, and with it the children and systemd's trust. Returns only on failure.
    fn turn_into(&self, binary: &Path) -> String {
        if self.launcher.terms.unprivileged_user().is_some() && restart::needs_root_children(binary)
        {
            return format!(
                "{} cannot take over processes that are not root; stop the router, and start it with that binary",
                binary.display()
            );
        }
        info!("restarting as {}", binary.display());
        let pid = |child: &Child| Pid::as_raw(child.process.as_ref().map(|process| process.pid));
        let exec = |store| {
            Command::new(binary)
                .args(env::args_os().skip(1))
                .env(
                    ADOPT,
                    format!("{},{}", pid(&self.dataplane), pid(&self.control)),
                )
                .envs(self.launcher.terms.environment())
                .envs(crate::logging::level_variable())
                .stdin(store)
                .exec()
        };
        let cause = self.launcher.store.share().map_or_else(|cause| cause, exec);
        let message = format!(
            "process {} cannot run {}: {cause}",
            process::id(),
            binary.display()
        );
        error!("{message}");
        message
    }

    /// The control process goes first, so that its withdrawals find the fast path still forwarding.
    fn stop_children(&mut self) {
        for role in [Role::Control, Role::Dataplane] {
            loop {
                let child = match role {
                    Role::Control => &mut self.control,
                    _ => &mut self.dataplane,
                };
                child.dismiss(Signal::TERM);
                child.reap();
                if child.process.is_none() {
                    break;
                }
                self.next_event(TICK);
            }
        }
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {cause}");
    }
}
