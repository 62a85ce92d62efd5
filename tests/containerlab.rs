//! The containerlab topology, with a namespace in place of each container.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use lab::{Family, Node, Result, Ripwire, Veth, stdout_of, transfer};
use serde::Deserialize;

use crate::support::{new_lab, project_file, require, start, wait_for_fast_path};

#[derive(Deserialize)]
struct Topology {
    nodes: BTreeMap<String, Container>,
    links: Vec<Link>,
}

#[derive(Deserialize)]
struct Container {
    #[serde(default)]
    binds: Vec<String>,
    exec: Vec<String>,
}

#[derive(Deserialize)]
struct Link {
    endpoints: [String; 2],
}

#[test]
fn the_topology_routes_on_the_fast_path() -> Result<()> {
    require!("yq", "ip", "ethtool", "sysctl");
    let folder = project_file("packaging/container");
    let mut yq = Command::new("yq");
    let json = stdout_of(yq.arg(".topology").arg(folder.join("ripwire.clab.yml")))?;
    let topology: Topology = serde_json::from_str(&json)?;

    // In containerlab's order: the containers start, then get their links, then run their `exec` lines.
    let lab = new_lab()?;
    let mut nodes: BTreeMap<&str, Node> = BTreeMap::new();
    let mut routers: Vec<Ripwire> = Vec::new();
    for (name, container) in &topology.nodes {
        let node = lab.host(name)?;
        let mut binds = container.binds.iter();
        if let Some(file) = binds.find_map(|it| it.strip_suffix(":/etc/ripwire/ripwire.toml:ro")) {
            routers.push(start(&node, &fs::read_to_string(folder.join(file))?)?);
        }
        nodes.insert(name, node);
    }
    let veth = Veth {
        mtu: 9500,
        untuned: true,
        ..Veth::default()
    };
    for link in &topology.links {
        let [one, other] = link.endpoints.each_ref().map(|end| {
            let (node, port) = end.split_once(':').expect("an endpoint is NODE:PORT");
            (&nodes[node], port)
        });
        veth.link(one, other)?;
    }
    for (name, container) in &topology.nodes {
        for line in &container.exec {
            nodes[name.as_str()].exec(line)?;
        }
    }

    let h2 = |family| match family {
        Family::V4 => [10, 0, 2, 2].into(),
        Family::V6 => [0xfd00, 2, 0, 0, 0, 0, 0, 2].into(),
    };
    for (router, lans) in [
        ("r1", ["10.0.2.0/24", "fd00:2::/64"]),
        ("r2", ["10.0.1.0/24", "fd00:1::/64"]),
    ] {
        for lan in lans {
            nodes[router].wait_for_route(lan)?;
        }
    }
    for router in &routers {
        wait_for_fast_path(&nodes["h1"], router.node(), &nodes["h2"], h2)?;
    }
    for family in Family::BOTH {
        transfer(&nodes["h1"], &nodes["h2"], h2(family), 100_000)?;
    }
    Ok(())
}
