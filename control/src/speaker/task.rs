//! The event loop of one VRF's speaker.

use std::ops::ControlFlow;
use std::time::Duration;
use std::{io, iter};

use mirror::TableId;
use rip::{Event, Now, Router};
use tokio::sync::mpsc;
use tokio::task::yield_now;
use tracing::{info, warn};

use super::bfd_client::BfdClient;
use super::dead_ends::DeadEndWatch;
use super::handle::{Command, Reply};
use super::imports::Imports;
use super::narrator::Narrator;
use super::obstacles::Obstacles;
use super::query::{Inquiry, Tap};
use super::saver::Saver;
use super::sequence_file::SequenceFile;
use super::sockets::{Endpoint, Sockets};
use super::{Settings, describe, now, translate, uptime};
use crate::bfd_thread::Shutdown;
use crate::kernel;
use crate::throttle::Throttle;
use crate::vrf::Vrf;

const PACKETS_PER_TURN: usize = 64;
const ROUTE_CHANGES_PER_TURN: usize = 4096;
/// Time for the neighbours to confirm routes that were installed after the last save.
const CONFIRMATION: Duration = Duration::from_secs(5);
/// The longest wait for the kernel's routes, without which the first update would be incomplete
/// and the rest would sit out the pauses between triggered updates.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(2);
/// What has not been withdrawn by then is left to time out.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// A speaker's share of the machine.
pub struct Assignment {
    pub table: TableId,
    pub links: Vec<kernel::Interface>,
    /// The same for all, so that an interface's sequence number does not fall when it changes VRF.
    pub epoch: Now,
}

pub struct Speaker {
    router: Router,
    kernel: kernel::Handle,
    table: TableId,
    /// The VRF's links, as the router and the sockets know them.
    links: Vec<kernel::Interface>,
    imports: Imports,
    sockets: Sockets,
    obstacles: Obstacles,
    bfd_client: BfdClient,
    taps: Vec<Tap>,
    dead_ends: DeadEndWatch,
    saver: Saver,
    sequence: SequenceFile,
    log: Throttle,
    narrator: Narrator,
    /// Nothing is sent before then, or before the router has the kernel's routes.
    silent_until: Option<Duration>,
    /// When the kernel is rid of a predecessor's routes that nobody has confirmed.
    sweep_at: Option<Duration>,
    /// Whom to tell once all is withdrawn, and by when.
    stopping: Option<(Reply<()>, Duration)>,
}

impl Speaker {
    pub fn new(
        settings: Settings,
        kernel: kernel::Handle,
        assignment: Assignment,
    ) -> io::Result<Self> {
        let Assignment {
            table,
            links,
            epoch,
        } = assignment;
        let mut router = Router::new(settings.rip, epoch, fastrand::u64(..));
        let sequence = SequenceFile::new(&settings.run_dir);
        sequence.resume(&mut router, now());
        let mut sockets = Sockets::default();
        sockets.arrange(router.config(), &links, uptime());
        router.set_links(now(), translate::links(&links));
        let mut obstacles = Obstacles::default();
        obstacles.renew(router.config(), &links);

        let saver = Saver::new(&settings.run_dir, table);
        let resumed = saver.resume(&mut router, now());
        sequence.save(&router, now());
        let patience = if resumed {
            let vrf = Vrf::with_table(table, &links).map(|it| it.name);
            info!(
                vrf,
                routes = router.totals().routes,
                "resumed from saved state"
            );
            CONFIRMATION
        } else {
            // Long enough for a periodic update from each neighbour, however it is jittered.
            *router.config().each_timer(|it| it.update_interval).end() * 3 / 2
        };
        let mut bfd_client = BfdClient::start(&settings.run_dir, table, &mut router)?;
        bfd_client.follow(&router, &links);
        Ok(Self {
            imports: Imports::new(kernel.redistributed()),
            taps: Vec::new(),
            dead_ends: DeadEndWatch::default(),
            log: Throttle::default(),
            narrator: Narrator::default(),
            silent_until: Some(uptime() + STARTUP_TIMEOUT),
            sweep_at: Some(uptime() + patience),
            stopping: None,
            router,
            kernel,
            table,
            links,
            sockets,
            obstacles,
            bfd_client,
            saver,
            sequence,
        })
    }

    pub fn is_drained(&self) -> bool {
        self.router.totals().drained
    }

    pub fn set_drained(&mut self, drained: bool) {
        self.router.set_drained(now(), drained);
    }

    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        // No sequence number may be sent before a successor could learn of it.
        let _logged = self.saver.save(&self.router, now()).await;
        while self.turn(&mut commands).await.is_continue() {
            yield_now().await;
        }
    }

    async fn turn(&mut self, commands: &mut mpsc::Receiver<Command>) -> ControlFlow<()> {
        let now = now();
        self.handle_timeouts(now);
        let more_to_send = self.silent_until.is_none() && self.transmit(now);
        let more_to_install = self.install();
        self.report_events(now);
        self.saver.save_if_due(&self.router, now).await;

        let done = |(_, limit): &mut (_, _)| self.router.is_shut_down() || now.uptime >= *limit;
        if let Some((reply, _)) = self.stopping.take_if(done) {
            self.bfd_client
                .shut_down(Shutdown::ForGood, &mut self.router)
                .await;
            self.saver.remove().await;
            let _ = reply.send(());
            return ControlFlow::Break(());
        }

        let busy = more_to_send || more_to_install;
        let deadline = if busy { now.uptime } else { self.deadline() };
        tokio::select! {
            command = commands.recv() => match command {
                Some(command) => return self.obey(command).await,
                None => return ControlFlow::Break(()),
            },
            news = self.bfd_client.news() => match news {
                Some(news) => self.bfd_client.act_on(news, &mut self.router),
                None => return ControlFlow::Break(()),
            },
            Some(()) = self.imports.pending() => self.imports.feed(&mut self.router, super::now()),
            () = self.sockets.readable() => self.receive(),
            () = sleep_until(deadline) => {}
        }
        ControlFlow::Continue(())
    }

    fn deadline(&self) -> Duration {
        let stop_at = self.stopping.as_ref().map(|&(_, limit)| limit);
        let router = self.silent_until.or(self.router.poll_timeout());
        [router, self.sockets.deadline(), self.sweep_at, stop_at]
            .into_iter()
            .flatten()
            .chain(self.router.change_deadline())
            .chain([self.dead_ends.deadline])
            .chain(self.bfd_client.deadline)
            .fold(self.saver.deadline(&self.router), Duration::min)
    }

    fn handle_timeouts(&mut self, now: Now) {
        self.dead_ends
            .poll(&mut self.router, self.table, &self.links, now);
        self.router.handle_timeout(now);
        self.bfd_client.poll(&self.router, &self.links);
        self.silent_until
            .take_if(|until| now.uptime >= *until || self.imports.has_whole_table());
        for endpoint in self.sockets.handle_timeout(now.uptime) {
            self.greet(endpoint, now);
        }
    }

    /// Makes up for the request and the update that were lost for want of a socket.
    fn greet(&mut self, endpoint: Endpoint, now: Now) {
        let interface = endpoint.link;
        let link = self.links.iter().filter(|it| it.link.index == interface);
        let addresses = link
            .flat_map(|it| &it.addresses)
            .map(|it| it.peer.unwrap_or(it.local));
        for address in addresses.filter(|it| it.is_ipv6() == endpoint.ipv6) {
            self.router
                .neighbor_up(now, rip::NextHop { interface, address });
        }
    }

    fn follow_links(&mut self, links: Vec<kernel::Interface>) {
        self.dead_ends.doubt();
        self.links = links;
        self.sockets
            .arrange(self.router.config(), &self.links, uptime());
        self.router.set_links(now(), translate::links(&self.links));
        self.obstacles.renew(self.router.config(), &self.links);
        self.bfd_client.follow(&self.router, &self.links);
    }

    fn receive(&mut self) {
        let now = now();
        self.taps.retain(Tap::is_in_use);
        self.sockets.receive(|datagram| {
            if self.taps.iter().filter(|tap| tap.takes(&datagram)).count() == 0 {
                self.router.handle_datagram(now, datagram);
            }
        });
    }

    /// Whether more may be waiting.
    fn transmit(&mut self, now: Now) -> bool {
        for _ in 0..PACKETS_PER_TURN {
            let Some(packet) = self.router.poll_transmit(now) else {
                return false;
            };
            if let Err(error) = self.sockets.send(&packet, now.uptime)
                && let Some(line) = self.log.admit("send", now.uptime)
            {
                let (interface, suppressed) = (self.name(packet.interface), line.suppressed);
                warn!(
                    interface,
                    suppressed, "cannot send to {}: {error}", packet.destination
                );
            }
        }
        true
    }

    /// Whether more may be waiting.
    fn install(&mut self) -> bool {
        let changes = iter::from_fn(|| self.router.poll_route_change());
        let changes = Vec::from_iter(
            changes
                .take(ROUTE_CHANGES_PER_TURN)
                .map(translate::route_change),
        );
        let more = changes.len() == ROUTE_CHANGES_PER_TURN;
        if !changes.is_empty() {
            self.kernel.install(changes);
        }
        if self
            .sweep_at
            .take_if(|at| !more && uptime() >= *at)
            .is_some()
        {
            self.kernel.sweep();
        }
        more
    }

    fn report_events(&mut self, now: Now) {
        let vrf = || Vrf::with_table(self.table, &self.links).map(|it| it.name);
        self.narrator.tell(&mut self.router, now, vrf);
        let mut neighbors_changed = false;
        while let Some(event) = self.router.poll_event() {
            match event {
                Event::NeighborAdded(_) | Event::NeighborRemoved(_) => neighbors_changed = true,
                Event::Ignored {
                    from,
                    reason,
                    suppressed,
                } => {
                    let (interface, suppressed) = (self.name(from.interface), Some(suppressed));
                    let suppressed = suppressed.filter(|&count| count > 0);
                    warn!(
                        interface,
                        suppressed, "ignored from {}: {reason}", from.address
                    );
                }
                Event::RoutesByUnicast { interface } => {
                    let interface = self.name(interface);
                    info!(
                        interface,
                        "routes whose gateway is on this link go by unicast; \
                         list any router that never sends RIP in `neighbors`"
                    );
                }
                Event::NoSendKey { interface } => {
                    let interface = self.name(interface);
                    warn!(
                        interface,
                        "RIP is silent, because no key may send at this time"
                    );
                }
            }
        }
        if neighbors_changed {
            self.bfd_client.follow(&self.router, &self.links);
        }
    }

    fn name(&self, index: u32) -> Option<&str> {
        let found = self.links.iter().find(|it| it.link.index == index);
        found.map(|it| it.link.name.as_str())
    }

    async fn obey(&mut self, command: Command) -> ControlFlow<()> {
        let (router, now) = (&mut self.router, now());
        match command {
            Command::Status(reply) => answer(reply, describe::status(router)),
            Command::Routes(filter, after, reply) => {
                answer(reply, describe::routes(router, now, &filter, after));
            }
            Command::Neighbors(reply) => {
                let bfd = self.bfd_client.report().await;
                answer(reply, describe::neighbors(router, now, &bfd));
            }
            Command::Interfaces(reply) => {
                let (links, bfd) = (&self.links, self.bfd_client.report().await);
                answer(
                    reply,
                    describe::interfaces(router, links, &self.sockets, &self.obstacles, &bfd),
                );
            }
            Command::Query(query, reply) => {
                match Inquiry::new(query, self.table, router, &self.links, &self.sockets) {
                    Ok((inquiry, tap)) => {
                        self.taps.extend(tap);
                        tokio::spawn(async { answer(reply, inquiry.run().await) });
                    }
                    Err(error) => answer(reply, Err(error)),
                }
            }
            Command::Reconfigure(settings) => {
                router.reconfigure(now, settings.rip);
                self.sequence.save(router, now);
                self.dead_ends.doubt();
                self.sockets
                    .arrange(router.config(), &self.links, now.uptime);
                self.obstacles.renew(router.config(), &self.links);
                self.bfd_client.follow(router, &self.links);
            }
            Command::Links(links) => self.follow_links(links),
            Command::Visit(visitor) => visitor(router, now),
            Command::Trace(scope, reply) => answer(reply, self.narrator.trace(scope, router)),
            Command::Sync(reply) => answer(reply, ()),
            Command::Retire => {
                self.saver.remove().await;
                return ControlFlow::Break(());
            }
            Command::Drain(drained, reply) => {
                router.set_drained(now, drained);
                answer(reply, ());
            }
            Command::Save(reply) => answer(reply, self.saver.save(router, now).await),
            Command::Stop(reply) => {
                router.shut_down(now);
                self.stopping = Some((reply, now.uptime + SHUTDOWN_TIMEOUT));
            }
            Command::Suspend(reply) => {
                self.bfd_client
                    .shut_down(Shutdown::UntilRestarted, router)
                    .await;
                let _logged = self.saver.save(router, super::now()).await;
                answer(reply, ());
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }
}

/// Whoever asked may have left since.
fn answer<T>(reply: Reply<T>, value: T) {
    let _ = reply.send(value);
}

/// Unlike tokio's timer, which rounds up to a millisecond, this returns at once when it is late.
async fn sleep_until(deadline: Duration) {
    if let Some(wait) = deadline.checked_sub(uptime()) {
        tokio::time::sleep(wait).await;
    }
}
