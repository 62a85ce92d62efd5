//! A worker's part in `ripwire trace`.

use std::cell::Cell;

use bytemuck::{Pod, Zeroable};
use forward::trace::{Bytes, Filter, Record, Sighting, Verdict};
use forward::{
    Buffer, Checksum, Choice, Departure, Frame, MultiBuffer, Question, Reason, find_port,
};

use super::batch::{BatchForwarder, Outcome};
use super::shared::SharedState;
use super::tallies::Tallies;
use crate::maps::WorkerTables;
use crate::sys::monotonic_ns;
use crate::trace::Entry;
use crate::tracer::Tracer;

type Forwarder<'a, 'b> = BatchForwarder<'a, WorkerTables, Tallies<'b>>;

/// The trace of one batch. It tells of the frames when it is dropped, since sending may still change their fates.
pub struct Session<'a> {
    tracer: &'a Tracer,
    filter: Filter,
    ifindex: u32,
    slot: u32,
    queue: u32,
    /// Each with its frame's place in the batch.
    entries: Vec<(usize, Entry)>,
}

impl<'a> Session<'a> {
    /// `None` unless a trace runs that wants this port's frames.
    #[inline(always)]
    pub fn open(shared: &'a SharedState, ifindex: u32, queue: u32) -> Option<Box<Self>> {
        (shared.tracer.is_on()).then(|| Self::if_wanted(shared, ifindex, queue))?
    }

    #[cold]
    fn if_wanted(shared: &'a SharedState, ifindex: u32, queue: u32) -> Option<Box<Self>> {
        let filter = Some(shared.tracer.filter()).filter(|it| it.wants_port(ifindex))?;
        Some(Box::new(Self {
            tracer: &shared.tracer,
            filter,
            ifindex,
            slot: find_port(&shared.tables, ifindex)?.0,
            queue,
            entries: Vec::new(),
        }))
    }

    /// As [`BatchForwarder::forward`].
    #[cold]
    pub fn forward(
        &mut self,
        forwarder: &Forwarder<'_, '_>,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome],
    ) {
        for (place, (buffer, outcome)) in frames.iter_mut().zip(outcomes).enumerate() {
            let mut frame = MultiBuffer {
                head: std::mem::take(buffer),
                tail_length: 0,
            };
            *outcome = self.forward_one(forwarder, place, &mut frame, &[]);
            *buffer = frame.head;
        }
    }

    /// As [`BatchForwarder::forward_one`]. `tail` is the frame's further buffers.
    #[cold]
    pub fn forward_one<'b>(
        &mut self,
        forwarder: &Forwarder<'_, '_>,
        place: usize,
        frame: &mut MultiBuffer<'b>,
        tail: &[Buffer<'b>],
    ) -> Outcome {
        let mut whole = Whole {
            frame,
            tail,
            has_choice: Cell::new(false),
        };
        let mut entry = None;
        let outcome = forwarder.forward_one(self.ifindex, &mut whole, |whole, decision| {
            entry = self.before(whole, decision);
        });
        if let Some(mut entry) = entry {
            if outcome.is_ok() && self.filter.keeps_after != 0 {
                (entry.record.after, entry.after) = self.copy(&whole, whole.whole_length());
            }
            self.entries.push((place, entry));
        }
        outcome
    }

    /// Notes why the frame at this place was not sent, in the end.
    #[cold]
    pub fn settle(&mut self, place: usize, reason: Reason) {
        if let Ok(found) = self.entries.binary_search_by_key(&place, |it| it.0) {
            self.entries[found].1.record.verdict.reason = reason as u8;
        }
    }

    fn before(
        &self,
        whole: &Whole<'_, '_>,
        decision: Result<&Departure<'_>, Reason>,
    ) -> Option<Entry> {
        let possible_ends = match decision {
            Ok(_) => [Reason::Forwarded, Reason::EgressFull],
            Err(reason) if reason.drops() => [reason; 2],
            Err(reason) => [reason, Reason::HandOverFailed],
        };
        let may_be_wanted = (possible_ends.into_iter()).any(|it| self.filter.wants_reason(it));
        if !may_be_wanted || !self.filter.wants_frame(whole) {
            return None;
        }
        // The program's choice of a path was never on the wire.
        let has_choice = whole.has_choice.get() && decision.err() != Some(Reason::Multipath);
        let added = usize::from(has_choice) * size_of::<Choice>();
        let (before, bytes) = self.copy(whole, whole.whole_length().saturating_sub(added));
        let record = Record {
            verdict: Verdict {
                by_worker: 1,
                ..Verdict::new(self.ifindex, self.slot, decision)
            },
            queue: self.queue.into(),
            before,
            after: Sighting::zeroed(),
        };
        Some(Entry {
            record,
            before: bytes,
            after: Vec::new(),
        })
    }

    fn copy(&self, whole: &Whole<'_, '_>, length: usize) -> (Sighting, Vec<u8>) {
        let time_ns = monotonic_ns();
        let mut bytes = vec![0; length.min(self.filter.snap_length as usize)];
        whole.copy_to(0, &mut bytes);
        let sighting = Sighting {
            time_ns,
            length: length as u32,
            kept: bytes.len() as u32,
        };
        (sighting, bytes)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        for (_, entry) in self.entries.drain(..) {
            if (self.filter).wants_reason(Reason::from_stored(entry.record.verdict.reason)) {
                self.tracer.submit(entry);
            }
        }
    }
}

/// A frame with all its buffers.
struct Whole<'a, 'b> {
    frame: &'a mut MultiBuffer<'b>,
    tail: &'a [Buffer<'b>],
    /// Whether forwarding has read a [`Choice`] behind it.
    has_choice: Cell<bool>,
}

impl Whole<'_, '_> {
    /// Returns whether the frame has that many bytes.
    fn copy_to(&self, mut offset: usize, mut place: &mut [u8]) -> bool {
        for buffer in std::iter::once(&self.frame.head).chain(self.tail) {
            let piece = buffer.bytes().get(offset..).unwrap_or_default();
            offset = offset.saturating_sub(buffer.length());
            let (filled, rest) = place.split_at_mut(piece.len().min(place.len()));
            filled.copy_from_slice(&piece[..filled.len()]);
            place = rest;
        }
        place.is_empty()
    }
}

impl Bytes for Whole<'_, '_> {
    fn load<T: Pod>(&self, offset: usize) -> Option<T> {
        let mut value = T::zeroed();
        (self.copy_to(offset, bytemuck::bytes_of_mut(&mut value))).then_some(value)
    }
}

impl Frame for Whole<'_, '_> {
    fn length(&self) -> usize {
        self.frame.length()
    }

    fn whole_length(&self) -> usize {
        self.frame.whole_length()
    }

    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        self.frame.read(offset)
    }

    fn write<T: Pod>(&mut self, offset: usize, value: T) {
        self.frame.write(offset, value);
    }

    fn move_start(&mut self, bytes: i32) -> bool {
        self.frame.move_start(bytes)
    }

    fn truncate(&mut self, length: usize) {
        self.frame.truncate(length);
    }

    fn choice_of_linux(&self, question: Question) -> Choice {
        if !self.tail.is_empty() {
            return self.frame.choice_of_linux(question);
        }
        self.has_choice.set(true);
        self.frame.head.choice_of_linux(question)
    }

    fn bond_digest(&self, is_ipv4: bool, offset: usize) -> u64 {
        self.frame.bond_digest(is_ipv4, offset)
    }

    fn search_for_checksums(&self, from: usize, end: usize) -> Checksum {
        self.frame.search_for_checksums(from, end)
    }
}
