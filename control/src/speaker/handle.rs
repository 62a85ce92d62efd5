//! How the rest of the control process talks to the speakers.

use std::collections::BTreeMap;

use ipnet::IpNet;
use mirror::TableId;
use tokio::sync::{mpsc, oneshot, watch};

use super::report::{
    Interface, Neighbor, QueriedRoute, Query, RouteFilter, RoutePage, Status, Traced, VrfStatus,
};
use super::{Error, Settings, query_alone};
use crate::kernel;
use crate::vrf::Vrf;

pub(super) type Reply<T> = oneshot::Sender<T>;

type Visitor = Box<dyn FnOnce(&mut rip::Router, rip::Now) + Send>;

/// The speakers, by their VRF's table.
pub(super) type Directory = BTreeMap<TableId, mpsc::Sender<Command>>;

/// For one VRF's speaker.
pub(super) enum Command {
    Status(Reply<Status>),
    Routes(RouteFilter, Option<IpNet>, Reply<RoutePage>),
    Neighbors(Reply<Vec<Neighbor>>),
    Interfaces(Reply<Vec<Interface>>),
    Query(Query, Reply<Result<Vec<QueriedRoute>, Error>>),
    /// A bounded piece of work on the router, which sends its own reply.
    Visit(Visitor),
    Trace(rip::Scope, Reply<Result<mpsc::Receiver<Traced>, Error>>),
    Reconfigure(Box<Settings>),
    Links(Vec<kernel::Interface>),
    /// Answered once all earlier commands have been obeyed.
    Sync(Reply<()>),
    Drain(bool, Reply<()>),
    Save(Reply<Result<(), Error>>),
    Stop(Reply<()>),
    Suspend(Reply<()>),
    /// End at once, without a word to any neighbour.
    Retire,
}

/// For all VRFs, those yet to come included.
pub(super) enum Order {
    Reconfigure(Box<Settings>, Reply<()>),
    Drain(bool, Reply<()>),
    Stop(Reply<()>),
    Suspend(Reply<()>),
}

/// A way to reach the speakers. Every call fails with [`Error::Stopped`] once they have ended.
#[derive(Clone)]
pub struct Handle {
    orders: mpsc::Sender<Order>,
    directory: watch::Receiver<Directory>,
    links: watch::Receiver<Vec<kernel::Interface>>,
}

impl Handle {
    pub(super) fn new(
        links: watch::Receiver<Vec<kernel::Interface>>,
    ) -> (Self, mpsc::Receiver<Order>, watch::Sender<Directory>) {
        let (orders, inbox) = mpsc::channel(64);
        let (publisher, directory) = watch::channel(Directory::new());
        let handle = Self {
            orders,
            directory,
            links,
        };
        (handle, inbox, publisher)
    }

    pub async fn status(&self) -> Result<Status, Error> {
        let (mut whole, mut vrfs) = (Status::default(), Vec::new());
        for (vrf, status) in self.call_all(Command::Status).await? {
            match vrf {
                Some(Vrf { name, table, .. }) => vrfs.push(VrfStatus::of(name, table, &status)),
                None => whole = status,
            }
        }
        Ok(Status { vrfs, ..whole })
    }

    /// One page of routes: the first, or the one that an earlier page named as `next`.
    pub async fn routes(
        &self,
        filter: RouteFilter,
        page: Option<IpNet>,
    ) -> Result<RoutePage, Error> {
        let table = self.table(filter.vrf.as_deref(), filter.interface.as_deref())?;
        let page = self.call(table, |reply| Command::Routes(filter, page, reply));
        Ok(page.await?.unwrap_or_default())
    }

    pub async fn neighbors(&self) -> Result<Vec<Neighbor>, Error> {
        let mut all = Vec::new();
        for (vrf, neighbors) in self.call_all(Command::Neighbors).await? {
            all.extend(neighbors.into_iter().map(|neighbor| Neighbor {
                vrf: vrf.as_ref().map(|it| it.name.clone()),
                ..neighbor
            }));
        }
        Ok(all)
    }

    pub async fn interfaces(&self) -> Result<Vec<Interface>, Error> {
        // By name, since two speakers may each report an interface that is moving between them.
        let mut all = BTreeMap::new();
        for (vrf, interfaces) in self.call_all(Command::Interfaces).await? {
            for mut interface in interfaces {
                interface.vrf = vrf.as_ref().map(|it| it.name.clone());
                all.insert(interface.name.clone(), interface);
            }
        }
        Ok(all.into_values().collect())
    }

    /// Asks another router, from the RIP port.
    pub async fn query(&self, query: Query) -> Result<Vec<QueriedRoute>, Error> {
        let table = self.table(query.vrf.as_deref(), query.interface.as_deref())?;
        let asked = self.call(table, |reply| Command::Query(query.clone(), reply));
        match asked.await? {
            Some(answer) => answer,
            None => query_alone(None, query).await,
        }
    }

    /// Applies what differs from the settings in force.
    pub async fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        self.order(|reply| Order::Reconfigure(Box::new(settings), reply))
            .await
    }

    /// Starts or ends announcing every transit route as unreachable.
    pub async fn drain(&self, draining: bool) -> Result<(), Error> {
        self.order(|reply| Order::Drain(draining, reply)).await
    }

    /// Saves the state now, and fails if a successor would not find it.
    pub async fn save(&self) -> Result<(), Error> {
        let outcomes = self.call_all(Command::Save).await?;
        outcomes.into_iter().try_for_each(|(_, outcome)| outcome)
    }

    /// Withdraws every route from the neighbours, removes the saved state and ends the tasks.
    /// The kernel keeps its routes, so that the caller can forward a moment longer.
    pub async fn stop(&self) -> Result<(), Error> {
        self.order(Order::Stop).await
    }

    /// Saves the state for a successor and ends the tasks, unnoticed by the neighbours.
    pub async fn suspend(&self) -> Result<(), Error> {
        self.order(Order::Suspend).await
    }

    /// Completes when the tasks have ended, for whatever reason.
    pub async fn stopped(&self) {
        self.orders.closed().await;
    }

    /// That of the VRF that a request names, or else that of the interface that it names.
    pub(super) fn table(
        &self,
        vrf: Option<&str>,
        interface: Option<&str>,
    ) -> Result<TableId, Error> {
        let vrf = Vrf::meant(vrf, interface, &self.links.borrow())?;
        Ok(vrf.map_or(TableId::MAIN, |it| it.table))
    }

    /// Asks one VRF's speaker. `None` if RIP does not run there.
    pub(super) async fn call<T>(
        &self,
        table: TableId,
        command: impl FnOnce(Reply<T>) -> Command,
    ) -> Result<Option<T>, Error> {
        let speaker = self.directory.borrow().get(&table).cloned();
        let answer = match speaker {
            Some(speaker) => ask(&speaker, command).await,
            None => Err(Error::Stopped),
        };
        match answer {
            Err(_) if table != TableId::MAIN && !self.directory.borrow().contains_key(&table) => {
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    /// Asks every VRF's speaker, the default VRF's first.
    pub(super) async fn call_all<T>(
        &self,
        command: impl Fn(Reply<T>) -> Command,
    ) -> Result<Vec<(Option<Vrf>, T)>, Error> {
        let vrfs: Vec<_> = (self.directory.borrow().keys())
            .filter_map(|&table| Vrf::with_table(table, &self.links.borrow()))
            .collect();
        let mut answers = Vec::new();
        for vrf in [None].into_iter().chain(vrfs.into_iter().map(Some)) {
            let table = vrf.as_ref().map_or(TableId::MAIN, |it| it.table);
            answers.extend(self.call(table, &command).await?.map(|it| (vrf, it)));
        }
        Ok(answers)
    }

    async fn order(&self, order: impl FnOnce(Reply<()>) -> Order) -> Result<(), Error> {
        ask(&self.orders, order).await
    }
}

async fn ask<M, T>(
    task: &mpsc::Sender<M>,
    message: impl FnOnce(Reply<T>) -> M,
) -> Result<T, Error> {
    let (reply, answer) = oneshot::channel();
    (task.send(message(reply)).await).map_err(|_| Error::Stopped)?;
    answer.await.map_err(|_| Error::Stopped)
}
