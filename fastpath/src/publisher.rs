//! Publishes one family's snapshots.
//!
//! The swap takes effect at once, but its system call then waits some 10 ms for the old table's
//! readers. So it runs on another thread, and what changes meanwhile goes into the next snapshot.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;

use dataplane::{ClassifierContents, Maps, SnapshotContents, Staged};
use forward::layout::Hop;
use forward::{Ipv4, Ipv6};

use crate::hops::is_way_out;
use crate::netfilter::Stamped;
use crate::report;
use crate::tries::{Own, Tries};
use linux::{Family, Waker};

pub struct Publisher {
    family: Family,
    /// Of the last snapshot made.
    own: Own,
    hops: Vec<Hop>,
    /// For the next snapshot, and whether the last had another.
    classifier: Option<Stamped>,
    classifier_is_new: bool,
    report: report::Snapshot,
    swap: Option<Receiver<Result<(), String>>>,
    /// Something that goes into a snapshot may have changed.
    due: bool,
    progress: Progress,
}

/// How far it has come since the maps last held nothing to be trusted.
#[derive(Clone, PartialEq, Eq)]
enum Progress {
    Unpublished,
    Swapping,
    Live,
    Failed(String),
}

impl Publisher {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            own: Own::default(),
            hops: Vec::new(),
            classifier: None,
            classifier_is_new: false,
            report: report::Snapshot::default(),
            swap: None,
            due: true,
            progress: Progress::Unpublished,
        }
    }

    pub fn hops(&self) -> &[Hop] {
        &self.hops
    }

    pub fn report(&self) -> report::Snapshot {
        self.report.clone()
    }

    pub fn is_live(&self) -> bool {
        self.progress == Progress::Live
    }

    pub fn failure(&self) -> Option<&str> {
        match &self.progress {
            Progress::Failed(cause) => Some(cause),
            _ => None,
        }
    }

    /// Whether the last snapshot made is the live one, and nothing has changed since.
    pub fn is_settled(&self) -> bool {
        self.is_live() && self.swap.is_none() && !self.due
    }

    /// Whether [`Publisher::hops`] goes with the trie as it stands.
    pub fn is_current(&self) -> bool {
        !self.due && !self.hops.is_empty()
    }

    pub fn note_change(&mut self) {
        self.due |= self.failure().is_none();
    }

    /// Has the snapshots carry this classifier. One that is withdrawn does no harm where it is.
    pub fn carry(&mut self, classifier: Option<Stamped>) {
        let generation = |it: &Option<Stamped>| it.as_ref().map(|it| it.0);
        if classifier.is_some() && generation(&classifier) != generation(&self.classifier) {
            self.classifier_is_new = true;
            self.note_change();
        }
        self.classifier = classifier;
    }

    /// Lets a failed publication be tried again.
    pub fn retry(&mut self) {
        self.due |= self.failure().is_some();
    }

    /// Says that the live snapshot has missed changes.
    pub fn distrust(&mut self) {
        (self.progress, self.due) = (Progress::Unpublished, true);
    }

    /// Takes note of a swap that has ended. Returns whether [`Publisher::publish`] should follow.
    pub fn poll(&mut self) -> bool {
        match self.swap.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => return false,
            Some(Err(TryRecvError::Disconnected)) => self.fail("its thread ended".to_owned()),
            Some(Ok(Err(cause))) => self.fail(cause),
            Some(Ok(Ok(()))) if self.progress == Progress::Swapping => {
                self.progress = Progress::Live
            }
            Some(Ok(Ok(()))) | None => {}
        }
        self.swap = None;
        self.due
    }

    /// Starts to publish, unless the snapshot would equal the live one. Wakes the caller when it has ended.
    pub fn publish(
        &mut self,
        maps: &Arc<Maps>,
        waker: &Waker,
        own: Own,
        hops: Vec<Hop>,
        tries: &mut Tries,
    ) {
        self.due = false;
        let same = !tries.has_changed() && hops == self.hops && own == self.own;
        if !std::mem::take(&mut self.classifier_is_new) && same && self.is_live() {
            return;
        }
        (self.own, self.hops) = (own, hops);
        match self.start_swap(maps.clone(), waker.clone(), tries) {
            Ok(()) if self.is_live() => {}
            Ok(()) => self.progress = Progress::Swapping,
            Err(error) => self.fail(error.to_string()),
        }
    }

    fn start_swap(
        &mut self,
        maps: Arc<Maps>,
        waker: Waker,
        tries: &mut Tries,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let (generation, count) = (self.report.generation + 1, tries.len());
        let classifier = self.classifier.as_ref();
        let snapshot = tries.compile(|trie, directory| {
            let contents = SnapshotContents {
                classifier: classifier.map(|(generation, classifier)| ClassifierContents {
                    generation: *generation,
                    root: classifier.root(),
                    nodes: classifier.bytes(),
                }),
                generation,
                own_addresses: &self.own.addresses,
                has_local_ranges: self.own.ranges,
                hops: &self.hops,
                trie,
                directory,
            };
            match self.family {
                Family::V4 => Staged::new::<Ipv4>(contents),
                Family::V6 => Staged::new::<Ipv6>(contents),
            }
        })??;
        self.report = report::Snapshot {
            unlisted: None,
            generation,
            prefixes: count,
            next_hops: self.hops.iter().filter(|hop| is_way_out(hop)).count(),
            bytes: snapshot.bytes(),
        };
        let (done, outcome) = mpsc::channel();
        thread::Builder::new()
            .name("swap".to_owned())
            .spawn(move || {
                // Nobody listens any more when the maps have been replaced.
                let _ = done.send(maps.publish(&snapshot).map_err(|error| error.to_string()));
                waker.wake();
            })?;
        self.swap = Some(outcome);
        Ok(())
    }

    fn fail(&mut self, cause: String) {
        (self.progress, self.due) = (Progress::Failed(cause), false);
    }
}
