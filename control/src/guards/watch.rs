//! Runs the guards on a thread of their own, since a large rule set is slow to read.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use forward::Reason;
use linux::netlink::{self, NETFILTER, Socket, XFRM};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Finding, Scope, ipsec, iptables, ndp_proxy, nftables, rules, stacked, tc};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Lets a burst of changes cost one reading.
const PAUSE: Duration = Duration::from_millis(20);
const XFRMNLGRP_EXPIRE: u32 = 2;
const XFRMNLGRP_POLICY: u32 = 4;

/// Reads one part of the kernel, given the links in use.
type Scan = fn(&[u32]) -> io::Result<Vec<Finding>>;

struct Guard {
    subject: &'static str,
    reason: Reason,
    scan: Scan,
    /// Where the kernel sends word of changes.
    news: Vec<Socket>,
    /// Some changes come without word.
    polled: bool,
    due: bool,
    /// The last reading failed, and is tried again with the polled ones.
    failed: bool,
    findings: Vec<Finding>,
}

#[derive(Default)]
struct Shared {
    links: Vec<u32>,
    news: Option<Vec<Finding>>,
    /// The thread has taken word of a change from a socket and not yet reported on it.
    reading: bool,
}

/// The guards' thread, which ends soon after this is dropped.
pub struct Watcher {
    shared: Arc<Mutex<Shared>>,
    thread: thread::JoinHandle<()>,
    /// The guards' sockets, to see whether word waits in them.
    sockets: Vec<OwnedFd>,
}

impl Watcher {
    /// Reads everything once, then goes on in the background and calls `wake` when there is news.
    pub fn start(links: Vec<u32>, wake: impl Fn() + Send + 'static) -> io::Result<Self> {
        let guards = guards(&links)?;
        let shared = Arc::new(Mutex::new(Shared {
            links,
            news: Some(findings(&guards)),
            reading: false,
        }));
        let sockets = guards.iter().flat_map(|guard| &guard.news);
        let sockets = sockets
            .map(|socket| socket.as_fd().try_clone_to_owned())
            .collect::<io::Result<_>>()?;
        let weak = Arc::downgrade(&shared);
        let thread = thread::Builder::new().name("guards".to_owned());
        Ok(Self {
            shared,
            sockets,
            thread: thread.spawn(move || watch(guards, &weak, wake))?,
        })
    }

    /// Names the links to poll, and returns all findings if they have changed.
    pub fn exchange(&self, links: &[u32]) -> Option<Vec<Finding>> {
        let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        links.clone_into(&mut shared.links);
        shared.news.take()
    }

    /// Whether every change that the kernel has announced has been passed on.
    pub fn is_settled(&self) -> bool {
        let shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        !shared.reading && shared.news.is_none() && !wait(&self.sockets, Duration::ZERO)
    }

    pub fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }
}

/// All findings as of now, given the links in use.
pub fn read_once(links: &[u32]) -> io::Result<Vec<Finding>> {
    Ok(findings(&guards(links)?))
}

/// Every guard, after its first reading.
fn guards(links: &[u32]) -> Result<Vec<Guard>, netlink::Error> {
    let routing = |groups: &[u32]| {
        let socket = Socket::route()?;
        groups
            .iter()
            .try_for_each(|&group| socket.subscribe(group))
            .map(|()| socket)
    };
    // A kernel may lack the protocol. Its guard is then polled, in case a module brings it.
    let optional = |protocol, groups: &[u32]| {
        let socket = Socket::open(protocol).ok()?;
        groups
            .iter()
            .try_for_each(|&group| socket.subscribe(group))
            .ok()
            .and(Some(socket))
    };
    let mut chains = Vec::from_iter(optional(NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]));
    if !chains.is_empty() {
        // A chain follows its device through a change of name.
        chains.push(routing(&[libc::RTNLGRP_LINK])?);
    }
    let policies = Vec::from_iter(optional(XFRM, &[XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE]));
    let rule_news = vec![routing(&[
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_RULE,
    ])?];
    let tc_news = vec![routing(&[libc::RTNLGRP_TC, libc::RTNLGRP_LINK])?];
    let mut guards = vec![
        Guard::new("nftables", Reason::Firewall, |_| nftables::scan(), chains),
        Guard::new(
            "iptables",
            Reason::Firewall,
            |_| iptables::scan(),
            Vec::new(),
        ),
        Guard::new(
            "the policy rules",
            Reason::PolicyRouting,
            |_| rules::scan(),
            rule_news,
        ),
        Guard::new(
            "the IPsec policies",
            Reason::Ipsec,
            |_| ipsec::scan(),
            policies,
        ),
        Guard::new(
            "traffic control",
            Reason::TrafficControl,
            |_| tc::scan(),
            tc_news,
        ),
        Guard::new(
            "the tcx hooks",
            Reason::TrafficControl,
            tc::scan_programs,
            Vec::new(),
        ),
        Guard {
            polled: true,
            ..Guard::new(
                "the stacked devices",
                Reason::Enslaved,
                |_| stacked::scan(),
                vec![routing(&[libc::RTNLGRP_LINK])?],
            )
        },
        Guard::new(
            "the NDP proxy table",
            Reason::KernelSetting,
            |_| ndp_proxy::scan(),
            Vec::new(),
        ),
    ];
    guards.iter_mut().for_each(|guard| _ = guard.read(links));
    Ok(guards)
}

fn findings(guards: &[Guard]) -> Vec<Finding> {
    guards
        .iter()
        .flat_map(|guard| guard.findings.clone())
        .collect()
}

/// Returns whether any socket is readable. An interruption only ends the wait early.
fn wait<'a, S: AsFd + 'a>(sockets: impl IntoIterator<Item = &'a S>, longest: Duration) -> bool {
    let fds = sockets
        .into_iter()
        .map(|socket| PollFd::new(socket, PollFlags::IN));
    let timeout = Timespec::try_from(longest).unwrap_or_default();
    poll(&mut Vec::from_iter(fds), Some(&timeout)).is_ok_and(|ready| ready > 0)
}

fn watch(mut guards: Vec<Guard>, shared: &Weak<Mutex<Shared>>, wake: impl Fn()) {
    let mut next_poll = Instant::now() + POLL_INTERVAL;
    while let Some(shared) = shared.upgrade() {
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let sockets = guards.iter().flat_map(|guard| &guard.news);
        let heard = wait(sockets, next_poll.saturating_duration_since(Instant::now()));
        let polling = Instant::now() >= next_poll;
        if polling {
            next_poll = Instant::now() + POLL_INTERVAL;
        }
        lock().reading = true;
        let links = lock().links.clone();
        let mut changed = false;
        for guard in &mut guards {
            guard.due |= polling && (guard.polled || guard.failed);
            guard.listen();
            changed |= guard.due && guard.read(&links);
        }
        if changed {
            lock().news = Some(findings(&guards));
            wake();
        }
        lock().reading = false;
        if heard {
            thread::sleep(PAUSE);
        }
    }
}

impl Guard {
    fn new(subject: &'static str, reason: Reason, scan: Scan, news: Vec<Socket>) -> Self {
        Self {
            subject,
            reason,
            scan,
            polled: news.is_empty(),
            news,
            due: true,
            failed: false,
            findings: Vec::new(),
        }
    }

    /// Any word is a reason to read again, and so is an overflow.
    fn listen(&mut self) {
        for socket in &mut self.news {
            while matches!(
                socket.receive(|_| ()),
                Ok(true) | Err(netlink::Error::Overflow)
            ) {
                self.due = true;
            }
        }
    }

    /// Returns whether the findings have changed.
    fn read(&mut self, links: &[u32]) -> bool {
        // A table that is replaced during the reading fails it once.
        let outcome = (self.scan)(links).or_else(|_| (self.scan)(links));
        (self.due, self.failed) = (false, outcome.is_err());
        let findings = outcome.unwrap_or_else(|error| {
            vec![Finding {
                reason: self.reason,
                family: None,
                scope: Scope::Everything,
                cause: format!("cannot read {}: {error}", self.subject),
                remedy: "run ripwire as root, and let it use netlink and /proc/net".to_owned(),
            }]
        });
        std::mem::replace(&mut self.findings, findings) != self.findings
    }
}
