//! What the fast path tells of a frame, and how that travels to the command.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use forward::layout::Owner;
use forward::trace::{Record, Sighting};
use forward::{Choice, Reason, WideAddress};
use linux::rpc::Connection;
use serde::{Deserialize, Serialize};

use crate::Engine;

/// An entry of `rw_trace`, or the same from a worker.
pub(crate) struct Entry {
    pub record: Record,
    pub before: Vec<u8>,
    pub after: Vec<u8>,
}

impl Entry {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (record, frames) = bytes.split_at_checked(size_of::<Record>())?;
        let record: Record = bytemuck::pod_read_unaligned(record);
        let (before, after) = frames.split_at_checked(record.before.kept as usize)?;
        let mut entry = Self {
            record,
            before: before.to_vec(),
            after: after.to_vec(),
        };
        entry.remove_choice();
        Some(entry)
    }

    /// The program writes its choice of a path behind a frame before it finds that the worker is stuck, and forwards
    /// the frame itself. Those bytes were never on the wire.
    fn remove_choice(&mut self) {
        let Record {
            verdict, before, ..
        } = &mut self.record;
        let choice = Choice::of(Owner {
            ifindex: verdict.egress_ifindex,
            address: verdict.next_hop,
        });
        if verdict.reason == Reason::Forwarded as u8
            && before.kept == before.length
            && let Some(frame) = self.before.strip_suffix(bytemuck::bytes_of(&choice))
        {
            (before.length, before.kept) = (frame.len() as u32, frame.len() as u32);
            self.before.truncate(frame.len());
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.before.len() + self.after.len()
    }

    /// `boot` is the time of day at which the monotonic clock stood at zero.
    pub fn into_event(self, boot: SystemTime) -> TraceEvent {
        let Record { verdict, .. } = self.record;
        let seen = |sighting: Sighting, bytes: Vec<u8>| Seen {
            time: boot + Duration::from_nanos(sighting.time_ns),
            length: sighting.length,
            kept: bytes.len() as u16,
            bytes,
        };
        let reason = Reason::from_stored(verdict.reason);
        let forwarded = reason == Reason::Forwarded;
        TraceEvent {
            engine: match verdict.by_worker {
                0 => Engine::Xdp,
                _ => Engine::Afxdp,
            },
            ingress_ifindex: verdict.ingress_ifindex,
            queue: self.record.queue as u32,
            reason: reason.name().to_owned(),
            egress_ifindex: forwarded.then_some(verdict.egress_ifindex),
            egress_port: forwarded.then_some(verdict.egress_port),
            next_hop: forwarded.then(|| WideAddress::into(verdict.next_hop)),
            next_hop_mac: forwarded.then_some(verdict.next_hop_mac),
            before: seen(self.record.before, self.before),
            after: (forwarded && !self.after.is_empty())
                .then(|| seen(self.record.after, self.after)),
        }
    }
}

/// A frame at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seen {
    pub time: SystemTime,
    /// Of the whole frame.
    pub length: u32,
    kept: u16,
    /// Up to the snap length.
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

/// What the fast path decided for one frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TraceEvent {
    /// `Xdp` or `Afxdp`.
    pub engine: Engine,
    pub ingress_ifindex: u32,
    pub queue: u32,
    /// The name of a [`Reason`].
    pub reason: String,
    /// These four only when the frame was forwarded.
    pub egress_ifindex: Option<u32>,
    /// The index of the port below the egress interface.
    pub egress_port: Option<u32>,
    pub next_hop: Option<IpAddr>,
    pub next_hop_mac: Option<[u8; 6]>,
    /// The frame as it arrived.
    pub before: Seen,
    /// The frame as it left, if the filter asks for that.
    pub after: Option<Seen>,
}

/// Each is a line of JSON. An event's frames follow it as they are, since JSON would make them four times as long.
#[derive(Debug, Serialize, Deserialize)]
pub enum TraceMessage {
    Event(Box<TraceEvent>),
    /// More frames from this port have matched than could be told of.
    Lost {
        ifindex: u32,
        frames: u64,
    },
    /// All has been told, after the command asked to stop.
    End,
}

impl TraceMessage {
    pub(crate) fn send(&self, connection: &mut Connection) -> io::Result<()> {
        let Self::Event(event) = self else {
            return connection.send(self);
        };
        let after = event.after.as_ref().map_or(&[][..], |it| &it.bytes);
        connection.send_with(self, &[&event.before.bytes, after])
    }

    pub(crate) fn receive(connection: &mut Connection) -> io::Result<Self> {
        let mut message = connection.receive()?;
        if let Self::Event(event) = &mut message {
            let TraceEvent { before, after, .. } = &mut **event;
            for seen in std::iter::once(before).chain(after) {
                seen.bytes = connection.receive_bytes(seen.kept.into())?;
            }
        }
        Ok(message)
    }
}
