//! Serves `ripwire trace`: gathers the entries of the XDP program and the workers, and streams them to the client.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use aya::maps::{MapData, RingBuf};
use crossbeam_channel::{Receiver, Sender};
use forward::Tables;
use forward::layout::{PORT_SLOTS, Port};
use forward::trace::Filter;
use linux::clock::uptime;
use linux::rpc::Connection;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::api::Reply;
use crate::sys::monotonic_ns;
use crate::trace::Entry;
use crate::{Maps, TraceFilter, TraceMessage};

/// The bytes of the workers' entries that may wait for the reader. Past that entries are lost, never the frames.
const BACKLOG: usize = 2 << 20;
/// The engines wake nobody, which would cost them a system call or an interrupt.
const POLL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 4_000_000,
};

/// By the slot of the ingress port.
type Losses = [u64; PORT_SLOTS as usize];

pub struct Tracer {
    maps: Arc<Maps>,
    from_workers: (Sender<Entry>, Receiver<Entry>),
    /// The bytes in `from_workers`.
    backlog: AtomicUsize,
    lost_by_workers: [AtomicU64; PORT_SLOTS as usize],
    /// Whoever holds the lock is the one trace that runs.
    from_program: Mutex<RingBuf<MapData>>,
}

impl Tracer {
    pub fn new(maps: Arc<Maps>, ring: RingBuf<MapData>) -> Self {
        // A predecessor may have died while tracing.
        maps.state().set_tracing(false);
        Self {
            maps,
            from_workers: crossbeam_channel::unbounded(),
            backlog: AtomicUsize::new(0),
            lost_by_workers: [const { AtomicU64::new(0) }; _],
            from_program: Mutex::new(ring),
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.maps.state().is_tracing()
    }

    pub fn filter(&self) -> Filter {
        self.maps.trace_filter().load()
    }

    /// For a worker. It never waits.
    pub fn submit(&self, entry: Entry) {
        if self.backlog.load(Relaxed) < BACKLOG {
            self.backlog.fetch_add(entry.size(), Relaxed);
            let _the_receiver_lives_as_long = self.from_workers.0.send(entry);
        } else {
            let slot = entry.record.verdict.ingress_slot % PORT_SLOTS;
            self.lost_by_workers[slot as usize].fetch_add(1, Relaxed);
        }
    }

    /// Sends events until the client hangs up, or shuts its side down.
    pub fn serve(&self, filter: &TraceFilter, client: &mut Connection) -> io::Result<()> {
        let (filter, ring) = match (filter.compile(), self.claim_ring()) {
            (Ok(filter), Some(ring)) => (filter, ring),
            (Err(cause), _) => return client.send(&Reply::Refused(cause)),
            (_, None) => {
                return client.send(&Reply::Refused("another trace is running".to_owned()));
            }
        };
        let mut stream = Stream {
            tracer: self,
            ring,
            client,
            started_ns: monotonic_ns(),
            losses: self.losses(),
        };
        let _left_by_the_last_trace = stream.collect();
        self.maps.trace_filter().store(filter);
        self.maps.state().set_tracing(true);
        let ended = stream.run();
        self.maps.state().set_tracing(false);
        ended?;
        while stream.pass_on()? {}
        TraceMessage::End.send(stream.client)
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

    /// Of all traces so far.
    fn losses(&self) -> Losses {
        std::array::from_fn(|slot| {
            self.maps.trace_lost()[slot].load() + self.lost_by_workers[slot].load(Relaxed)
        })
    }
}

/// The trace that runs.
struct Stream<'a> {
    tracer: &'a Tracer,
    ring: MutexGuard<'a, RingBuf<MapData>>,
    client: &'a mut Connection,
    started_ns: u64,
    /// As the client was last told.
    losses: Losses,
}

impl Stream<'_> {
    fn run(&mut self) -> io::Result<()> {
        self.client.send(&Reply::Done)?;
        loop {
            let pause = match self.pass_on()? {
                true => Timespec::default(),
                false => POLL_INTERVAL,
            };
            // The client sends nothing more, so readable means closed.
            let client = PollFd::new(&*self.client, PollFlags::IN);
            if poll(&mut [client], Some(&pause)).is_ok_and(|ready| ready > 0) {
                return Ok(());
            }
        }
    }

    /// Returns whether there was any entry.
    fn pass_on(&mut self) -> io::Result<bool> {
        let entries = self.collect();
        // Entries are lost while the backlog is full, so the gap lies behind those just taken.
        let losses = self.tracer.losses();
        let (found, boot) = (!entries.is_empty(), boot_time());
        for entry in entries {
            // A frame may have been under way when the last trace ended.
            if entry.record.before.time_ns >= self.started_ns {
                TraceMessage::Event(entry.into_event(boot).into()).send(self.client)?;
            }
        }
        let told = std::mem::replace(&mut self.losses, losses);
        for (slot, (now, told)) in (0..).zip(losses.into_iter().zip(told)) {
            if let (frames @ 1.., Some(port)) = (now - told, self.tracer.maps.port(slot)) {
                let ifindex = port.get(Port::SETTINGS).ifindex;
                TraceMessage::Lost { ifindex, frames }.send(self.client)?;
            }
        }
        Ok(found)
    }

    /// What both engines have told since the last call, in order of time.
    fn collect(&mut self) -> Vec<Entry> {
        let Tracer {
            from_workers: (_, from_workers),
            backlog,
            ..
        } = self.tracer;
        let from_program = std::iter::from_fn(|| Entry::read(&self.ring.next()?));
        let from_workers = (from_workers.try_iter()).inspect(|entry| {
            backlog.fetch_sub(entry.size(), Relaxed);
        });
        let mut entries =
            Vec::from_iter(one_backlog(from_program).chain(one_backlog(from_workers)));
        entries.sort_by_key(|entry| entry.record.before.time_ns);
        entries
    }
}

/// Under load the engines write as fast as the entries are taken.
fn one_backlog(mut entries: impl Iterator<Item = Entry>) -> impl Iterator<Item = Entry> {
    let mut taken = 0;
    std::iter::from_fn(move || {
        let entry = (taken < BACKLOG).then(|| entries.next())??;
        taken += entry.size();
        Some(entry)
    })
}

/// The time of day at which the monotonic clock stood at zero. A pause between the two readings makes it seem
/// earlier, so the latest of a few is taken.
fn boot_time() -> SystemTime {
    let read = || SystemTime::now() - uptime();
    read().max(read()).max(read())
}
