//! A long update: a cursor into the table, from which packets are made one at a time.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::view::View;
use crate::route::Table;
use crate::time::Tick;
use crate::wire::{Body, Format};
use crate::{Entry, InterfaceConfig, Metric};

/// Routes looked at for one packet, so that a long run of hidden ones stalls nothing.
const STEPS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Everything,
    ChangedSince(Tick),
    /// Withdraws what that earlier configuration announced and the present one does not.
    Retraction(Arc<InterfaceConfig>),
    /// Withdraws everything.
    Farewell,
}

/// The sender of a request, and how to answer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    pub address: SocketAddr,
    pub answer_from: IpAddr,
    pub format: Format,
    pub on_link: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Dump {
    pub content: Content,
    /// None: for the whole segment.
    pub asker: Option<Asker>,
    after: Option<IpNet>,
}

impl Dump {
    pub fn new(content: Content, asker: Option<Asker>) -> Self {
        Self {
            content,
            asker,
            after: None,
        }
    }

    /// Goes on into `body`. Returns whether the end of the table was reached.
    pub fn fill(
        &mut self,
        body: &mut Body,
        view: View<'_>,
        table: &Table,
        summaries: &mut SummariesSent,
    ) -> bool {
        let walked = match &self.content {
            Content::Retraction(config) => View { config, ..view },
            _ => view,
        };
        for _ in 0..STEPS {
            let Some(step) = walked.step(table, self.after) else {
                return true;
            };
            let entry = step.entry.and_then(|entry| match self.content {
                Content::Everything => Some(entry),
                Content::ChangedSince(since) => (step.changed >= Some(since)).then_some(entry),
                Content::Retraction(_) if view.announcement(table, entry.prefix).is_some() => None,
                Content::Retraction(_) | Content::Farewell => {
                    Some(Entry::unreachable(entry.prefix))
                }
            });
            if let Some(entry) = entry {
                if !body.push(entry) {
                    break;
                }
                if step.changed.is_none() {
                    summaries.record(entry, self.asker.is_none());
                }
            }
            self.after = Some(step.end);
        }
        false
    }
}

/// The metric that the whole segment has for each summary, so that changes inside one stay hidden.
#[derive(Debug, Default)]
pub struct SummariesSent(BTreeMap<IpNet, Metric>);

impl SummariesSent {
    pub fn is_news(&self, entry: Entry) -> bool {
        self.0.get(&entry.prefix) != Some(&entry.metric)
    }

    pub fn forget(&mut self, summary: IpNet) {
        self.0.remove(&summary);
    }

    pub fn record(&mut self, entry: Entry, to_everyone: bool) {
        if to_everyone && entry.metric.is_finite() {
            self.0.insert(entry.prefix, entry.metric);
        } else if self.is_news(entry) {
            self.0.remove(&entry.prefix);
        }
    }
}
