//! A long update: a cursor into the RIB, from which packets are made one at a time.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::view::View;
use crate::rib::Rib;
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
    WithdrawOld(Arc<InterfaceConfig>),
    /// Withdraws everything.
    WithdrawAll,
}

/// Where a unicast packet goes: to the sender of a request, or to one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipient {
    pub address: SocketAddr,
    pub source: IpAddr,
    pub format: Format,
    pub on_link: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Dump {
    pub content: Content,
    /// None: for the whole segment.
    pub recipient: Option<Recipient>,
    after: Option<IpNet>,
}

impl Dump {
    pub fn new(content: Content, recipient: Option<Recipient>) -> Self {
        Self {
            content,
            recipient,
            after: None,
        }
    }

    /// Goes on into `body`. Returns whether the end of the RIB was reached.
    pub fn fill(
        &mut self,
        body: &mut Body,
        view: View<'_>,
        rib: &Rib,
        summaries: &mut SummariesSent,
    ) -> bool {
        let walked = match &self.content {
            Content::WithdrawOld(config) => View { config, ..view },
            _ => view,
        };
        for _ in 0..STEPS {
            let Some(step) = walked.step(rib, self.after) else {
                return true;
            };
            let entry = step.entry.and_then(|entry| match self.content {
                Content::Everything => Some(entry),
                Content::ChangedSince(since) => (step.changed >= Some(since)).then_some(entry),
                Content::WithdrawOld(_) if view.announcement(rib, entry.prefix).is_some() => None,
                Content::WithdrawOld(_) | Content::WithdrawAll => {
                    Some(Entry::unreachable(entry.prefix))
                }
            });
            if let Some(entry) = entry {
                if !body.push(entry) {
                    break;
                }
                if step.changed.is_none() {
                    summaries.record(entry, self.recipient.is_none());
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
    pub fn has_changed(&self, entry: Entry) -> bool {
        self.0.get(&entry.prefix) != Some(&entry.metric)
    }

    pub fn forget(&mut self, summary: IpNet) {
        self.0.remove(&summary);
    }

    pub fn record(&mut self, entry: Entry, to_everyone: bool) {
        if to_everyone && entry.metric.is_finite() {
            self.0.insert(entry.prefix, entry.metric);
        } else if self.has_changed(entry) {
            self.0.remove(&entry.prefix);
        }
    }
}
