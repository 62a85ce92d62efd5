//! Senders on this machine, which leave their checksums for the last device to finish.

use std::net::IpAddr;

use anyhow::{Context, ensure};
use lab::{Family, Result, transfer};
use linux::ethtool::Feature;

use crate::support::{Line, in_both_engines, require};

in_both_engines!(tcp_in_tunnels);

const LENGTH: usize = 200_000;

/// Joins alice and bob by a VXLAN between these addresses of theirs. Returns theirs inside it.
fn tunnel(net: &Line, id: u8, ends: [IpAddr; 2], options: &str) -> Result<[[IpAddr; 2]; 2]> {
    for (side, node) in [&net.alice, &net.bob].into_iter().enumerate() {
        let (local, remote, port) = (ends[side], ends[1 - side], 5000 + u16::from(id));
        node.exec(&format!(
            "ip link add vx{id} mtu 1280 up type vxlan id {id} local {local} remote {remote} dstport {port} {options}"
        ))?;
        for family in Family::BOTH {
            let address = family.on_link(id, side as u8 + 1);
            node.port(&format!("vx{id}"))?.add_address(address)?;
        }
    }
    Ok(Family::BOTH.map(|family| [1, 2].map(|host| family.address(id, host))))
}

fn tcp_in_tunnels(engine: &str) -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    let _ripwire = net.start(engine)?;
    let [v4, v6] = Family::BOTH.map(|family| [Line::alice(family), Line::bob(family)]);
    let outer = tunnel(&net, 10, v4, "noudpcsum")?;
    for node in [&net.alice, &net.bob] {
        node.port("vx10")?.set_mtu(1450)?;
    }
    let tunnels = [
        outer,
        tunnel(&net, 11, v4, "udpcsum")?,
        tunnel(&net, 12, v6, "")?,
        tunnel(&net, 13, outer[0], "noudpcsum")?,
    ];
    let transfer_in_all = || {
        (tunnels.as_flattened().iter()).try_for_each(|&[_, bob]| {
            transfer(&net.alice, &net.bob, bob, LENGTH).with_context(|| format!("to {bob}"))
        })
    };

    let before = net.router.forwarded_by_linux()?;
    transfer_in_all()?;
    let slow = net.router.forwarded_by_linux()? - before;
    // Neighbour discovery in the tunnels is slow where it has a hop-by-hop header.
    ensure!(slow < 100, "Linux forwarded {slow} finished packets");

    for node in [&net.alice, &net.bob] {
        let device = node.port("eth0")?.ethtool()?;
        device.set_feature(Feature::TxChecksum, true)?;
    }
    transfer_in_all()
}
