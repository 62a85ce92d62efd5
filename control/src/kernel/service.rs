//! The kernel thread's loop.

use std::io;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use tokio::sync::mpsc::{UnboundedReceiver, error::TryRecvError};
use tokio::sync::watch;

use super::handle::Command;
use super::installer::Installer;
use super::report::Status;
use super::tables::Tables;
use super::{Settings, listing};
use fastpath::FastPath;
use linux::Waker;
use mirror::Interface;
use mirror::Mirror;

/// How often the neighbours' marks of use are swept and the pins are checked.
const SWEEP: Duration = Duration::from_millis(250);
/// The same while there are no maps, so that a router starts without delay.
const SEARCH: Duration = Duration::from_millis(25);
const RENEWAL: Duration = Duration::from_secs(1);
/// How often routes that the kernel refused are offered again.
const RETRY: Duration = Duration::from_secs(5);

pub struct Service {
    waker: Waker,
    commands: UnboundedReceiver<Command>,
    interfaces: watch::Sender<Vec<Interface>>,
    mirror: Mirror,
    tables: Tables,
    fast_path: FastPath,
    next_sweep: Instant,
    next_comparison: Instant,
    next_renewal: Instant,
    next_retry: Instant,
}

impl Service {
    pub fn new(
        settings: Settings,
        waker: Waker,
        commands: UnboundedReceiver<Command>,
        interfaces: watch::Sender<Vec<Interface>>,
    ) -> io::Result<Self> {
        let (mut mirror, now) = (Mirror::open()?, Instant::now());
        mirror.also_keep(settings.table);
        let service = Self {
            tables: Tables::new(settings.clone())?,
            fast_path: FastPath::new(settings.fast_path, mirror.state(), waker.clone())?,
            waker,
            commands,
            interfaces,
            mirror,
            next_sweep: now,
            next_comparison: now,
            next_renewal: now,
            next_retry: now,
        };
        service.share_interfaces();
        Ok(service)
    }

    /// Runs until every handle has gone, leaving the kernel and the maps as they are.
    pub fn run(mut self) {
        if let Err(error) = self.serve() {
            tracing::error!("cannot follow the kernel: {error}");
            self.fast_path.abandon();
        }
    }

    fn serve(&mut self) -> io::Result<()> {
        loop {
            let busy = self.work()?;
            self.sleep(busy)?;
            loop {
                match self.commands.try_recv() {
                    Ok(command) => self.obey(command)?,
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return Ok(()),
                }
            }
        }
    }

    /// Returns whether there is more to do at once.
    fn work(&mut self) -> io::Result<bool> {
        let (caught_up, now) = (self.mirror.step()?, Instant::now());
        if caught_up && now >= self.next_sweep {
            self.fast_path.tend_neighbors(self.mirror.state())?;
        }
        if caught_up && now >= self.next_comparison {
            self.mirror.compare()?;
            self.next_comparison = now + SWEEP;
        }
        let changes = self.mirror.take_changes();
        let state = self.mirror.state();
        if now >= self.next_sweep {
            self.fast_path.attach();
            self.next_sweep = now
                + if self.fast_path.has_maps() {
                    SWEEP
                } else {
                    SEARCH
                };
        }
        if now >= self.next_renewal {
            self.fast_path.renew()?;
            self.next_renewal = now + RENEWAL;
        }
        if now >= self.next_retry {
            self.tables.retry();
            self.next_retry = now + RETRY;
        }
        if changes.interfaces {
            self.share_interfaces();
        }
        self.tables.follow(state, &changes)?;
        let listing = self.fast_path.update(state, &changes);
        Ok(listing || self.mirror.is_busy() || self.tables.is_busy())
    }

    fn sleep(&self, busy: bool) -> io::Result<()> {
        let wait = if busy {
            Duration::ZERO
        } else {
            self.next_sweep.saturating_duration_since(Instant::now())
        };
        let mut fds = [
            PollFd::new(&self.mirror, PollFlags::IN),
            PollFd::new(&self.waker, PollFlags::IN),
        ];
        match poll(&mut fds, Timespec::try_from(wait).ok().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if !fds[1].revents().is_empty() {
            self.waker.reset();
        }
        Ok(())
    }

    /// A reply may find that nobody waits for it any more, which does no harm.
    fn obey(&mut self, command: Command) -> io::Result<()> {
        let state = self.mirror.state();
        match command {
            Command::Redistribute(table, listener) => {
                (self.tables.get(table, state)?.redistributor).listen(listener);
            }
            Command::Install(table, changes) => {
                let table = self.tables.get(table, state)?;
                (table.redistributor).reconsider(changes.iter().map(|it| it.0));
                table.installer.set(changes);
            }
            Command::Sweep(table) => self.tables.get(table, state)?.installer.sweep(state),
            Command::Release(table) => self.tables.release(table)?,
            Command::RemoveAll(reply) => {
                self.tables.remove_all()?;
                _ = reply.send(());
            }
            Command::Status(reply) => {
                let status = self.fast_path.status();
                _ = reply.send(Status {
                    settled: status.settled && !self.tables.is_busy() && self.mirror.is_settled(),
                    installed_routes: self.tables.installers().map(Installer::wanted).sum(),
                    refused_routes: self.tables.installers().map(Installer::refused).sum(),
                    netlink_overflows: self.mirror.overflows(),
                    corrections: status.corrections + self.mirror.corrections(),
                    ..status
                });
            }
            Command::Routes(table, filter, after, reply) => {
                let table = self.tables.in_kernel(table);
                _ = reply.send(listing::page(state, table, &filter, after))
            }
            Command::Lookup(query, reply) => _ = reply.send(self.fast_path.lookup(state, &query)),
            Command::Flows(filter, reply) => _ = reply.send(self.fast_path.list_flows(filter)),
            Command::RuleFor(packet, reply) => {
                _ = reply.send(self.fast_path.rule_for(state, &packet))
            }
            Command::Reconfigure(settings, reply) => {
                self.tables.reconfigure(settings.clone(), state)?;
                self.mirror.also_keep(settings.table);
                self.fast_path.reconfigure(settings.fast_path);
                self.work()?;
                _ = reply.send(());
            }
        }
        Ok(())
    }

    fn share_interfaces(&self) {
        let current = self.mirror.state().interfaces.values();
        if !self.interfaces.borrow().iter().eq(current.clone()) {
            self.interfaces.send_replace(current.cloned().collect());
        }
    }
}
