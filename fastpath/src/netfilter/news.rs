//! The kernel's word of changes to nftables, and since when it has gone unanswered.

use std::collections::HashMap;
use std::time::Instant;

use firewall::{RuleSet, Subject};

/// More than this many are taken for a change to anything.
const MAX_SUBJECTS: usize = 1024;

/// Each subject with the time when it was first heard of.
#[derive(Default)]
pub struct News(HashMap<Subject, Instant>);

impl News {
    pub fn add(&mut self, subject: Subject, now: Instant) {
        let subject = match self.0.len() {
            ..MAX_SUBJECTS => subject,
            _ => Subject::Anything,
        };
        self.0.entry(subject).or_insert(now);
    }

    /// The time of the first word that may have changed these rules. Any word may change those not yet read.
    pub fn oldest(&self, rules: Option<&RuleSet>) -> Option<Instant> {
        let concerns = |subject| rules.is_none_or(|rules| rules.is_concerned_by(subject));
        let relevant = self.0.iter().filter(|(subject, _)| concerns(subject));
        relevant.map(|(_, &since)| since).min()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
