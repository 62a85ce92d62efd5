//! Policy routing rules, which make Linux consult other tables than `local` and `main`.

use std::collections::{BTreeSet, HashMap};
use std::io;

use forward::Reason;
use ipnet::IpNet;
use linux::netlink::route::RouteNetlinkMessage::GetRule;
use linux::netlink::route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleHeader, RuleMessage};
use linux::netlink::{Error, Link, Message, Socket};
use rustix::io::Errno;

use super::{Device, Finding, Scope};
use linux::Family;

// The typed attributes refuse a name that is not UTF-8.
const FRA_IIFNAME: u16 = 3;
const FRA_OIFNAME: u16 = 17;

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
        let Some(rules) = read(&mut socket, family)? else {
            continue;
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

/// Whether IPv4 has a rule, other than the usual one, for what `main` has no route for.
pub fn has_rule_after_main(socket: &mut Socket) -> Result<bool, Error> {
    let rules = read(socket, Family::V4)?.unwrap_or_default();
    let mut later = (rules.iter()).skip_while(|it| it.plain_lookup != Some(libc::RT_TABLE_MAIN));
    let is_usual = |table| matches!(table, libc::RT_TABLE_DEFAULT..=libc::RT_TABLE_LOCAL);
    Ok(later.any(|rule| rule.scope.is_some() && !rule.plain_lookup.is_some_and(is_usual)))
}

/// `None` if this kernel has no rules for the family.
fn read(socket: &mut Socket, family: Family) -> Result<Option<Vec<Rule>>, Error> {
    let mut filter = RuleMessage::default();
    filter.header.family = family.into();
    match socket.dump(&GetRule(filter), Rule::parse) {
        Err(error) if matches!(error.errno(), Errno::AFNOSUPPORT | Errno::OPNOTSUPP) => Ok(None),
        rules => rules.map(Some),
    }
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
        let header = RuleHeader::parse(message.payload).ok()?;
        let inverted = header.flags.contains(RuleFlags::Invert);
        let mut selects = inverted || [header.dst_len, header.src_len, header.tos] != [0; 3];
        let (mut priority, mut prefix, mut is_for_vrfs) = (0, None, false);
        for attribute in message.after(&header).decode() {
            selects |= !matches!(
                attribute,
                Some(
                    RuleAttribute::Priority(_)
                        | RuleAttribute::Table(_)
                        | RuleAttribute::Protocol(_)
                        | RuleAttribute::SuppressPrefixLen(u32::MAX)
                )
            );
            // One that does not decode could only have narrowed the rule.
            match attribute {
                Some(RuleAttribute::Priority(number)) => priority = number,
                Some(RuleAttribute::Destination(address)) => {
                    prefix = IpNet::new(address, header.dst_len).ok()
                }
                Some(RuleAttribute::L3MDev(_)) => is_for_vrfs = true,
                _ => {}
            }
        }
        let attributes = message.after(&header);
        let device = attributes.get(FRA_IIFNAME).or(attributes.get(FRA_OIFNAME));
        let scope = if header.action == RuleAction::Nop {
            None
        } else if inverted {
            Some(Scope::Everything)
        } else if is_for_vrfs {
            // A VRF's ports are Linux's already.
            None
        } else if let Some(name) = device {
            // The check of a packet's source looks for the way back, with the roles swapped.
            Some(Scope::Crossing(Device::Named(name.text())))
        } else {
            Some(prefix.map_or(Scope::Everything, Scope::towards))
        };
        Some(Self {
            priority,
            plain_lookup: (header.action == RuleAction::ToTable && !selects)
                .then_some(header.table),
            scope,
            attached: !(header.flags).intersects(RuleFlags::IifDetached | RuleFlags::OifDetached),
        })
    }
}
