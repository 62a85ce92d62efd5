//! One ripwire with a neighbour on each of several links, so that many cases share one wait.

use std::fmt::Display;
use std::net::IpAddr;

use anyhow::Context;
use lab::{
    Daemon, Family, IpNet, Lab, Node, Peer, PeerConfig, Result, Ripwire, join, link, wait_for,
};
use serde_json::Value;

use crate::support::{new_lab, start};

/// ```text
/// stub 0 ── [hub] pN ──network N── eth0 [spoke N] ── stub N
/// ```
/// The hub is host 1 of each network and the spoke host 2. Spokes count from 1.
pub struct Star {
    pub hub: Node,
    spokes: Vec<Node>,
}

impl Star {
    pub fn new(spokes: usize) -> Result<Self> {
        let lab = new_lab()?;
        let hub = router_with_stub(&lab, 0)?;
        let add_spoke = |number| {
            let spoke = router_with_stub(&lab, number)?;
            join(number, (&hub, &format!("p{number}")), (&spoke, "eth0"))?;
            Ok(spoke)
        };
        let spokes = (1..).take(spokes).map(add_spoke).collect::<Result<_>>()?;
        Ok(Self { hub, spokes })
    }

    pub fn spoke(&self, number: u8) -> &Node {
        &self.spokes[usize::from(number) - 1]
    }

    /// Starts ripwire in the hub, with keys for `[rip]` and for each port in turn.
    pub fn start(&self, rip: &str, ports: &[impl Display]) -> Result<Ripwire> {
        start(&self.hub, &hub_config(rip, ports))
    }

    /// Starts a peer as it comes.
    pub fn peer(&self, daemon: Daemon, number: u8) -> Result<Peer> {
        self.peer_with(daemon, number, |_| {})
    }

    pub fn peer_with(
        &self,
        daemon: Daemon,
        number: u8,
        adjust: impl FnOnce(&mut PeerConfig),
    ) -> Result<Peer> {
        let mut config = PeerConfig::on(&["eth0"]);
        adjust(&mut config);
        Peer::start(daemon, self.spoke(number), &config)
    }

    /// Starts another ripwire in a spoke.
    pub fn ripwire(&self, number: u8, port: &str) -> Result<Ripwire> {
        start(self.spoke(number), &config("", [("eth0", port)]))
    }

    /// Gives a router, the hub being 0, static routes into its stub, which it then announces.
    pub fn announce(&self, number: u8, prefixes: impl IntoIterator<Item = IpNet>) -> Result<()> {
        announce(
            if number == 0 {
                &self.hub
            } else {
                self.spoke(number)
            },
            number,
            prefixes,
        )
    }

    /// Waits until the hub and a peer have each other's stubs, in both families.
    pub fn wait_for_exchange(&self, number: u8, peer: &Peer) -> Result<()> {
        for family in Family::BOTH {
            self.hub.wait_for_route(stub(family, number))?;
            peer.wait_for_route(stub(family, 0))?;
        }
        Ok(())
    }
}

pub fn hub_config(rip: &str, ports: &[impl Display]) -> String {
    config(rip, (1..).map(|number| format!("p{number}")).zip(ports))
}

/// No periodic update and no timeout comes within a test, so all that happens is prompted.
pub fn config(rip: &str, ports: impl IntoIterator<Item = (impl Display, impl Display)>) -> String {
    let mut config = format!("[dataplane]\nengine = 'xdp'\n[rip]\n{rip}\n");
    for (key, value) in [
        ("update_interval", "'300s'"),
        ("timeout", "'1800s'"),
        ("trigger_delay", "['10ms', '50ms']"),
        ("redistribute", "['connected', 'static']"),
    ] {
        if !rip.lines().any(|line| line.trim_start().starts_with(key)) {
            config += &format!("{key} = {value}\n");
        }
    }
    for (name, keys) in ports {
        config += &format!("[[interface]]\nname = '{name}'\n{keys}\n");
    }
    config
}

/// A whole class C network, since BIRD's RIPv1 knows no subnets, or its IPv6 twin.
pub fn stub(family: Family, number: u8) -> IpNet {
    on_stub(family, number, 0)
}

fn on_stub(family: Family, number: u8, host: u8) -> IpNet {
    net(&match family {
        Family::V4 => format!("192.168.{number}.{host}/24"),
        Family::V6 => format!("fd01:{number}::{host}/64"),
    })
}

pub fn router_with_stub(lab: &Lab, number: u8) -> Result<Node> {
    let router = lab.router(&format!("router{number}"))?;
    let (port, _) = link((&router, "stub"), (&router, "stub-end"))?;
    for family in Family::BOTH {
        port.add_address(on_stub(family, number, 1))?;
    }
    Ok(router)
}

pub fn announce(
    router: &Node,
    number: u8,
    prefixes: impl IntoIterator<Item = IpNet>,
) -> Result<()> {
    let via_stub = |prefix: IpNet| {
        let family = if prefix.addr().is_ipv4() {
            Family::V4
        } else {
            Family::V6
        };
        (prefix, on_stub(family, number, 2).addr())
    };
    router.add_routes(prefixes.into_iter().map(via_stub))
}

pub fn net(prefix: &str) -> IpNet {
    prefix.parse().expect("a prefix")
}

/// The address by which a node's neighbours know it as a next hop.
pub fn next_hop(node: &Node, port: &str, ipv4: IpAddr, family: Family) -> Result<IpAddr> {
    Ok(match family {
        Family::V4 => ipv4,
        Family::V6 => node.port(port)?.wait_for_link_local()?.into(),
    })
}

/// The first row of a JSON table that has this value in that field.
pub fn row(table: &Value, field: &str, value: impl Display) -> Result<Value> {
    let mut rows = table.as_array().context("not a table")?.iter();
    let found = rows.find(|row| row[field] == value.to_string());
    found
        .cloned()
        .with_context(|| format!("no row has {field} {value} in {table}"))
}

/// An interface's row of RIP counters.
pub fn counters(ripwire: &Ripwire, interface: impl Display) -> Result<Value> {
    row(&ripwire.json("show counters")?["rip"], "name", interface)
}

/// Waits until a packet has been ignored on an interface for this reason.
pub fn wait_for_ignored(ripwire: &Ripwire, interface: impl Display, reason: &str) -> Result<u64> {
    wait_for(&format!("{interface} ignores a packet as {reason}"), || {
        let ignored = &counters(ripwire, &interface)?["ignored_packets"];
        ignored[reason]
            .as_u64()
            .with_context(|| format!("it has {ignored}"))
            .map(Some)
    })
}

/// Waits until a prefix is in RIP's table with this metric, and returns its row.
pub fn wait_for_metric(ripwire: &Ripwire, prefix: IpNet, metric: u8) -> Result<Value> {
    wait_for(&format!("{prefix} has the metric {metric}"), || {
        let route = row(
            &ripwire.json(&format!("show routes {prefix}"))?,
            "prefix",
            prefix,
        )?;
        anyhow::ensure!(route["metric"] == metric, "it is {route}");
        Ok(Some(route))
    })
}

pub fn wait_for_gateways(node: &Node, prefix: IpNet, gateways: &[IpAddr]) -> Result<()> {
    wait_for(
        &format!("{} reaches {prefix} by {gateways:?}", node.name()),
        || {
            let found = node.route(prefix)?.context("there is no route")?.gateways;
            let same =
                found.len() == gateways.len() && gateways.iter().all(|it| found.contains(it));
            anyhow::ensure!(same, "it goes by {found:?}");
            Ok(Some(()))
        },
    )
}

pub fn reload(ripwire: &Ripwire, config: &str) -> Result<()> {
    ripwire.configure(config)?;
    ripwire.text("reload").map(drop)
}
