//! The firewalls that ordinary routers have, all set up to the same end.

mod equivalents;
mod real;

use std::fs;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use crate::{Family, Node, stdout_of};

/// A rule set for a router between network 1, inside, and network 2, outside.
///
/// - Connections from inside pass. They are masqueraded in the families of [`Self::masquerades`].
/// - TCP and UDP from outside to the router's [`Self::PUBLISHED_PORT`] go to host 2 inside, at
///   [`Self::SERVICE_PORT`].
/// - Nothing else gets in from outside, and nothing gets out to [`Self::BLOCKED_PORT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firewall {
    /// Written by the real ufw.
    Ufw,
    /// Written by the real firewalld.
    Firewalld,
    /// As Docker writes them with `iptables-nft`, for a network with IPv6.
    Docker,
    /// As libvirt writes them with `iptables-nft`, for a NAT network.
    Libvirt,
    /// In nftables, with MSS clamping and rate-limited logging.
    HomeGateway,
}

impl Firewall {
    pub const ALL: [Self; 5] = [
        Self::Ufw,
        Self::Firewalld,
        Self::Docker,
        Self::Libvirt,
        Self::HomeGateway,
    ];
    pub const PUBLISHED_PORT: u16 = 8080;
    pub const SERVICE_PORT: u16 = 80;
    pub const BLOCKED_PORT: u16 = 25;

    /// The programs that [`Self::install`] runs.
    pub fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Ufw => &["ufw", "iptables-nft"],
            Self::Firewalld => &["firewalld", "firewall-cmd", "dbus-daemon"],
            Self::Docker | Self::Libvirt => &["iptables-nft-restore", "ip6tables-nft-restore"],
            Self::HomeGateway => &["nft"],
        }
    }

    pub fn masquerades(self, family: Family) -> bool {
        family == Family::V4 || self == Self::Docker
    }

    /// Puts the rules in place, for the interfaces of these names. No program stays running.
    pub fn install(self, router: &Node, inside: &str, outside: &str) -> Result<()> {
        match self {
            Self::Ufw => real::ufw(router, inside, outside),
            Self::Firewalld => real::firewalld(router, inside, outside),
            Self::Docker => equivalents::docker(router, inside),
            Self::Libvirt => equivalents::libvirt(router, inside, outside),
            Self::HomeGateway => equivalents::home_gateway(router, inside, outside),
        }
        .with_context(|| format!("cannot set up {self:?}"))
    }

    /// Runs a script of nft's as one transaction.
    pub fn nft(router: &Node, script: &str) -> Result<()> {
        feed(router, "nft", &["--file"], script)
    }

    /// Replaces the tables that `rules` names, in the format of `iptables-save`.
    pub fn iptables(router: &Node, family: Family, rules: &str) -> Result<()> {
        let program = match family {
            Family::V4 => "iptables-nft-restore",
            Family::V6 => "ip6tables-nft-restore",
        };
        feed(router, program, &[], rules)
    }
}

fn feed(router: &Node, program: &str, options: &[&str], text: &str) -> Result<()> {
    let file = router.lab().new_dir("rules")?.join("rules");
    fs::write(&file, text)?;
    stdout_of(router.command(program).args(options).arg(file)).map(drop)
}

/// Host 2 inside with the port of its service, as NAT statements take it.
fn service(family: Family) -> SocketAddr {
    (family.address(1, 2), Firewall::SERVICE_PORT).into()
}
