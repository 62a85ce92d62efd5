//! Hears of changes to nftables, and makes up for the word that the kernel loses or never sends.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use firewall::{RuleSet, Subject};
use linux::netlink::{Error, NETFILTER, Socket};

use crate::guards::wait;

/// It is tied to the network namespace of the thread that opened it.
pub struct RuleListener {
    news: Socket,
    questions: Socket,
    /// The kernel reports an overflow once, and then drops word in silence until the socket is empty.
    is_congested: bool,
    next_question: Instant,
}

impl RuleListener {
    /// How often to call [`Self::hear`] beside rules that a process owns. They go with it, and without word.
    pub const OWNER_POLL: Duration = Duration::from_millis(80);

    pub fn open() -> Result<Self, Error> {
        let news = Socket::open(NETFILTER)?;
        news.subscribe(libc::NFNLGRP_NFTABLES as u32)?;
        Ok(Self {
            news,
            questions: Socket::open(NETFILTER)?,
            is_congested: false,
            next_question: Instant::now(),
        })
    }

    /// What one waiting datagram is about, or what else may have changed `rules`. It never waits.
    pub fn hear(&mut self, rules: Option<&RuleSet>) -> Result<Vec<Subject>, Error> {
        let mut subjects = Vec::new();
        match (self.news).receive(|message| subjects.extend(Subject::of(message))) {
            Ok(_) => {}
            Err(Error::Overflow) => self.is_congested = true,
            Err(error) => return Err(error),
        }
        if self.is_congested {
            self.is_congested = wait([&self.news], Duration::ZERO);
            return Ok(vec![Subject::Anything]);
        }
        if rules.is_some_and(|rules| self.has_lost_a_table(rules)) {
            return Ok(vec![Subject::Anything]);
        }
        subjects.dedup();
        Ok(subjects)
    }

    fn has_lost_a_table(&mut self, rules: &RuleSet) -> bool {
        let now = Instant::now();
        if now < self.next_question {
            return false;
        }
        self.next_question = now + Self::OWNER_POLL / 2;
        rules.has_lost_a_table(&mut |request, each| self.questions.dump_each(request, each))
    }
}

impl AsFd for RuleListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.news.as_fd()
    }
}
