//! `ripwire trace`: gathers what the program and the workers tell of single frames.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use aya::maps::{MapData, RingBuf};
use bytemuck::Zeroable;
use crossbeam_channel::{Receiver, Sender};
use forward::layout::State;
use forward::trace::{Filter, Range, Record, SNAP_LENGTH, Verdict};
use forward::{Departure, Frame, Ip, Ipv4, Ipv6, Reason, WideAddress};
use ipnet::IpNet;
use linux::rpc::Connection;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use crate::api::Reply;
use crate::maps::monotonic_ns;
use crate::{Engine, Maps};

/// Records that may wait for the reader. Past that they are lost, never the frames.
const BACKLOG: usize = 2048;
/// Workers wake nobody, which would cost them a system call.
const POLL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};

/// Which frames to tell of. A frame must meet every part that is given.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TraceFilter {
    /// Of the ingress port.
    pub ifindex: Option<u32>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    /// Source or destination.
    pub either: Option<IpNet>,
    /// Names of [`Reason`]s, or none for all.
    pub reasons: Vec<String>,
}

impl TraceFilter {
    fn compile(&self) -> Result<Filter, String> {
        let bit = |name: &String| {
            Reason::from_name(name)
                .map(|reason| 1 << reason as u8)
                .ok_or_else(|| format!("there is no reason {name:?}"))
        };
        let reasons = self
            .reasons
            .iter()
            .try_fold(0, |bits: u64, name| bit(name).map(|bit: u64| bits | bit))?;
        let prefixes = [self.source, self.destination, self.either];
        let mut ethertypes = prefixes.iter().flatten().map(|prefix| {
            if prefix.addr().is_ipv4() {
                Ipv4::ETHERTYPE
            } else {
                Ipv6::ETHERTYPE
            }
        });
        let ethertype = ethertypes.next().unwrap_or(0);
        if ethertypes.any(|other| other != ethertype) {
            return Err("the filter mixes IPv4 and IPv6, so no packet can match it".to_owned());
        }
        let range = |prefix: IpNet| Range {
            address: prefix.network().into(),
            mask: prefix.netmask().into(),
        };
        let [source, destination, either] =
            prefixes.map(|prefix| prefix.map_or(Range::zeroed(), range));
        let reasons = if reasons == 0 { u64::MAX } else { reasons };
        Ok(Filter {
            reasons,
            ifindex: self.ifindex.unwrap_or(0),
            ethertype: ethertype.into(),
            source,
            destination,
            either,
        })
    }
}

/// What the fast path decided for one frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TraceEvent {
    pub time: SystemTime,
    /// `Xdp` or `Afxdp`.
    pub engine: Engine,
    pub ingress_ifindex: u32,
    pub queue: u32,
    /// The name of a [`Reason`].
    pub reason: String,
    /// These three only when the frame was forwarded.
    pub egress_ifindex: Option<u32>,
    pub next_hop: Option<IpAddr>,
    pub next_hop_mac: Option<[u8; 6]>,
    /// Of the whole frame.
    pub length: u32,
    /// The frame as it arrived, cut to 256 bytes.
    pub frame: Vec<u8>,
}

impl From<Record> for TraceEvent {
    fn from(Record { verdict, head }: Record) -> Self {
        let forwarded = verdict.egress_ifindex != 0;
        Self {
            time: SystemTime::now()
                - Duration::from_nanos(monotonic_ns().saturating_sub(verdict.time_ns)),
            engine: if verdict.by_worker == 0 {
                Engine::Xdp
            } else {
                Engine::Afxdp
            },
            ingress_ifindex: verdict.ingress_ifindex,
            queue: verdict.queue,
            reason: Reason::from_stored(verdict.reason).name().to_owned(),
            egress_ifindex: forwarded.then_some(verdict.egress_ifindex),
            next_hop: forwarded.then(|| WideAddress::into(verdict.next_hop)),
            next_hop_mac: forwarded.then_some(verdict.next_hop_mac),
            length: verdict.length,
            frame: head[..SNAP_LENGTH.min(verdict.length as usize)].to_vec(),
        }
    }
}

pub struct Tracer {
    maps: Arc<Maps>,
    from_workers: (Sender<Record>, Receiver<Record>),
    /// Whoever holds the lock is the one trace that runs.
    from_program: Mutex<RingBuf<MapData>>,
}

impl Tracer {
    pub fn new(maps: Arc<Maps>, ring: RingBuf<MapData>) -> Self {
        // A predecessor may have died while tracing.
        maps.state().set(State::TRACING, 0);
        Self {
            maps,
            from_workers: crossbeam_channel::bounded(BACKLOG),
            from_program: Mutex::new(ring),
        }
    }

    /// For a worker, once for each batch.
    #[inline]
    pub fn session(&self, ifindex: u32, queue: u32) -> Option<Session<'_>> {
        let is_on = self.maps.state().get(State::TRACING) != 0;
        is_on.then(|| Session {
            filter: self.maps.trace_filter().load(),
            records: &self.from_workers.0,
            ifindex,
            queue,
        })
    }

    /// Sends events until the client hangs up.
    pub fn serve(&self, filter: &TraceFilter, client: &mut Connection) -> io::Result<()> {
        let (filter, mut ring) = match (filter.compile(), self.claim_ring()) {
            (Ok(filter), Some(ring)) => (filter, ring),
            (Err(cause), _) => return client.send(&Reply::Refused(cause)),
            (_, None) => {
                return client.send(&Reply::Refused("another trace is running".to_owned()));
            }
        };
        let _left_by_the_last_trace = self.collect(&mut ring);
        self.maps.trace_filter().store(filter);
        self.maps.state().set(State::TRACING, 1);
        let ended = client
            .send(&Reply::Done)
            .and_then(|()| self.stream(&mut ring, client));
        self.maps.state().set(State::TRACING, 0);
        ended
    }

    /// The last trace may have only just hung up.
    fn claim_ring(&self) -> Option<MutexGuard<'_, RingBuf<MapData>>> {
        (0..100).find_map(|_| {
            let claimed = self.from_program.try_lock();
            claimed
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(5)))
                .ok()
        })
    }

    fn stream(&self, ring: &mut RingBuf<MapData>, client: &mut Connection) -> io::Result<()> {
        loop {
            // The client sends nothing more, so readable means closed.
            if poll(
                &mut [PollFd::new(client, PollFlags::IN)],
                Some(&POLL_INTERVAL),
            )
            .is_ok_and(|ready| ready > 0)
            {
                return Ok(());
            }
            self.collect(ring)
                .into_iter()
                .try_for_each(|record| client.send(&TraceEvent::from(record)))?;
        }
    }

    /// What both engines have told since the last call, in order of time.
    fn collect(&self, ring: &mut RingBuf<MapData>) -> Vec<Record> {
        let from_program =
            std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&ring.next()?).ok());
        // Bounded, since under load the engines write as fast as this reads.
        let mut records: Vec<Record> = from_program
            .take(2 * BACKLOG)
            .chain(self.from_workers.1.try_iter().take(BACKLOG))
            .collect();
        records.sort_by_key(|record| record.verdict.time_ns);
        records
    }
}

/// A worker's view of the running trace.
pub struct Session<'a> {
    filter: Filter,
    records: &'a Sender<Record>,
    ifindex: u32,
    queue: u32,
}

impl Session<'_> {
    /// `head` is the frame's first buffer.
    pub fn observe(
        &self,
        frame: &impl Frame,
        head: &[u8],
        decision: Result<&Departure<'_>, Reason>,
    ) {
        if self.filter.matches(
            frame,
            self.ifindex,
            decision.err().unwrap_or(Reason::Forwarded),
        ) {
            let verdict = Verdict {
                time_ns: monotonic_ns(),
                queue: self.queue,
                by_worker: 1,
                ..Verdict::new(frame, self.ifindex, decision)
            };
            let mut record = Record {
                verdict,
                head: [0; SNAP_LENGTH],
            };
            record
                .head
                .iter_mut()
                .zip(head)
                .for_each(|(place, &byte)| *place = byte);
            let _the_reader_is_behind = self.records.try_send(record);
        }
    }
}
