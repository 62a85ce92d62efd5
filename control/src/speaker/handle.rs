//! How the rest of the control process talks to the speaker task.

use ipnet::IpNet;
use tokio::sync::{mpsc, oneshot};

use super::report::{Interface, Neighbor, QueriedRoute, Query, RouteFilter, RoutePage, Status};
use super::{Error, Settings};

pub(super) type Reply<T> = oneshot::Sender<T>;

pub(super) enum Command {
    Status(Reply<Status>),
    Routes(RouteFilter, Option<IpNet>, Reply<RoutePage>),
    Neighbors(Reply<Vec<Neighbor>>),
    Interfaces(Reply<Vec<Interface>>),
    Query(Query, Reply<Result<Vec<QueriedRoute>, Error>>),
    Reconfigure(Box<Settings>, Reply<()>),
    Drain(bool, Reply<()>),
    Save(Reply<Result<(), Error>>),
    Stop(Reply<()>),
    Suspend(Reply<()>),
}

/// A way to reach the speaker task. Every call fails with [`Error::Stopped`] once it has ended.
#[derive(Clone)]
pub struct Handle {
    commands: mpsc::Sender<Command>,
}

impl Handle {
    pub(super) fn new() -> (Self, mpsc::Receiver<Command>) {
        let (commands, receiver) = mpsc::channel(64);
        (Self { commands }, receiver)
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Command::Status).await
    }

    /// One page of routes: the first, or the one that an earlier page named as `next`.
    pub async fn routes(
        &self,
        filter: RouteFilter,
        page: Option<IpNet>,
    ) -> Result<RoutePage, Error> {
        self.call(|reply| Command::Routes(filter, page, reply))
            .await
    }

    pub async fn neighbors(&self) -> Result<Vec<Neighbor>, Error> {
        self.call(Command::Neighbors).await
    }

    pub async fn interfaces(&self) -> Result<Vec<Interface>, Error> {
        self.call(Command::Interfaces).await
    }

    /// Asks another router, from the RIP port.
    pub async fn query(&self, query: Query) -> Result<Vec<QueriedRoute>, Error> {
        self.call(|reply| Command::Query(query, reply)).await?
    }

    /// Applies what differs from the settings in force.
    pub async fn reconfigure(&self, settings: Settings) -> Result<(), Error> {
        self.call(|reply| Command::Reconfigure(Box::new(settings), reply))
            .await
    }

    /// Starts or ends announcing every transit route as unreachable.
    pub async fn drain(&self, draining: bool) -> Result<(), Error> {
        self.call(|reply| Command::Drain(draining, reply)).await
    }

    /// Saves the state now, and fails if a successor would not find it.
    pub async fn save(&self) -> Result<(), Error> {
        self.call(Command::Save).await?
    }

    /// Withdraws every route from the neighbours, removes the saved state and ends the task.
    /// The kernel keeps its routes, so that the caller can forward a moment longer.
    pub async fn stop(&self) -> Result<(), Error> {
        self.call(Command::Stop).await
    }

    /// Saves the state for a successor and ends the task, unnoticed by the neighbours.
    pub async fn suspend(&self) -> Result<(), Error> {
        self.call(Command::Suspend).await
    }

    /// Completes when the task has ended, for whatever reason.
    pub async fn stopped(&self) {
        self.commands.closed().await;
    }

    async fn call<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.commands
            .send(command(reply))
            .await
            .map_err(|_| Error::Stopped)?;
        answer.await.map_err(|_| Error::Stopped)
    }
}
