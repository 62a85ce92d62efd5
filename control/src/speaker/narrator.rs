//! Tells what one speaker's router does: its changes to the log, and its packets to each trace.

use std::time::SystemTime;

use rip::{Change, Direction, Now, Router, Scope, TracedPacket, Way};
use tokio::sync::mpsc::{self, error::TrySendError};
use tracing::{Level, enabled, info};

use super::Error;
use super::report::Traced;

const MOST_TRACES: usize = 8;
/// Packets that wait for a slow reader. A table of 10,000 routes takes 400.
const BACKLOG: usize = 1024;

#[derive(Default)]
pub struct Narrator {
    traces: Vec<Trace>,
}

struct Trace {
    scope: Scope,
    packets: mpsc::Sender<Traced>,
    /// Since the last one that found room.
    missed: u64,
}

impl Narrator {
    /// The trace ends when the receiver is dropped.
    pub fn trace(
        &mut self,
        scope: Scope,
        router: &mut Router,
    ) -> Result<mpsc::Receiver<Traced>, Error> {
        self.traces.retain(|trace| !trace.packets.is_closed());
        if self.traces.len() >= MOST_TRACES {
            return Err(Error::TooManyTraces(MOST_TRACES));
        }
        let (packets, receiver) = mpsc::channel(BACKLOG);
        self.traces.push(Trace {
            scope,
            packets,
            missed: 0,
        });
        router.set_tracing(true);
        Ok(receiver)
    }

    /// `vrf` gives the name of the router's VRF, unless that is the default one.
    pub fn tell(&mut self, router: &mut Router, now: Now, vrf: impl Fn() -> Option<String>) {
        router.list_changes_in_detail(enabled!(Level::DEBUG));
        while let Some(change) = router.poll_change(now) {
            log(change, vrf());
        }
        while let Some(packet) = router.poll_traced() {
            self.traces.retain_mut(|trace| trace.offer(&packet));
        }
        router.set_tracing(!self.traces.is_empty());
    }
}

impl Trace {
    /// Never waits. Returns whether the reader is still there.
    fn offer(&mut self, packet: &TracedPacket) -> bool {
        let Some(packet) = narrowed(packet, &self.scope) else {
            return !self.packets.is_closed();
        };
        match self.packets.try_reserve() {
            Ok(room) => room.send(Traced {
                time: SystemTime::now(),
                missed: std::mem::take(&mut self.missed),
                packet,
            }),
            Err(TrySendError::Full(())) => self.missed += 1,
            Err(TrySendError::Closed(())) => return false,
        }
        true
    }
}

/// As much of the packet as is in the scope.
fn narrowed(packet: &TracedPacket, scope: &Scope) -> Option<TracedPacket> {
    let concerns_neighbor = match packet.direction {
        Direction::In => scope.has_neighbor(packet.source),
        Direction::Out => scope.has_neighbor(packet.destination),
    };
    if !concerns_neighbor || !scope.has_interface(&packet.interface) {
        return None;
    }
    let mut packet = packet.clone();
    if let Some(outer) = scope.prefix {
        let entries = &mut packet.contents.entries;
        entries.retain(|entry| entry.prefix.is_some_and(|it| outer.contains(&it)));
        entries.first()?;
    }
    Some(packet)
}

fn log(change: Change, vrf: Option<String>) {
    const HINT: &str = "`ripwire log-level debug` logs more";
    match change {
        Change::Route {
            prefix,
            old,
            new,
            cause,
        } => {
            let news = match (&old, &new) {
                (None, _) => "is new",
                (_, None) => "is lost",
                _ => "has changed",
            };
            let (old, new) = (old.as_ref(), new.as_ref());
            let tag = |way: &Way| Some(way.tag).filter(|&tag| tag != 0);
            info!(
                vrf,
                cause = cause.name(),
                metric = new.map(|it| it.metric.get()),
                via = new.and_then(via),
                tag = new.and_then(tag),
                old_metric = old.map(|it| it.metric.get()),
                old_via = old.and_then(via),
                old_tag = old.and_then(tag),
                "route {prefix} {news}: {cause}"
            );
        }
        Change::Neighbor {
            address,
            interface,
            news,
        } => info!(
            vrf,
            interface,
            cause = news.name(),
            "neighbour {address} {news}"
        ),
        Change::RoutesLeftOut(suppressed) => {
            let hint = Some(HINT).filter(|_| !enabled!(Level::DEBUG));
            info!(
                vrf,
                suppressed,
                "{suppressed} more changes of routes were left out of the log; {}",
                hint.unwrap_or("`ripwire trace rip` shows the packets")
            );
        }
        Change::NeighborsLeftOut(suppressed) => info!(
            vrf,
            suppressed, "{suppressed} more changes of neighbours were left out of the log"
        ),
    }
}

/// Such as `10.0.1.2%eth0,10.0.2.2%eth1`.
fn via(way: &Way) -> Option<String> {
    let hops = way.via.iter().map(|hop| match hop {
        (address, Some(interface)) if address.is_unspecified() => interface.clone(),
        (address, Some(interface)) => format!("{address}%{interface}"),
        (address, None) => address.to_string(),
    });
    Some(Vec::from_iter(hops).join(",")).filter(|hops| !hops.is_empty())
}
