//! How the rest of the control process talks to the kernel thread.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use mirror::Interface;
use tokio::sync::{mpsc, oneshot, watch};

use super::report::{
    FlowFilter, FlowList, Lookup, Packet, RouteFilter, RoutePage, RouteQuery, Status,
};
use super::{Error, Settings};
use linux::Waker;
use mirror::{Protocol, TableId};

/// Where an installed route leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// One gateway, or several of equal cost, and the route's kernel metric if it has its own.
    Via(Vec<Gateway>, Option<u32>),
    Discard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gateway {
    pub ifindex: u32,
    pub address: IpAddr,
}

/// The best usable route to a prefix among those of the redistributed protocols, or else the one
/// that takes the traffic for a prefix that RIP announces.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Redistributed {
    pub protocol: Protocol,
    /// It yields to RIP's route.
    pub floating: bool,
    /// It yields to a route of RIP's whose own metric is below this.
    pub metric: u32,
    /// It is a blackhole or the like.
    pub discards: bool,
    /// The far end of a point-to-point link has the unspecified address, unless the route names it.
    /// After each gateway come its other addresses on the same link.
    pub gateways: Box<[Gateway]>,
}

/// Prefixes with their new route, or `None` for one that is gone.
pub type Changes<T> = Vec<(IpNet, Option<T>)>;

type Reply<T> = oneshot::Sender<T>;

pub(super) enum Command {
    Redistribute(TableId, mpsc::UnboundedSender<Changes<Arc<Redistributed>>>),
    Install(TableId, Changes<Target>),
    Sweep(TableId),
    Release(TableId),
    RemoveAll(Reply<()>),
    Status(Reply<Status>),
    Routes(TableId, RouteFilter, Option<IpNet>, Reply<RoutePage>),
    Lookup(RouteQuery, Reply<Result<Option<Lookup>, String>>),
    Flows(FlowFilter, Reply<Option<FlowList>>),
    RuleFor(Packet, Reply<Option<String>>),
    Reconfigure(Settings, Reply<()>),
}

/// A way to reach the kernel thread, which ends when the last one is dropped.
#[derive(Clone)]
pub struct Handle {
    pub(super) commands: mpsc::UnboundedSender<Command>,
    pub(super) waker: Waker,
    pub(super) interfaces: watch::Receiver<Vec<Interface>>,
    /// The one that routes are redistributed from, installed in and listed from.
    pub(super) table: TableId,
}

impl Handle {
    /// The same for a VRF's table in place of the main one.
    pub fn for_table(&self, table: TableId) -> Self {
        Self {
            table,
            ..self.clone()
        }
    }

    /// Every link of the namespace, by index. The list is complete from the start.
    pub fn interfaces(&self) -> watch::Receiver<Vec<Interface>> {
        self.interfaces.clone()
    }

    /// The routes of the redistributed protocols. The first batch, even if empty, is the whole
    /// table, and later ones are changes. A second call ends the first stream.
    pub fn redistributed(&self) -> mpsc::UnboundedReceiver<Changes<Arc<Redistributed>>> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.send(Command::Redistribute(self.table, sender));
        receiver
    }

    /// Sets or removes routes, and from then on keeps the kernel so. Never blocks.
    pub fn install(&self, changes: Changes<Target>) {
        self.send(Command::Install(self.table, changes));
    }

    /// Removes the routes that a predecessor left and [`Handle::install`] has not named. Until
    /// this call they stay.
    pub fn sweep(&self) {
        self.send(Command::Sweep(self.table));
    }

    /// Removes the table's routes of ours, and ends its stream.
    pub fn release(&self) {
        self.send(Command::Release(self.table));
    }

    /// Removes every route of ours from the tables in use, and waits until the kernel has none.
    pub async fn remove_all(&self) -> Result<(), Error> {
        self.call(Command::RemoveAll).await
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Command::Status).await
    }

    /// One page of the table: the first, or the one that an earlier page named as `next`.
    pub async fn routes(
        &self,
        filter: RouteFilter,
        page: Option<IpNet>,
    ) -> Result<RoutePage, Error> {
        self.call(|reply| Command::Routes(self.table, filter, page, reply))
            .await
    }

    /// What the live snapshot does with a destination, or `None` while no snapshot is live.
    pub async fn route_get(
        &self,
        query: RouteQuery,
    ) -> Result<Result<Option<Lookup>, String>, Error> {
        self.call(|reply| Command::Lookup(query, reply)).await
    }

    /// `None` if their thread is too busy to answer.
    pub async fn flows(&self, filter: FlowFilter) -> Result<Option<FlowList>, Error> {
        self.call(|reply| Command::Flows(filter, reply)).await
    }

    /// The rule of the firewall that drops a packet, or keeps it in Linux.
    pub async fn rule_for(&self, packet: Packet) -> Result<Option<String>, Error> {
        self.call(|reply| Command::RuleFor(packet, reply)).await
    }

    pub async fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        self.call(|reply| Command::Reconfigure(settings, reply))
            .await
    }

    /// Completes when the thread has ended, which it does only on a fault that it has logged.
    pub async fn stopped(&self) {
        self.commands.closed().await;
    }

    async fn call<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply));
        answer.await.map_err(|_| Error::Stopped)
    }

    fn send(&self, command: Command) {
        // A thread that has ended drops the command, and with it any reply channel.
        if self.commands.send(command).is_ok() {
            self.waker.wake();
        }
    }
}
