//! BFD on the wire: a thread of its own round the `bfd` crate's sessions.
//!
//! A neighbour gives up after 150 ms of silence, so the thread does nothing that can wait on
//! others: it shares no lock, writes no file and logs no line. It leaves those to whoever reads
//! its [`News`].

mod sockets;
mod thread;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::time::Duration;

use bfd::{Peer, Reason, Sessions};
use tokio::sync::{mpsc, oneshot};

pub use self::sockets::Local;
use linux::Waker;

/// Whom to watch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Plan {
    pub peers: BTreeMap<Peer, bfd::Settings>,
    /// Of the links that have authentication, by index.
    pub keys: BTreeMap<u32, bfd::Keys>,
    /// The addresses that neighbours know this router by, where they may ask for a session.
    pub listening: BTreeSet<Local>,
    /// The names of the links that are running, by index.
    pub links: HashMap<u32, String>,
}

#[derive(Debug)]
pub enum News {
    Session(bfd::Event),
    Change(Peer, bfd::Change),
    /// A router without a session asks for one. These come at a limited rate.
    Caller(Peer),
    /// A packet was ignored. These come at a limited rate.
    Ignored {
        from: Peer,
        reason: Reason,
        suppressed: Option<u64>,
    },
    /// The link's sessions stay down until a later try succeeds.
    CannotOpen {
        link: u32,
        error: io::Error,
    },
    /// This many peers found no room among the sessions.
    Refused(usize),
    /// What a successor needs to carry the sessions on.
    State(Vec<u8>),
}

#[derive(Debug, Default)]
pub struct Report {
    pub sessions: BTreeMap<Peer, bfd::Report>,
    /// Ignored packets, by the name of their link.
    pub ignored: BTreeMap<String, BTreeMap<Reason, u64>>,
}

/// How the peers are to take the end of this process.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shutdown {
    /// Every session is shut down on purpose, which is no failure.
    ForGood,
    /// They are asked to bear a long silence, and the last news is the state for a successor.
    UntilRestarted,
}

enum Command {
    Follow(Plan),
    Report(oneshot::Sender<Report>),
    ShutDown(Shutdown, Duration),
}

/// The BFD thread, which ends when this is dropped.
pub struct BfdThread {
    commands: mpsc::UnboundedSender<Command>,
    waker: Waker,
    news: mpsc::UnboundedReceiver<News>,
}

impl BfdThread {
    /// Starts the thread, with sessions that are new or resumed.
    pub fn spawn(sessions: Sessions) -> io::Result<Self> {
        sockets::allow_many();
        let waker = Waker::new()?;
        let (commands, inbox) = mpsc::unbounded_channel();
        let (outbox, news) = mpsc::unbounded_channel();
        let thread = thread::Thread::new(sessions, waker.clone(), inbox, outbox);
        let builder = std::thread::Builder::new().name("bfd".to_owned());
        builder.spawn(|| thread.run())?;
        Ok(Self {
            commands,
            waker,
            news,
        })
    }

    pub fn follow(&self, plan: Plan) {
        self.send(Command::Follow(plan));
    }

    pub async fn report(&self) -> Report {
        let (reply, answer) = oneshot::channel();
        self.send(Command::Report(reply));
        answer.await.unwrap_or_default()
    }

    /// Has the thread end once the peers have understood, or after `patience`.
    pub fn shut_down(&self, shutdown: Shutdown, patience: Duration) {
        self.send(Command::ShutDown(shutdown, patience));
    }

    /// Waits for news, and gives all there is. Gives none once the thread has ended.
    pub async fn news(&mut self) -> Vec<News> {
        let mut news = Vec::new();
        self.news.recv_many(&mut news, usize::MAX).await;
        news
    }

    fn send(&self, command: Command) {
        if self.commands.send(command).is_ok() {
            self.waker.wake();
        }
    }
}

impl Drop for BfdThread {
    fn drop(&mut self) {
        self.news.close();
        self.waker.wake();
    }
}
