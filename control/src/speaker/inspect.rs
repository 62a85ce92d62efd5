//! The requests that look into one VRF's router, or have it forget something.

use ipnet::IpNet;
use rip::{Announced, FilterKind, Now, Page, Router, Scope};
use tokio::sync::mpsc;

use super::handle::Command;
use super::report::{FilteredPage, Selection, Traced};
use super::{Error, Handle};

impl Handle {
    pub async fn announced(
        &self,
        selection: &Selection,
        after: Option<IpNet>,
    ) -> Result<Page<Announced>, Error> {
        self.visit(selection, move |router, now, scope| {
            router.announced(now, scope, after)
        })
        .await
    }

    pub async fn filtered(
        &self,
        selection: &Selection,
        kind: Option<FilterKind>,
        after: Option<IpNet>,
    ) -> Result<FilteredPage, Error> {
        self.visit(selection, move |router, now, scope| FilteredPage {
            page: router.filtered(now, scope, kind, after),
            incomplete: match kind {
                None | Some(FilterKind::Import) => router.filtered_in_part(now, scope),
                _ => Vec::new(),
            },
        })
        .await
    }

    /// Returns how many prefixes lost an offer. RIP goes on between the slices of a large table.
    pub async fn clear_routes(&self, selection: &Selection) -> Result<usize, Error> {
        let (mut routes, mut after) = (0, None);
        loop {
            let slice = self.visit(selection, move |router, now, scope| {
                router.clear_routes(now, scope, after)
            });
            let slice = slice.await?;
            (routes, after) = (routes + slice.routes, slice.next);
            if after.is_none() {
                return Ok(routes);
            }
        }
    }

    /// Returns how many there were.
    pub async fn clear_neighbors(&self, selection: &Selection) -> Result<usize, Error> {
        self.visit(selection, |router, now, scope| {
            router.clear_neighbors(now, scope)
        })
        .await
    }

    /// In every VRF.
    pub async fn clear_neighbor_counters(&self, interface: Option<&str>) -> Result<(), Error> {
        let scope = Scope {
            interface: interface.map(str::to_owned),
            ..Scope::default()
        };
        let clear = self.call_all(|reply| {
            let scope = scope.clone();
            Command::Visit(Box::new(move |router, _| {
                router.clear_neighbor_counters(&scope);
                let _ = reply.send(());
            }))
        });
        clear.await.map(drop)
    }

    /// The packets from now on, until the receiver is dropped or the speaker ends.
    pub async fn trace(&self, selection: &Selection) -> Result<mpsc::Receiver<Traced>, Error> {
        let scope = selection.scope.clone();
        self.call_selected(selection, |reply| Command::Trace(scope, reply))
            .await?
    }

    async fn visit<T: Send + 'static>(
        &self,
        selection: &Selection,
        visitor: impl FnOnce(&mut Router, Now, &Scope) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let scope = selection.scope.clone();
        self.call_selected(selection, |reply| {
            Command::Visit(Box::new(move |router, now| {
                let _ = reply.send(visitor(router, now, &scope));
            }))
        })
        .await
    }

    async fn call_selected<T>(
        &self,
        Selection { vrf, scope }: &Selection,
        command: impl FnOnce(super::handle::Reply<T>) -> Command,
    ) -> Result<T, Error> {
        let table = self.table(vrf.as_deref(), scope.interface.as_deref())?;
        self.call(table, command).await?.ok_or(Error::NotInVrf)
    }
}
