//! nftables chains on the forwarding path. `iptables-nft` makes these too.

use std::io;

use forward::Reason;
use linux::netlink::packet::{Nla, Parseable};
use linux::netlink::{Attribute, Error, Message, NETFILTER, Socket};
use netlink_packet_netfilter::nftables::{
    ChainAttribute, ChainMessage, Hook, NfTablesMessage, RuleAttribute, RuleMessage,
    TableAttribute, TableFlags, TableMessage,
};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterProtoFamily};
use rustix::io::Errno;

use super::{Device, FIREWALL_REMEDY, FORWARDING_HOOKS, Finding, NAT_REMEDY, Scope, hook_name};
use linux::Family;

const NFTA_DEVICE_NAME: u16 = 1;
const NF_INET_INGRESS: u32 = 5;
const NF_NETDEV_INGRESS: u32 = 0;

/// A base chain that forwarded packets pass.
struct Chain {
    protocol: NetfilterProtoFamily,
    family_name: &'static str,
    family: Option<Family>,
    table: String,
    name: String,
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
    for chain in socket.dump(&request(NetfilterProtoFamily::Unspec, chains), |it| {
        Some(decode(it))
    })? {
        // To skip a chain that does not decode would be to bypass its rules.
        let (protocol, message) = chain.ok_or(Error::Socket(Errno::BADMSG))?;
        let Some(chain) = Chain::new(protocol, message) else {
            continue;
        };
        let Chain {
            protocol,
            family_name,
            table,
            name,
            hook,
            ..
        } = &chain;
        let attributes = vec![
            RuleAttribute::Table(table.clone()),
            RuleAttribute::Chain(name.clone()),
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
        let (table, name) = (table.escape_debug(), name.escape_debug());
        let (acts, remedy) = match chain.translates {
            true => ("does NAT", NAT_REMEDY),
            false => ("acts", FIREWALL_REMEDY),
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

fn dormant_table(message: Message<'_>) -> Option<(NetfilterProtoFamily, String)> {
    let (protocol, TableMessage { attributes }) = decode(message)?;
    let (mut name, mut is_dormant) = (None, false);
    for attribute in attributes {
        match attribute {
            TableAttribute::Name(text) => name = Some(text),
            TableAttribute::Flags(flags) => is_dormant = flags.contains(TableFlags::Dormant),
            _ => {}
        }
    }
    is_dormant.then_some((protocol, name?))
}

impl Chain {
    fn new(protocol: NetfilterProtoFamily, message: ChainMessage) -> Option<Self> {
        let (family_name, family) = match protocol {
            NetfilterProtoFamily::Inet => ("inet", None),
            NetfilterProtoFamily::IPv4 => ("ip", Some(Family::V4)),
            NetfilterProtoFamily::IPv6 => ("ip6", Some(Family::V6)),
            NetfilterProtoFamily::NetDev => ("netdev", None),
            _ => return None,
        };
        let (mut table, mut name, mut hook) = (None, None, Vec::new());
        let (mut accepts, mut translates) = (false, false);
        for attribute in message.attributes {
            match attribute {
                ChainAttribute::Table(text) => table = Some(text),
                ChainAttribute::Name(text) => name = Some(text),
                ChainAttribute::Hook(parts) => hook = parts,
                ChainAttribute::Policy(policy) => accepts = policy == libc::NF_ACCEPT as u32,
                ChainAttribute::Type(kind) => translates = kind == "nat",
                _ => {}
            }
        }
        let number = hook.iter().find_map(|part| match part {
            Hook::Number(number) => Some(u32::from(*number)),
            _ => None,
        });
        let (hook, scopes) = match (protocol == NetfilterProtoFamily::NetDev, number?) {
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
            table: table?,
            name: name?,
            hook,
            accepts,
            translates,
            scopes,
        })
    }
}

fn devices(hook: &[Hook], scope: fn(Device) -> Scope) -> Vec<Scope> {
    let mut scopes = Vec::new();
    for part in hook {
        match part {
            Hook::NetDevices(list) => {
                let listed = list.iter().map(|item| match item.kind() {
                    NFTA_DEVICE_NAME => scope(Device::Named(text_of(item))),
                    // Anything but a name is a wildcard.
                    _ => Scope::Everything,
                });
                return listed.collect();
            }
            Hook::NetDeviceName(name) => scopes.push(scope(Device::Named(name.clone()))),
            _ => {}
        }
    }
    scopes
}

fn text_of(attribute: &impl Nla) -> String {
    let (kind, mut value) = (attribute.kind(), vec![0; attribute.value_len()]);
    attribute.emit_value(&mut value);
    Attribute {
        kind,
        value: &value,
    }
    .text()
}

fn request(protocol: NetfilterProtoFamily, message: NfTablesMessage) -> NetfilterMessage {
    NetfilterMessage::new(NetfilterHeader::new(protocol, 0, 0), message)
}

fn decode<T: Parseable<[u8]>>(message: Message<'_>) -> Option<(NetfilterProtoFamily, T)> {
    let header = NetfilterHeader::parse(message.payload).ok()?;
    Some((header.family, T::parse(message.after(&header).0).ok()?))
}
