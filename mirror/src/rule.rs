//! Policy routing rules, read from their netlink messages.

use ipnet::IpNet;
use linux::Family;
use linux::netlink::route::RouteNetlinkMessage::GetRule;
use linux::netlink::route::rule::{RuleAction, RuleFlags, RuleHeader, RuleMessage};
use linux::netlink::{Error, Message, Socket};
use rustix::io::Errno;

use crate::TableId;

// From `linux/fib_rules.h`. The typed attributes refuse a name that is not UTF-8.
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_TUN_ID: u16 = 12;
const FRA_SUPPRESS_IFGROUP: u16 = 13;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_PAD: u16 = 18;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;
const FRA_FLOWLABEL: u16 = 26;

/// What `ip rule` makes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    pub priority: u32,
    /// It acts on the packets that its selectors do not match.
    pub inverted: bool,
    pub from: Option<IpNet>,
    pub to: Option<IpNet>,
    pub iif: Option<RuleDevice>,
    pub oif: Option<RuleDevice>,
    pub mark: u32,
    /// Zero if it does not read the mark.
    pub mark_mask: u32,
    /// The first and the last of the users that it is for.
    pub users: Option<[u32; 2]>,
    /// The word of `ip rule` for a selector that has no field here.
    pub other_selector: Option<&'static str>,
    pub action: Action,
    /// A route that is no longer than this does not count.
    pub suppress_prefix_length: Option<u32>,
    /// Nor does one that leaves by an interface of this group.
    pub suppress_group: Option<u32>,
}

/// An interface that a rule names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleDevice {
    pub name: String,
    /// The kernel has found an interface of that name.
    pub attached: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    Lookup(TableId),
    /// `l3mdev`: it matches only in a VRF, and consults that one's table.
    LookupInVrf,
    /// Goes on at the first rule of this priority, or at the next rule if there is none.
    Goto(u32),
    #[default]
    Nop,
    Blackhole,
    /// `prohibit`, or anything else that ends the search with an error.
    Prohibit,
    Unreachable,
}

impl Rule {
    pub fn parse(message: Message<'_>) -> Option<Self> {
        let header = RuleHeader::parse(message.payload).ok()?;
        let mut rule = Self {
            inverted: header.flags.contains(RuleFlags::Invert),
            other_selector: (header.tos != 0).then_some("tos"),
            ..Self::default()
        };
        let (mut table, mut target, mut is_for_vrfs) = (header.table.into(), 0, false);
        for attribute in message.after(&header) {
            let prefix = |length| Some(IpNet::new(attribute.address()?, length).ok()?.trunc());
            let device = |detached| RuleDevice {
                name: attribute.text(),
                attached: !header.flags.contains(detached),
            };
            let unless_unset = attribute.u32().filter(|&it| it != u32::MAX);
            match attribute.kind {
                FRA_DST => rule.to = Some(prefix(header.dst_len)?),
                FRA_SRC => rule.from = Some(prefix(header.src_len)?),
                FRA_IIFNAME => rule.iif = Some(device(RuleFlags::IifDetached)),
                FRA_OIFNAME => rule.oif = Some(device(RuleFlags::OifDetached)),
                FRA_GOTO => target = attribute.u32()?,
                FRA_PRIORITY => rule.priority = attribute.u32()?,
                FRA_FWMARK => rule.mark = attribute.u32()?,
                FRA_FWMASK => rule.mark_mask = attribute.u32()?,
                FRA_SUPPRESS_IFGROUP => rule.suppress_group = unless_unset,
                // The kernel compares it as a signed number.
                FRA_SUPPRESS_PREFIXLEN => {
                    rule.suppress_prefix_length = unless_unset.filter(|it| it.cast_signed() >= 0)
                }
                FRA_TABLE => table = attribute.u32()?,
                FRA_L3MDEV => is_for_vrfs = attribute.u8()? != 0,
                FRA_UID_RANGE => {
                    let (&[first, last], []) = attribute.value.as_chunks() else {
                        return None;
                    };
                    rule.users = Some([first, last].map(u32::from_ne_bytes));
                }
                FRA_FLOW | FRA_PAD | FRA_PROTOCOL => {}
                other => _ = rule.other_selector.get_or_insert(selector_name(other)),
            }
        }
        rule.action = match header.action {
            RuleAction::ToTable if is_for_vrfs => Action::LookupInVrf,
            RuleAction::ToTable => Action::Lookup(TableId(table)),
            RuleAction::Goto => Action::Goto(target),
            RuleAction::Nop => Action::Nop,
            RuleAction::Blackhole => Action::Blackhole,
            RuleAction::Unreachable => Action::Unreachable,
            _ => Action::Prohibit,
        };
        if is_for_vrfs && rule.action != Action::LookupInVrf {
            rule.other_selector = Some("l3mdev");
        }
        Some(rule)
    }
}

fn selector_name(kind: u16) -> &'static str {
    match kind {
        FRA_TUN_ID => "tun_id",
        FRA_IP_PROTO => "ipproto",
        FRA_SPORT_RANGE => "sport",
        FRA_DPORT_RANGE => "dport",
        FRA_DSCP => "dscp",
        FRA_FLOWLABEL => "flowlabel",
        _ => "a selector of a newer kernel",
    }
}

/// A family's rules, in the order that Linux tries them.
pub fn read(family: Family) -> Result<Vec<Rule>, Error> {
    let mut filter = RuleMessage::default();
    filter.header.family = family.into();
    // One that cannot be read may do anything to any packet.
    let unreadable = || Rule {
        other_selector: Some("something unreadable"),
        action: Action::Prohibit,
        ..Rule::default()
    };
    let parse = |message: Message<'_>| Some(Rule::parse(message).unwrap_or_else(unreadable));
    match Socket::route()?.dump(&GetRule(filter), parse) {
        // A kernel without rules does what these would.
        Err(error) if matches!(error.errno(), Errno::AFNOSUPPORT | Errno::OPNOTSUPP) => {
            Ok(Vec::from([TableId::LOCAL, TableId::MAIN].map(|table| {
                Rule {
                    action: Action::Lookup(table),
                    ..Rule::default()
                }
            })))
        }
        rules => rules,
    }
}
