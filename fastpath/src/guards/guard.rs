//! The guards, and when each reads its part of the kernel.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use forward::Reason;
use linux::netlink::{self, NETFILTER, Socket, XFRM};
use netlink_packet_xfrm::constants::{XFRMNLGRP_EXPIRE, XFRMNLGRP_POLICY};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Finding, Scope};
use super::{ebtables, exceptions, ipsec, iptables, ndp_proxy, nftables, stacked, tc};
use mirror::Pace;

/// Reads one part of the kernel, given the links in use.
type Scan = Box<dyn FnMut(&[u32]) -> io::Result<Vec<Finding>> + Send>;

pub struct Guard {
    subject: &'static str,
    reason: Reason,
    scan: Scan,
    /// Where the kernel sends word of changes.
    pub news: Vec<Socket>,
    /// It is read at every poll, since changes are expected without word.
    polled: bool,
    /// Any other is read now and then all the same.
    pace: Pace,
    /// The last reading failed, and is tried again at the next poll.
    failed: bool,
    pub findings: Vec<Finding>,
    /// How often its findings changed although word should have come.
    pub corrections: u64,
}

/// The guards that are quick to read.
pub fn quick() -> Result<Vec<Guard>, netlink::Error> {
    let routing = |groups: &[u32]| {
        let socket = Socket::route()?;
        groups
            .iter()
            .try_for_each(|&group| socket.subscribe(group))
            .map(|()| vec![socket])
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
        chains.extend(routing(&[libc::RTNLGRP_LINK])?);
    }
    let policies = Vec::from_iter(optional(XFRM, &[XFRMNLGRP_POLICY, XFRMNLGRP_EXPIRE]));
    let tc_news = routing(&[libc::RTNLGRP_TC, libc::RTNLGRP_LINK])?;
    Ok(vec![
        Guard::new("nftables", Reason::Firewall, |_| nftables::scan(), chains),
        Guard::new(
            "ebtables",
            Reason::Firewall,
            |_| Ok(ebtables::scan()),
            Vec::new(),
        ),
        Guard::new(
            "iptables",
            Reason::Firewall,
            |_| iptables::scan(),
            Vec::new(),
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
                routing(&[libc::RTNLGRP_LINK])?,
            )
        },
        Guard::new(
            "the NDP proxy table",
            Reason::KernelSetting,
            |_| ndp_proxy::scan(),
            Vec::new(),
        ),
    ])
}

/// Those that can take seconds beside a large routing table, and are polled as their cost allows.
pub fn slow() -> Vec<Guard> {
    vec![Guard {
        polled: false,
        pace: Pace::new(Duration::ZERO),
        ..Guard::new(
            "the learned path MTUs",
            Reason::KernelSetting,
            |_| exceptions::scan(),
            Vec::new(),
        )
    }]
}

/// Returns whether any socket is readable. An interruption only ends the wait early.
pub fn wait<'a, S: AsFd + 'a>(sockets: impl IntoIterator<Item = &'a S>, longest: Duration) -> bool {
    let fds = sockets
        .into_iter()
        .map(|socket| PollFd::new(socket, PollFlags::IN));
    let timeout = Timespec::try_from(longest).unwrap_or_default();
    poll(&mut Vec::from_iter(fds), Some(&timeout)).is_ok_and(|ready| ready > 0)
}

impl Guard {
    fn new(
        subject: &'static str,
        reason: Reason,
        scan: impl FnMut(&[u32]) -> io::Result<Vec<Finding>> + Send + 'static,
        news: Vec<Socket>,
    ) -> Self {
        Self {
            subject,
            reason,
            scan: Box::new(scan),
            polled: news.is_empty(),
            news,
            pace: Pace::new(Pace::STEADY),
            failed: false,
            findings: Vec::new(),
            corrections: 0,
        }
    }

    /// Reads again if there is cause to. Returns whether the findings have changed.
    pub fn attend(&mut self, links: &[u32], polling: bool) -> bool {
        if self.listen() || polling && (self.polled || self.failed) {
            return self.read(links);
        }
        let changed = polling && self.pace.is_due() && self.read(links);
        if changed && !self.news.is_empty() && !self.failed && !wait(&self.news, Duration::ZERO) {
            tracing::info!("the kernel has changed {} without word", self.subject);
            self.corrections += 1;
        }
        changed
    }

    /// Any word is a reason to read again, and so is an overflow.
    fn listen(&mut self) -> bool {
        let mut heard = false;
        for socket in &mut self.news {
            while matches!(
                socket.receive(|_| ()),
                Ok(true) | Err(netlink::Error::Overflow)
            ) {
                heard = true;
            }
        }
        heard
    }

    /// Returns whether the findings have changed.
    pub fn read(&mut self, links: &[u32]) -> bool {
        // A table that is replaced during the reading fails it once.
        let outcome = self
            .pace
            .look(|| (self.scan)(links).or_else(|_| (self.scan)(links)));
        self.failed = outcome.is_err();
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
