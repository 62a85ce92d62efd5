//! Serves `ripwire trace`: gathers the records of the XDP program and the workers, and streams them to the client.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use crossbeam_channel::{Receiver, Sender};
use forward::trace::{Filter, Record, SNAP_LENGTH, Verdict};
use forward::{Departure, Frame, Reason};
use linux::rpc::Connection;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::api::Reply;
use crate::sys::monotonic_ns;
use crate::{Maps, TraceEvent, TraceFilter};

/// Records that may wait for the reader. Past that they are lost, never the frames.
const BACKLOG: usize = 2048;
/// Workers wake nobody, which would cost them a system call.
const POLL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};

pub struct Tracer {
    maps: Arc<Maps>,
    from_workers: (Sender<Record>, Receiver<Record>),
    /// Whoever holds the lock is the one trace that runs.
    from_program: Mutex<RingBuf<MapData>>,
}

impl Tracer {
    pub fn new(maps: Arc<Maps>, ring: RingBuf<MapData>) -> Self {
        // A predecessor may have died while tracing.
        maps.state().set_tracing(false);
        Self {
            maps,
            from_workers: crossbeam_channel::bounded(BACKLOG),
            from_program: Mutex::new(ring),
        }
    }

    /// For a worker, once for each batch.
    #[inline]
    pub fn session(&self, ifindex: u32, queue: u32) -> Option<Session<'_>> {
        let is_on = self.maps.state().is_tracing();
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
        self.maps.state().set_tracing(true);
        let ended = client
            .send(&Reply::Done)
            .and_then(|()| self.stream(&mut ring, client));
        self.maps.state().set_tracing(false);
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
