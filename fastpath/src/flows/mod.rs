//! With `accelerate_firewall`: a thread that puts busy connections into the flow table, if the rules accept all their
//! packets, and stands in for those packets towards conntrack.

mod admission;
mod conntrack;
mod keeper;
mod refusals;
mod sampler;
mod storage;
pub mod table;
mod timeouts;
mod upkeep;

use std::io;
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dataplane::Maps;
use forward::flow::Tuple;
use linux::Waker;
use linux::clock::uptime;

pub use self::admission::Rules;
use self::conntrack::Conntrack;
use self::keeper::Keeper;
use self::refusals::Refusals;
use self::storage::Storage;
use crate::guards::wait;
use crate::report::{FlowFilter, FlowList, FlowStatus, Packet};

/// The fast path wakes nobody, so the samples are looked at this often.
const TICK: Duration = Duration::from_millis(20);
/// The least time between two rounds, so that events are taken in batches.
const REST: Duration = Duration::from_millis(4);
const RETRY: Duration = Duration::from_secs(1);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(600);

enum Command {
    Rules(Option<Rules>),
    List(FlowFilter, Sender<FlowList>),
    Stop,
}

/// The thread runs, and the table exists, for as long as this does.
pub struct Flows {
    commands: Sender<Command>,
    waker: Waker,
    status: Arc<Mutex<FlowStatus>>,
    refusals: Arc<Mutex<Refusals>>,
    /// Of the rules that the thread has.
    generation: Option<u64>,
    thread: Option<JoinHandle<()>>,
}

impl Flows {
    pub fn start(maps: Arc<Maps>) -> io::Result<Self> {
        let conntrack = Conntrack::open()?;
        let (commands, inbox) = mpsc::channel();
        let mut flows = Self {
            commands,
            waker: Waker::new()?,
            status: Arc::default(),
            refusals: Arc::default(),
            generation: None,
            thread: None,
        };
        let storage = Storage::new(maps).map_err(io::Error::other)?;
        let keeper = Keeper::new(storage, flows.refusals.clone(), uptime());
        *lock(&flows.status) = keeper.status();
        let (waker, status) = (flows.waker.clone(), flows.status.clone());
        let builder = thread::Builder::new().name("rw-flows".to_owned());
        flows.thread =
            Some(builder.spawn(move || run(keeper, conntrack, &inbox, &waker, &status))?);
        Ok(flows)
    }

    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|it| !it.is_finished())
    }

    /// `None` while they are withdrawn.
    pub fn use_rules(&mut self, rules: Option<Rules>) {
        let generation = rules.as_ref().map(|it| it.generation);
        if std::mem::replace(&mut self.generation, generation) != generation {
            self.send(Command::Rules(rules));
        }
    }

    pub fn status(&self) -> FlowStatus {
        lock(&self.status).clone()
    }

    pub fn list(&self, filter: FlowFilter) -> Option<FlowList> {
        let (reply, list) = mpsc::channel();
        self.send(Command::List(filter, reply));
        list.recv_timeout(2 * RETRY).ok()
    }

    /// What keeps a busy flow in Linux.
    pub fn cause(&self, packet: &Packet) -> Option<String> {
        let [source_port, destination_port] = packet.ports?;
        let (source, destination) = (
            (packet.source, source_port),
            (packet.destination, destination_port),
        );
        let tuple = Tuple::new(packet.protocol?, source.into(), destination.into());
        lock(&self.refusals).cause(&tuple).map(ToString::to_string)
    }

    fn send(&self, command: Command) {
        let _the_thread_may_have_ended = self.commands.send(command);
        self.waker.wake();
    }
}

/// Waits, since the thread would otherwise remove its successor's table.
impl Drop for Flows {
    fn drop(&mut self) {
        self.send(Command::Stop);
        let _a_panic_has_been_logged = self.thread.take().map(JoinHandle::join);
    }
}

fn run(
    mut keeper: Keeper,
    mut conntrack: Conntrack,
    inbox: &Receiver<Command>,
    waker: &Waker,
    status: &Mutex<FlowStatus>,
) {
    let (mut hears_marks, mut next_warning) = (false, Duration::ZERO);
    loop {
        waker.reset();
        loop {
            match inbox.try_recv() {
                Ok(Command::Rules(mut rules)) => {
                    if !hears_marks
                        && rules
                            .as_ref()
                            .is_some_and(|it| it.set.reads_connection_mark())
                    {
                        hears_marks = conntrack.hear_updates().is_ok();
                        rules = rules.filter(|_| hears_marks);
                        keeper.doubt_all();
                    }
                    keeper.use_rules(rules);
                }
                Ok(Command::List(filter, reply)) => _ = reply.send(keeper.list(&filter, uptime())),
                Ok(Command::Stop) | Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => break,
            }
        }
        let worked = keeper.work(&mut conntrack, uptime());
        *lock(status) = keeper.status();
        match worked {
            Ok(true) => {}
            Ok(false) => {
                wait([waker], REST);
                wait(&[waker.as_fd(), conntrack.as_fd()], TICK - REST);
            }
            Err(error) => {
                if next_warning <= uptime() {
                    next_warning = uptime() + BETWEEN_WARNINGS;
                    tracing::warn!(
                        "connections are left to Linux until conntrack answers: {error}"
                    );
                }
                keeper.doubt_all();
                wait([waker], RETRY);
            }
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
