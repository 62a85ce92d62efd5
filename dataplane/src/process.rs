//! The dataplane process's main thread. Small threads wait for signals, link changes and requests, and pass them here.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, select, tick};
use linux::rpc::Connection;
use rustix::process::{Resource, Rlimit, getppid, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;
use tracing::warn;

use crate::api::{self, Command, Reply, Request};
use crate::error::{Doing, Error};
use crate::pins::Pins;
use crate::ports::{Changes, Ports};
use crate::program::{self, Loaded, Program};
use crate::status_cache::StatusCache;
use crate::threads::spawn;
use crate::tracer::Tracer;
use crate::workers::{self, Workers};
use crate::xsk::Mode;
use crate::{Engine, Maps, Settings, SocketStore, Status, redirect_errors};

/// Some changes, such as a card's number of queues, come without a message.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How long a request for the status waits for the main thread before it settles for the last one.
const STATUS_TIMEOUT: Duration = Duration::from_millis(500);

type Call = (Command, Sender<Reply>);

/// Runs until SIGTERM, SIGINT or SIGUSR1. The program stays attached and goes on forwarding: see [`crate::detach`].
///
/// With a `store`, which the parent holds too, the AF_XDP sockets stay bound for the next process.
pub fn run(settings: Settings, store: Option<SocketStore>) -> Result<(), Error> {
    let stop = stop_signals()?;
    let supervisor = store.as_ref().map(|_| getppid());
    allow_many_files();
    let pins = Pins::new(&settings.pin_dir);
    let _claim = pins.create_and_lock()?;
    let Loaded {
        program,
        maps,
        trace,
        log,
    } = program::load(&pins)?;
    spawn("rw-log", || log.relay())?;

    let maps = Arc::new(maps);
    let tracer = Arc::new(Tracer::new(maps.clone(), trace));
    let changes = link_changes()?;
    let socket = linux::held::reach(&api::socket_path(&settings.run_dir));
    let workers = Workers::new(maps.clone(), tracer.clone(), store);
    let mut dataplane = Dataplane {
        ports: Ports::new(maps.clone(), workers.has_resumed_zero_copy())?,
        workers,
        settings,
        program,
        maps,
        counts_redirect_errors: false,
        status_cache: Arc::default(),
    };
    dataplane.reconcile()?;

    let listener = std::fs::create_dir_all(linux::held::reach(&dataplane.settings.run_dir))
        .and_then(|()| api::listen(&socket));
    let calls = accept_calls(
        listener.doing(format_args!("listen on {}", socket.display()))?,
        tracer,
        dataplane.status_cache.clone(),
    )?;
    let served = dataplane.serve(&stop, &changes, &calls);
    let _may_be_gone = std::fs::remove_file(&socket);
    served.and_then(|()| dataplane.workers.stop())?;
    if supervisor != Some(getppid()) {
        dataplane.workers.close_sockets(&mut dataplane.ports);
    }
    Ok(())
}

/// Each queue takes a socket, and the same limit holds for those in the store.
fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    let _binding_then_says_why = setrlimit(Resource::Nofile, Rlimit { current, maximum });
}

struct Dataplane {
    settings: Settings,
    program: Program,
    maps: Arc<Maps>,
    ports: Ports,
    workers: Workers,
    counts_redirect_errors: bool,
    status_cache: Arc<StatusCache>,
}

impl Dataplane {
    fn serve(
        &mut self,
        stop: &Receiver<()>,
        changes: &Receiver<()>,
        calls: &Receiver<Call>,
    ) -> Result<(), Error> {
        let checks = tick(CHECK_INTERVAL);
        loop {
            select! {
                recv(stop) -> _ => return Ok(()),
                recv(changes) -> _ => self.reconcile()?,
                recv(checks) -> _ => {
                    self.reconcile()?;
                    self.workers.check_heartbeats()?;
                }
                recv(calls) -> call => if let Ok((command, reply)) = call {
                    let _client_has_gone = reply.send(self.answer(command)?);
                },
            }
        }
    }

    fn reconcile(&mut self) -> Result<(), Error> {
        self.status_cache.begin_change(self.status());
        if self.settings.accelerate_firewall
            && let Err(error) = self.program.include_filter(self.maps.pins())
        {
            warn!("Linux forwards whatever the firewall's rules concern: {error}");
        }
        self.ports.reconcile(&self.settings, &mut self.program)?;
        (self.workers).reconcile(&self.settings, &mut self.ports, &mut self.program, || {
            self.status_cache.note_workers_paused()
        })?;
        if !self.counts_redirect_errors && !self.ports.native.is_empty() {
            self.counts_redirect_errors = true;
            if let Err(error) = redirect_errors::watch(&mut self.program, &self.maps) {
                warn!(
                    "redirects that a driver refuses will not be counted as egress_full: {error}"
                );
            }
        }
        self.status_cache.end_change();
        Ok(())
    }

    fn answer(&mut self, command: Command) -> Result<Reply, Error> {
        let accepted = match command {
            Command::Status => return Ok(Reply::Status(self.status())),
            Command::Configure(settings) => self.accept_settings(settings),
            Command::FastPath { port, on } => self.mark_off(&port, !on),
        };
        match accepted {
            Ok(()) => self.reconcile().map(|()| Reply::Done),
            Err(error) => Ok(Reply::Refused(error.to_string())),
        }
    }

    fn accept_settings(&mut self, settings: Settings) -> Result<(), Error> {
        if (&settings.run_dir, &settings.pin_dir)
            != (&self.settings.run_dir, &self.settings.pin_dir)
        {
            return Err(Error::Refused(
                "run_dir and pin_dir cannot change while ripwire runs".to_owned(),
            ));
        }
        workers::check_cpus(&settings.cpus)?;
        self.settings = settings;
        self.ports.forget_refusals();
        self.workers.forget_failures();
        Ok(())
    }

    fn mark_off(&mut self, name: &str, off: bool) -> Result<(), Error> {
        let ports = &self.ports.statuses;
        if !self.ports.switches.set(self.maps.pins(), name, off)? {
            let names: Vec<_> = ports
                .iter()
                .filter(|port| port.ifindex.is_some())
                .map(|port| port.name.as_str())
                .collect();
            return Err(Error::Refused(format!(
                "there is no port {name:?}; the ports are {}",
                names.join(", ")
            )));
        }
        Ok(())
    }

    fn status(&self) -> Status {
        let mode = self.workers.mode();
        Status {
            pid: std::process::id(),
            engine: if mode.is_some() {
                Engine::Afxdp
            } else {
                Engine::Xdp
            },
            engine_note: self.workers.note(),
            zero_copy: mode == Some(Mode::ZeroCopy),
            program_id: self.program.id(),
            ports: self.ports.statuses.clone(),
            workers: self.workers.statuses(),
        }
    }
}

fn stop_signals() -> Result<Receiver<()>, Error> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGUSR1]).doing("handle signals")?;
    let (sender, receiver) = bounded(1);
    spawn("rw-signals", move || {
        signals.forever().for_each(|_| _ = sender.try_send(()))
    })?;
    Ok(receiver)
}

/// A burst of changes makes one wake-up.
fn link_changes() -> Result<Receiver<()>, Error> {
    let mut changes = Changes::subscribe()?;
    let (sender, receiver) = bounded(1);
    spawn("rw-links", move || {
        loop {
            changes.wait();
            let _one_is_pending = sender.try_send(());
        }
    })?;
    Ok(receiver)
}

fn accept_calls(
    listener: UnixListener,
    tracer: Arc<Tracer>,
    status_cache: Arc<StatusCache>,
) -> Result<Receiver<Call>, Error> {
    let (calls, receiver) = bounded(0);
    spawn("rw-api", move || {
        for stream in listener.incoming().flatten() {
            let (calls, tracer, status_cache) =
                (calls.clone(), tracer.clone(), status_cache.clone());
            let _the_client_sees_a_closed_socket = spawn("rw-client", move || {
                drop(serve_client(stream, &calls, &tracer, &status_cache))
            });
        }
    })?;
    Ok(receiver)
}

fn serve_client(
    stream: UnixStream,
    calls: &Sender<Call>,
    tracer: &Tracer,
    status_cache: &StatusCache,
) -> std::io::Result<()> {
    let mut client = Connection::new(stream, api::TIMEOUT)?;
    match client.receive()? {
        Request::Trace(filter) => tracer.serve(&filter, &mut client),
        Request::LogLevel(level) => client.send(&Reply::LogLevel(linux::log_level::adjust(level))),
        Request::Command(command) => {
            let (reply, answer) = bounded(1);
            let (mut call, asked) = ((command, reply), Instant::now());
            while let Err(busy) = calls.send_timeout(call, STATUS_TIMEOUT) {
                call = busy.into_inner();
                if let (Command::Status, Some(status)) = (&call.0, status_cache.get()) {
                    return client.send(&Reply::Status(status));
                }
                if asked.elapsed() > api::TIMEOUT {
                    return Err(std::io::ErrorKind::TimedOut.into());
                }
            }
            client.send(&answer.recv().map_err(std::io::Error::other)?)
        }
    }
}
