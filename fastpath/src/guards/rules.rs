//! Policy routing rules, which make Linux consult other tables than `local` and `main`.

use std::collections::{BTreeSet, HashMap};
use std::io;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::{Attribute, Link, Message, Raw, Socket};
use rustix::io::Errno;

use super::{Device, Finding, Scope};
use linux::Family;

/// The size of `struct fib_rule_hdr`.
const HEADER_LEN: usize = 12;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_NOP: u8 = 3;
const FIB_RULE_INVERT: u32 = 2;
const FIB_RULE_IIF_DETACHED: u32 = 8;
const FIB_RULE_OIF_DETACHED: u32 = 16;
const FRA_DST: u16 = 1;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_OIFNAME: u16 = 17;
const FRA_L3MDEV: u16 = 19;
const FRA_PROTOCOL: u16 = 21;

struct Rule {
    priority: u32,
    /// The table that it consults for every packet, if it does just that.
    plain_lookup: Option<u8>,
    /// `None` when no packet on the fast path can match.
    scope: Option<Scope>,
    /// The kernel has found the interface that it names.
    attached: bool,
}

/// The links that have been seen to answer to each name in a rule.
///
/// A rule keeps to the link that it found when it was made, and shows only the name. If that was
/// an `altname`, it may since have been dropped, or given to another link.
#[derive(Default)]
pub struct Bearers(HashMap<String, BTreeSet<u32>>);

impl Bearers {
    /// The scopes of an attached rule, given what was known before.
    fn widen(&mut self, scope: Scope, links: &[Link], before: &Self) -> Vec<Scope> {
        let Some(Device::Named(name)) = scope.device() else {
            return vec![scope];
        };
        let bearer = links.iter().find(|link| link.answers_to(name));
        let bearers = self.0.entry(name.clone()).or_default();
        bearers.extend(before.0.get(name).into_iter().flatten());
        let Some(bearer) = bearer else {
            return vec![Scope::Everything];
        };
        if bearer.name != *name {
            bearers.insert(bearer.index);
        }
        let former = bearers.iter().map(|&it| Scope::Crossing(Device::Index(it)));
        former.chain([scope]).collect()
    }
}

pub fn scan(known: &mut Bearers) -> io::Result<Vec<Finding>> {
    let mut socket = Socket::route()?;
    let (mut findings, mut bearers) = (Vec::new(), Bearers::default());
    for family in Family::BOTH {
        let mut header = [0; HEADER_LEN];
        header[0] = family.number();
        let rules = match socket.dump(&Raw::new(libc::RTM_GETRULE, &header), Rule::parse) {
            // This kernel has no rules for the family.
            Err(error) if matches!(error.errno(), Errno::AFNOSUPPORT | Errno::OPNOTSUPP) => {
                continue;
            }
            rules => rules?,
        };
        let names_link = |rule: &Rule| rule.scope.as_ref().and_then(Scope::device).is_some();
        let links = if rules.iter().any(names_link) {
            socket.links()?
        } else {
            Vec::new()
        };
        findings.extend(judge(family, rules, |scope| {
            bearers.widen(scope, &links, known)
        }));
    }
    *known = bearers;
    Ok(findings)
}

fn judge(
    family: Family,
    rules: Vec<Rule>,
    mut widen: impl FnMut(Scope) -> Vec<Scope>,
) -> Vec<Finding> {
    let ip = if family == Family::V4 { "ip" } else { "ip -6" };
    let finding = |scope, cause: String, remedy: String| Finding {
        reason: Reason::PolicyRouting,
        family: Some(family),
        scope,
        cause,
        remedy,
    };
    let mut findings = Vec::new();
    for Rule {
        priority,
        plain_lookup,
        scope,
        attached,
    } in rules
    {
        match (plain_lookup, scope) {
            // Later rules see only what `main` has no route for, and Linux gets that anyway.
            (Some(libc::RT_TABLE_MAIN), _) => return findings,
            (Some(libc::RT_TABLE_LOCAL), _) | (_, None) => {}
            (_, Some(scope)) => {
                let scopes = if attached { widen(scope) } else { vec![scope] };
                findings.extend(scopes.into_iter().map(|scope| finding(
                scope,
                format!("policy rule {priority} comes before the main table"),
                format!("remove it with `{ip} rule del priority {priority}`, or narrow it with `to` or `iif`"),
            )));
            }
        }
    }
    findings.push(finding(
        Scope::Everything,
        "no policy rule sends every packet to the main table".to_owned(),
        format!("{ip} rule add priority 32766 lookup main"),
    ));
    findings
}

impl Rule {
    fn parse(message: Message<'_>) -> Option<Self> {
        let &[_, length, source_length, tos, table, _, _, action] =
            message.payload.first_chunk()?;
        let flags = message.u32_at(8)?;
        let inverted = flags & FIB_RULE_INVERT != 0;
        let attributes = message.attributes(HEADER_LEN);
        let selects = |attribute: Attribute<'_>| match attribute.kind {
            FRA_PRIORITY | FRA_TABLE | FRA_PROTOCOL => false,
            FRA_SUPPRESS_PREFIXLEN => attribute.u32() != Some(u32::MAX),
            _ => true,
        };
        let plain = action == FR_ACT_TO_TBL
            && !inverted
            && [length, source_length, tos] == [0; 3]
            && !attributes.clone().any(selects);
        let destination = attributes.get(FRA_DST).and_then(Attribute::address);
        let scope = if action == FR_ACT_NOP {
            None
        } else if inverted {
            Some(Scope::Everything)
        } else if attributes.get(FRA_L3MDEV).is_some() {
            // A VRF's ports are Linux's already.
            None
        } else if let Some(name) = attributes.get(FRA_IIFNAME).or(attributes.get(FRA_OIFNAME)) {
            // The check of a packet's source looks for the way back, with the roles swapped.
            Some(Scope::Crossing(Device::Named(name.text())))
        } else {
            let prefix = destination.and_then(|address| IpNet::new(address, length).ok());
            Some(prefix.map_or(Scope::Everything, Scope::towards))
        };
        Some(Self {
            priority: attributes
                .get(FRA_PRIORITY)
                .and_then(Attribute::u32)
                .unwrap_or(0),
            plain_lookup: plain.then_some(table),
            scope,
            attached: flags & (FIB_RULE_IIF_DETACHED | FIB_RULE_OIF_DETACHED) == 0,
        })
    }
}
