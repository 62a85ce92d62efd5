//! The dataplane process's main thread. Small threads wait for signals, link changes and requests, and pass them here.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, select, tick};
use linux::rpc::Connection;
use signal_hook::consts::{SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use crate::api::{self, Command, Reply, Request};
use crate::error::{Doing, Error};
use crate::pins::{Mark, Pins};
use crate::ports::{Changes, Ports};
use crate::program::{self, Loaded, Program};
use crate::trace::Tracer;
use crate::workers::{self, Workers};
use crate::xsk::Mode;
use crate::{Engine, Maps, Settings, Status};

/// Some changes, such as a card's number of queues, come without a message.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

type Call = (Command, Sender<Reply>);

/// Runs until SIGTERM, SIGINT or SIGUSR1. The program stays attached and goes on forwarding: see [`crate::detach`].
pub fn run(settings: Settings) -> Result<(), Error> {
    let stop = stop_signals()?;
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
    let socket = api::socket_path(&settings.run_dir);
    let mut dataplane = Dataplane {
        ports: Ports::new()?,
        workers: Workers::new(maps.clone(), tracer.clone()),
        settings,
        program,
        maps,
    };
    dataplane.reconcile()?;

    let listener =
        std::fs::create_dir_all(&dataplane.settings.run_dir).and_then(|()| api::listen(&socket));
    let calls = accept_calls(
        listener.doing(format_args!("listen on {}", socket.display()))?,
        tracer,
    )?;
    let served = dataplane.serve(&stop, &changes, &calls);
    let _may_be_gone = std::fs::remove_file(&socket);
    served.and_then(|()| dataplane.workers.stop())
}

struct Dataplane {
    settings: Settings,
    program: Program,
    maps: Arc<Maps>,
    ports: Ports,
    workers: Workers,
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
                    self.workers.check_beats()?;
                }
                recv(calls) -> call => if let Ok((command, reply)) = call {
                    let _client_has_gone = reply.send(self.answer(command)?);
                },
            }
        }
    }

    fn reconcile(&mut self) -> Result<(), Error> {
        self.ports
            .reconcile(&self.settings, &mut self.program, &self.maps)?;
        self.workers
            .reconcile(&self.settings, &self.ports.native, &mut self.program)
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
        Ok(())
    }

    fn mark_off(&mut self, name: &str, off: bool) -> Result<(), Error> {
        let ports = &self.ports.statuses;
        let Some(ifindex) = ports
            .iter()
            .find(|port| port.name == name)
            .and_then(|port| port.ifindex)
        else {
            let names: Vec<_> = ports
                .iter()
                .filter(|port| port.ifindex.is_some())
                .map(|port| port.name.as_str())
                .collect();
            return Err(Error::Refused(format!(
                "there is no port {name:?}; the ports are {}",
                names.join(", ")
            )));
        };
        self.maps.pins().set(ifindex, Mark::Off, off)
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

pub(crate) fn spawn(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    std::thread::Builder::new()
        .name(name.to_owned())
        .spawn(work)
        .doing("start a thread")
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

fn accept_calls(listener: UnixListener, tracer: Arc<Tracer>) -> Result<Receiver<Call>, Error> {
    let (calls, receiver) = bounded(0);
    spawn("rw-api", move || {
        for stream in listener.incoming().flatten() {
            let (calls, tracer) = (calls.clone(), tracer.clone());
            let _the_client_sees_a_closed_socket = spawn("rw-client", move || {
                drop(serve_client(stream, &calls, &tracer))
            });
        }
    })?;
    Ok(receiver)
}

fn serve_client(stream: UnixStream, calls: &Sender<Call>, tracer: &Tracer) -> std::io::Result<()> {
    let mut client = Connection::new(stream, api::TIMEOUT)?;
    match client.receive()? {
        Request::Trace(filter) => tracer.serve(&filter, &mut client),
        Request::Command(command) => {
            let (reply, answer) = bounded(1);
            calls
                .send_timeout((command, reply), api::TIMEOUT)
                .map_err(|_| std::io::ErrorKind::TimedOut)?;
            client.send(&answer.recv().map_err(std::io::Error::other)?)
        }
    }
}
