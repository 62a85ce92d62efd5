//! Gives each VRF a speaker of its own, with its own links, settings, kernel table and saved state.
//!
//! The default VRF always has one. Another gets one with its first configured interface, and keeps
//! it for as long as its device exists.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::ControlFlow;

use linux::netlink::Link;
use mirror::TableId;
use rip::Now;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tracing::{error, info};

use super::handle::{Command, Directory, Order, Reply};
use super::sequence_file::SequenceFile;
use super::task::{Assignment, Speaker};
use super::{Settings, now};
use crate::kernel::{self, Interface};
use crate::run_dir;
use crate::state_file::StateFile;
use crate::vrf::{self, Vrf};

/// What a speaker was last given.
struct Member {
    commands: mpsc::Sender<Command>,
    links: Vec<Interface>,
    settings: Settings,
}

pub struct Vrfs {
    settings: Settings,
    kernel: kernel::Handle,
    link_news: watch::Receiver<Vec<Interface>>,
    /// By table.
    members: BTreeMap<TableId, Member>,
    directory: watch::Sender<Directory>,
    tasks: JoinSet<()>,
    epoch: Now,
    drained: bool,
}

impl Vrfs {
    pub fn new(
        settings: Settings,
        kernel: kernel::Handle,
        directory: watch::Sender<Directory>,
    ) -> io::Result<Self> {
        let mut vrfs = Self {
            link_news: kernel.interfaces(),
            members: BTreeMap::new(),
            tasks: JoinSet::new(),
            epoch: now(),
            drained: false,
            settings,
            kernel,
            directory,
        };
        let links = vrfs.link_news.borrow_and_update().clone();
        vrfs.start(TableId::MAIN, &links)?;
        let mut tables = vrfs.tables_without_speaker(&links, vrfs.settings.lister(&links));
        // A predecessor's routes must go even where the file has no interface any more.
        tables.extend(vrfs.tables_without_speaker(&links, |link| {
            vrfs.state_file("rip", vrf::table_of(link)).exists()
        }));
        for table in tables {
            vrfs.start(table, &links)?;
        }
        vrfs.sequence_file().keep_only_for(&vrfs.settings.rip);
        Ok(vrfs)
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        while self.turn(&mut orders).await.is_continue() {}
    }

    async fn turn(&mut self, orders: &mut mpsc::Receiver<Order>) -> ControlFlow<()> {
        tokio::select! {
            order = orders.recv() => match order {
                Some(order) => self.obey(order).await,
                None => ControlFlow::Break(()),
            },
            changed = self.link_news.changed() => match changed {
                Ok(()) => self.arrange().await,
                Err(_) => ControlFlow::Break(()),
            },
            // Only a fault ends one unasked, and then a new process does best.
            Some(_) = self.tasks.join_next() => {
                match self.members.values().any(|it| it.commands.is_closed()) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            }
        }
    }

    async fn obey(&mut self, order: Order) -> ControlFlow<()> {
        let (reply, flow) = match order {
            Order::Reconfigure(settings, reply) => {
                self.settings = *settings;
                self.arrange().await?;
                self.tell_all(Command::Sync).await?;
                self.sequence_file().keep_only_for(&self.settings.rip);
                (reply, ControlFlow::Continue(()))
            }
            Order::Drain(drained, reply) => {
                self.drained = drained;
                self.tell_all(|reply| Command::Drain(drained, reply))
                    .await?;
                (reply, ControlFlow::Continue(()))
            }
            Order::Stop(reply) => {
                self.tell_all(Command::Stop).await?;
                (reply, ControlFlow::Break(()))
            }
            Order::Suspend(reply) => {
                self.tell_all(Command::Suspend).await?;
                (reply, ControlFlow::Break(()))
            }
        };
        let _ = reply.send(());
        flow
    }

    /// Brings the speakers in line with the links and the settings.
    async fn arrange(&mut self) -> ControlFlow<()> {
        let links = self.link_news.borrow_and_update().clone();
        self.take_links_away(&links).await?;
        for (&table, member) in &mut self.members {
            let own = vrf::members(table, &links);
            let settings = self.settings.in_vrf(table, &links);
            if member.settings != settings {
                member.settings = settings.clone();
                send(member, Command::Reconfigure(Box::new(settings))).await?;
            }
            if member.links != own {
                member.links.clone_from(&own);
                send(member, Command::Links(own)).await?;
            }
        }
        for table in self.tables_without_speaker(&links, self.settings.lister(&links)) {
            if let Err(error) = self.start(table, &links) {
                error!("cannot start the BFD thread: {error}");
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }

    /// A link's old speaker must let go of RIP's port before its new one asks for it.
    async fn take_links_away(&mut self, links: &[Interface]) -> ControlFlow<()> {
        let tables = links.iter().map(|it| vrf::table_of(&it.link));
        let tables = BTreeMap::from_iter(links.iter().map(|it| it.link.index).zip(tables));
        for table in Vec::from_iter(self.members.keys().copied()) {
            if table != TableId::MAIN && Vrf::with_table(table, links).is_none() {
                self.retire(table).await;
            } else if let Some(member) = self.members.get_mut(&table) {
                let before = member.links.len();
                (member.links).retain(|it| tables.get(&it.link.index) == Some(&table));
                if member.links.len() < before {
                    send(member, Command::Links(member.links.clone())).await?;
                    heard(ask(member, Command::Sync).await?).await?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// Of the VRFs that have such a link.
    fn tables_without_speaker(
        &self,
        links: &[Interface],
        wanted: impl Fn(&Link) -> bool,
    ) -> BTreeSet<TableId> {
        let in_vrfs = links
            .iter()
            .map(|it| &it.link)
            .filter(|it| it.vrf_table.is_some());
        let mut tables = BTreeSet::from_iter(in_vrfs.filter(|it| wanted(it)).map(vrf::table_of));
        tables
            .retain(|&it| !self.members.contains_key(&it) && Vrf::with_table(it, links).is_some());
        tables
    }

    fn start(&mut self, table: TableId, links: &[Interface]) -> io::Result<()> {
        let (commands, inbox) = mpsc::channel(64);
        let member = Member {
            commands,
            links: vrf::members(table, links),
            settings: self.settings.in_vrf(table, links),
        };
        let assignment = Assignment {
            table,
            links: member.links.clone(),
            epoch: self.epoch,
        };
        let kernel = self.kernel.for_table(table);
        let mut speaker = Speaker::new(member.settings.clone(), kernel, assignment)?;
        match Vrf::with_table(table, links) {
            Some(Vrf { name: vrf, .. }) => {
                info!(vrf, table = table.0, "RIP runs in this VRF");
                speaker.set_drained(self.drained);
            }
            None => self.drained = speaker.is_drained(),
        }
        self.tasks.spawn(speaker.run(inbox));
        (self.directory).send_modify(|all| _ = all.insert(table, member.commands.clone()));
        self.members.insert(table, member);
        Ok(())
    }

    /// The VRF's links have left it, so there is nobody to withdraw routes from.
    async fn retire(&mut self, table: TableId) {
        self.directory.send_modify(|all| _ = all.remove(&table));
        if let Some(Member { commands, .. }) = self.members.remove(&table) {
            let _ = commands.send(Command::Retire).await;
            commands.closed().await;
        }
        info!(table = table.0, "the VRF is gone");
        // Linux keeps its table, with the discard routes.
        self.kernel.for_table(table).release();
        for stem in run_dir::STATE_OF_A_VRF {
            self.state_file(stem, table).remove();
        }
    }

    /// They obey side by side, since some commands take seconds.
    async fn tell_all(&self, command: impl Fn(Reply<()>) -> Command) -> ControlFlow<()> {
        let mut answers = Vec::new();
        for member in self.members.values() {
            answers.push(ask(member, &command).await?);
        }
        for answer in answers {
            heard(answer).await?;
        }
        ControlFlow::Continue(())
    }

    fn state_file(&self, stem: &str, table: TableId) -> StateFile {
        StateFile::new(run_dir::state_path(&self.settings.run_dir, stem, table))
    }

    fn sequence_file(&self) -> SequenceFile {
        SequenceFile::new(&self.settings.run_dir)
    }
}

/// Breaks if the speaker has ended.
async fn send(member: &Member, command: Command) -> ControlFlow<()> {
    match member.commands.send(command).await {
        Ok(()) => ControlFlow::Continue(()),
        Err(_) => ControlFlow::Break(()),
    }
}

async fn ask(
    member: &Member,
    command: impl FnOnce(Reply<()>) -> Command,
) -> ControlFlow<(), oneshot::Receiver<()>> {
    let (reply, answer) = oneshot::channel();
    send(member, command(reply)).await?;
    ControlFlow::Continue(answer)
}

async fn heard(answer: oneshot::Receiver<()>) -> ControlFlow<()> {
    match answer.await {
        Ok(()) => ControlFlow::Continue(()),
        Err(_) => ControlFlow::Break(()),
    }
}
