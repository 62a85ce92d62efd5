//! Where the fast path may drop what Linux would discard, because nothing in Linux would see it first.
//!
//! What takes an interface off the fast path needs no mention here: its packets never get as far as a drop.

use std::collections::BTreeSet;

use forward::Reason;
use forward::layout::Policy;
use linux::netlink::{self, Socket, request};
use linux::{Family, sysctl};
use rustix::io::Errno;

use crate::Settings;
use crate::candidate::Candidate;
use crate::guards::{Device, Finding, Scope};

const BOTH: u8 = Policy::DROPS_BLACKHOLE | Policy::DROPS_RP_FILTER;

/// Something that leaves such packets to Linux.
struct Restraint {
    /// Some of [`BOTH`].
    drops: u8,
    /// `None` stands for both.
    family: Option<Family>,
    scope: Scope,
    /// `None` where the status has a handoff that says it.
    cause: Option<String>,
}

#[derive(Default)]
pub struct Restraints(Vec<Restraint>);

impl Restraints {
    /// `guarded` is all that the guards have found, bypassed or not.
    pub fn read(settings: &Settings, candidates: &[Candidate<'_>], guarded: &[Finding]) -> Self {
        let mut found = Self::default();
        // The configuration may let packets be forwarded past rules, but not be lost in front of them: NAT
        // gives a blackholed pool of addresses its meaning, and prerouting chains count and log.
        for rules in guarded.iter().filter(|it| it.reason == Reason::Firewall) {
            let cause = "bypassed firewall or NAT rules may act on them first";
            found.0.push(Restraint {
                drops: BOTH,
                family: rules.family,
                scope: rules.scope.clone(),
                cause: rules.is_bypassed(settings).then(|| cause.to_owned()),
            });
        }
        if sysctl::read("netfilter/nf_conntrack_log_invalid").is_some_and(|it| it != 0) {
            found.add(BOTH, None, "nf_conntrack_log_invalid is set");
        }
        for link in candidates.iter().map(|it| &it.interface.link) {
            let is_on = |name| ["all", &link.name].map(|it| sysctl::is_on(Family::V4, it, name));
            if !is_on("rp_filter").contains(&true) {
                continue;
            }
            if is_on("log_martians").contains(&true) {
                found.0.push(Restraint {
                    drops: Policy::DROPS_RP_FILTER,
                    family: Some(Family::V4),
                    scope: Scope::Arriving(Device::Index(link.index)),
                    cause: Some(format!("log_martians is set for {}", link.name)),
                });
            }
        }
        if let Err(error) = found.add_default_table() {
            let cause = format!("cannot read what follows the main table: {error}");
            found.add(BOTH, Some(Family::V4), &cause);
        }
        found
    }

    /// Some kernels go on to this table even from a blackhole, and answer with ICMP if it is empty.
    fn add_default_table(&mut self) -> Result<(), netlink::Error> {
        let mut socket = Socket::route()?;
        socket.filter_dumps()?;
        let default = request::dump_routes(Family::V4, |it| it.table = libc::RT_TABLE_DEFAULT);
        socket.start_dump(&default)?;
        match socket.continue_dump(|_| ()) {
            Ok(_) => self.add(BOTH, Some(Family::V4), "the routing table `default` exists"),
            Err(error) if error.errno() == Errno::NOENT => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn add(&mut self, drops: u8, family: Option<Family>, cause: &str) {
        self.0.push(Restraint {
            drops,
            family,
            scope: Scope::Everything,
            cause: Some(cause.to_owned()),
        });
    }

    /// The flags of [`Policy`] for what may be dropped on arrival there.
    pub fn allowed(&self, candidate: &Candidate<'_>, family: Family) -> u8 {
        (self.0.iter())
            .filter(|it| it.family.is_none_or(|its| its == family) && it.holds_at(candidate))
            .fold(BOTH, |allowed, it| allowed & !it.drops)
    }

    /// A line for each cause.
    pub fn describe(&self, candidates: &[Candidate<'_>]) -> Vec<String> {
        let line = |restraint: &Restraint| {
            let packets = match restraint.drops {
                BOTH => "match a blackhole route or fail rp_filter",
                _ => "fail rp_filter",
            };
            let family = match restraint.family {
                Some(Family::V4) => "IPv4 ",
                Some(Family::V6) => "IPv6 ",
                None => "",
            };
            let cause = restraint.cause.as_ref()?;
            Some(format!("{family}packets that {packets}: {cause}"))
        };
        let in_force = (self.0.iter()).filter(|it| candidates.iter().any(|at| it.holds_at(at)));
        Vec::from_iter(BTreeSet::from_iter(in_force.filter_map(line)))
    }
}

impl Restraint {
    fn holds_at(&self, ingress: &Candidate<'_>) -> bool {
        match &self.scope {
            Scope::Everything | Scope::To(_) => true,
            Scope::Leaving(_) => false,
            scope => ingress.is_named_by(scope),
        }
    }
}
