//! nftables chains on the forwarding path. `iptables-nft` makes these too.

use std::io;

use forward::Reason;
use linux::netlink::{Attribute, Attributes, Error, Message, NETFILTER, Raw, Socket};
use rustix::io::Errno;

use super::{Device, FIREWALL_REMEDY, FORWARDING_HOOKS, Finding, NAT_REMEDY, Scope, hook_name};
use linux::Family;

/// The size of `struct nfgenmsg`.
const HEADER_LEN: usize = 4;
const NFTA_TABLE_NAME: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_DEVICE_NAME: u16 = 1;
const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NF_INET_INGRESS: u32 = 5;
const NF_NETDEV_INGRESS: u32 = 0;

/// A base chain that forwarded packets pass.
struct Chain {
    /// An `NFPROTO_*` value.
    protocol: u8,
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
    let dormant = socket.dump(&request(libc::NFT_MSG_GETTABLE, 0), |message| {
        let attributes = message.attributes(HEADER_LEN);
        let table = (
            *message.payload.first()?,
            attributes.get(NFTA_TABLE_NAME)?.text(),
        );
        (number(&attributes, NFTA_TABLE_FLAGS)? & NFT_TABLE_F_DORMANT != 0).then_some(table)
    })?;
    let mut findings = Vec::new();
    for chain in socket.dump(&request(libc::NFT_MSG_GETCHAIN, 0), Chain::parse)? {
        let Chain {
            protocol,
            family_name,
            table,
            name,
            hook,
            ..
        } = &chain;
        let rules = request(libc::NFT_MSG_GETRULE, *protocol)
            .text(NFTA_RULE_TABLE, table)
            .text(NFTA_RULE_CHAIN, name);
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

impl Chain {
    fn parse(message: Message<'_>) -> Option<Self> {
        let protocol = *message.payload.first()?;
        let (family_name, family) = match protocol.into() {
            libc::NFPROTO_INET => ("inet", None),
            libc::NFPROTO_IPV4 => ("ip", Some(Family::V4)),
            libc::NFPROTO_IPV6 => ("ip6", Some(Family::V6)),
            libc::NFPROTO_NETDEV => ("netdev", None),
            _ => return None,
        };
        let attributes = message.attributes(HEADER_LEN);
        let hook = attributes.get(NFTA_CHAIN_HOOK)?.nested();
        let per_device = i32::from(protocol) == libc::NFPROTO_NETDEV;
        let (hook, scopes) = match (per_device, number(&hook, NFTA_HOOK_HOOKNUM)?) {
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
            table: attributes.get(NFTA_CHAIN_TABLE)?.text(),
            name: attributes.get(NFTA_CHAIN_NAME)?.text(),
            hook,
            accepts: number(&attributes, NFTA_CHAIN_POLICY) == Some(libc::NF_ACCEPT as u32),
            translates: attributes
                .get(NFTA_CHAIN_TYPE)
                .is_some_and(|kind| kind.text() == "nat"),
            scopes,
        })
    }
}

fn devices(hook: &Attributes<'_>, scope: fn(Device) -> Scope) -> Vec<Scope> {
    let named = |name: Attribute<'_>| scope(Device::Named(name.text()));
    match hook.get(NFTA_HOOK_DEVS) {
        Some(list) => (list.nested())
            // Anything but a name is a wildcard.
            .map(|item| {
                if item.kind == NFTA_DEVICE_NAME {
                    named(item)
                } else {
                    Scope::Everything
                }
            })
            .collect(),
        None => hook.get(NFTA_HOOK_DEV).map(named).into_iter().collect(),
    }
}

fn request(message: libc::c_int, protocol: u8) -> Raw {
    Raw::new(
        (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16,
        &[protocol, 0, 0, 0],
    )
}

fn number(attributes: &Attributes<'_>, kind: u16) -> Option<u32> {
    attributes.get(kind)?.u32().map(u32::from_be)
}
