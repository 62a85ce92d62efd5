//! The busy flows that were lately left to Linux, and why.

use std::collections::HashMap;
use std::time::Duration;

use forward::flow::Tuple;
use forward::layout::Path;

use super::admission::Cause;

const MOST: usize = 4096;
/// How long a flow is remembered after it was last refused.
const MEMORY: Duration = Duration::from_secs(10);
/// How long until it is looked at again.
const PAUSE: Duration = Duration::from_secs(1);
const SHORT_PAUSE: Duration = Duration::from_millis(100);

pub struct Refusal {
    /// `None` for a packet that the fast path could not route, such as one for the router itself.
    pub cause: Option<Cause>,
    pub path: Path,
    at: Duration,
}

#[derive(Default)]
pub struct Refusals(HashMap<Tuple, Refusal>);

impl Refusals {
    pub fn note(&mut self, tuple: Tuple, path: Path, cause: Option<Cause>, at: Duration) {
        if self.0.len() < MOST || self.0.contains_key(&tuple) {
            self.0.insert(tuple, Refusal { cause, path, at });
        }
    }

    pub fn forget(&mut self, tuple: &Tuple) {
        self.0.remove(tuple);
    }

    /// For when the rules have changed.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, it| now < it.at + MEMORY);
    }

    pub fn is_recent(&self, tuple: &Tuple, now: Duration) -> bool {
        self.0.get(tuple).is_some_and(|it| {
            let is_passing = it.cause.as_ref().is_none_or(Cause::is_passing);
            now < it.at + if is_passing { SHORT_PAUSE } else { PAUSE }
        })
    }

    pub fn cause(&self, tuple: &Tuple) -> Option<&Cause> {
        self.0.get(tuple)?.cause.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Tuple, Path, &Cause)> {
        (self.0.iter()).filter_map(|(tuple, it)| Some((tuple, it.path, it.cause.as_ref()?)))
    }
}
