//! nftables chains on the forwarding path. `iptables-nft` makes these too.

use std::io;

use forward::Reason;
use linux::netlink::packet::DefaultNla;
use linux::netlink::{Attribute, Attributes, Error, Message, NETFILTER, Socket};
use netlink_packet_netfilter::nftables::{
    ChainAttribute, ChainMessage, NfTablesMessage, RuleAttribute, RuleMessage, TableAttribute,
    TableFlags, TableMessage,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterProtoFamily};
use rustix::io::Errno;

use super::{ACCELERATE_NAT_REMEDY, ACCELERATE_REMEDY, BRIDGE_REMEDY, FIREWALL_REMEDY};
use super::{Device, FORWARDING_HOOKS, Finding, Scope, hook_name};
use linux::Family;

// The typed attributes refuse a name that is not UTF-8, and with it the hook that holds it.
const NFTA_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_NAME: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NF_INET_INGRESS: u32 = 5;
const NF_NETDEV_INGRESS: u32 = 0;

/// A base chain that forwarded packets pass.
struct Chain {
    protocol: NetfilterProtoFamily,
    family_name: &'static str,
    family: Option<Family>,
    /// Both as the kernel gave them, with the closing zero.
    table: Vec<u8>,
    name: Vec<u8>,
    hook: &'static str,
    accepts: bool,
    translates: bool,
    scopes: Vec<Scope>,
}

pub fn scan() -> io::Result<Vec<Finding>> {
    match read() {
        // This kernel has no nftables.
        Err(error) if matches!(error.errno(), Errno::PROTONOSUPPORT | Errno::INVAL) => {
            Ok(Vec::new())
        }
        outcome => Ok(outcome?),
    }
}

fn read() -> Result<Vec<Finding>, Error> {
    let mut socket = Socket::open(NETFILTER)?;
    let tables = NfTablesMessage::GetTable(TableMessage {
        attributes: Vec::new(),
    });
    let dormant = socket.dump(
        &request(NetfilterProtoFamily::Unspec, tables),
        dormant_table,
    )?;
    let chains = NfTablesMessage::GetChain(ChainMessage {
        attributes: Vec::new(),
    });
    let mut findings = Vec::new();
    for chain in socket.dump(&request(NetfilterProtoFamily::Unspec, chains), Chain::parse)? {
        let Chain {
            protocol,
            family_name,
            table,
            name,
            hook,
            ..
        } = &chain;
        let attributes = vec![
            RuleAttribute::Other(DefaultNla::new(NFTA_TABLE, table.clone())),
            RuleAttribute::Other(DefaultNla::new(NFTA_RULE_CHAIN, name.clone())),
        ];
        let rules = request(
            *protocol,
            NfTablesMessage::GetRule(RuleMessage { attributes }),
        );
        if dormant.contains(&(*protocol, table.clone()))
            || chain.accepts && socket.dump(&rules, |_| Some(()))?.is_empty()
        {
            continue;
        }
        let [table, name] = [table, name].map(|value| Attribute { kind: 0, value }.text());
        let (table, name) = (table.escape_debug(), name.escape_debug());
        let (acts, remedy) = match (*hook, chain.translates) {
            _ if *protocol == NetfilterProtoFamily::Bridge => ("acts", BRIDGE_REMEDY),
            ("ingress" | "egress", _) => ("acts", FIREWALL_REMEDY),
            (_, true) => ("does NAT", ACCELERATE_NAT_REMEDY),
            (_, false) => ("acts", ACCELERATE_REMEDY),
        };
        findings.extend(chain.scopes.iter().map(|scope| Finding {
            reason: Reason::Firewall,
            family: chain.family,
            scope: scope.clone(),
            cause: format!(
                "nftables chain `{family_name} {table} {name}` {acts} at the {hook} hook"
            ),
            remedy: remedy.to_owned(),
        }));
    }
    Ok(findings)
}

fn dormant_table(message: Message<'_>) -> Option<(NetfilterProtoFamily, Vec<u8>)> {
    let (protocol, attributes) = split(message)?;
    let name = attributes.get(NFTA_TABLE)?.value;
    let is_dormant = attributes.decode().any(
        |it| matches!(it, Some(TableAttribute::Flags(flags)) if flags.contains(TableFlags::Dormant)),
    );
    is_dormant.then(|| (protocol, name.to_vec()))
}

impl Chain {
    fn parse(message: Message<'_>) -> Option<Self> {
        let (protocol, attributes) = split(message)?;
        let (family_name, family) = match protocol {
            NetfilterProtoFamily::Inet => ("inet", None),
            NetfilterProtoFamily::IPv4 => ("ip", Some(Family::V4)),
            NetfilterProtoFamily::IPv6 => ("ip6", Some(Family::V6)),
            NetfilterProtoFamily::NetDev => ("netdev", None),
            NetfilterProtoFamily::Bridge => ("bridge", None),
            _ => return None,
        };
        let (mut accepts, mut translates) = (false, false);
        for attribute in attributes.clone().decode().flatten() {
            match attribute {
                ChainAttribute::Policy(policy) => accepts = policy == libc::NF_ACCEPT as u32,
                ChainAttribute::Type(kind) => translates = kind == "nat",
                _ => {}
            }
        }
        let hook = attributes.get(NFTA_CHAIN_HOOK)?.nested();
        let number = hook.get(NFTA_HOOK_HOOKNUM)?.u32().map(u32::from_be);
        let (hook, scopes) = match (protocol == NetfilterProtoFamily::NetDev, number?) {
            (_, hook) if protocol == NetfilterProtoFamily::Bridge => {
                (hook_name(hook), vec![in_bridges(hook)?])
            }
            (true, NF_NETDEV_INGRESS) | (false, NF_INET_INGRESS) => {
                ("ingress", devices(&hook, Scope::Arriving))
            }
            (true, _) => ("egress", devices(&hook, Scope::Leaving)),
            (_, hook) if FORWARDING_HOOKS.contains(&hook) => {
                (hook_name(hook), vec![Scope::Everything])
            }
            _ => return None,
        };
        Some(Self {
            protocol,
            family_name,
            family,
            table: attributes.get(NFTA_TABLE)?.value.to_vec(),
            name: attributes.get(NFTA_CHAIN_NAME)?.value.to_vec(),
            hook,
            accepts,
            translates,
            scopes,
        })
    }
}

/// To a bridge, a routed packet is input or output. Its forward hook sees only what is switched.
fn in_bridges(hook: u32) -> Option<Scope> {
    match hook.cast_signed() {
        libc::NF_BR_PRE_ROUTING | libc::NF_BR_LOCAL_IN => {
            Some(Scope::Arriving(Device::EveryBridge))
        }
        libc::NF_BR_FORWARD => None,
        _ => Some(Scope::Leaving(Device::EveryBridge)),
    }
}

fn devices(hook: &Attributes<'_>, scope: fn(Device) -> Scope) -> Vec<Scope> {
    let named = |name: Attribute<'_>| scope(Device::Named(name.text()));
    let Some(list) = hook.get(NFTA_HOOK_DEVS) else {
        return Vec::from_iter(hook.get(NFTA_HOOK_DEV).map(named));
    };
    let listed = list.nested().map(|item| match item.kind {
        NFTA_DEVICE_NAME => named(item),
        // Anything but a name is a wildcard.
        _ => Scope::Everything,
    });
    listed.collect()
}

fn request(protocol: NetfilterProtoFamily, message: NfTablesMessage) -> NetfilterMessage {
    NetfilterMessage::new(NetfilterHeader::new(protocol, 0, 0), message)
}

fn split(message: Message<'_>) -> Option<(NetfilterProtoFamily, Attributes<'_>)> {
    let header = NetfilterHeader::parse(message.payload).ok()?;
    Some((header.family, message.after(&header)))
}
