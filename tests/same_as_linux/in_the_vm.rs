//! Kinds of device that a trimmed kernel lacks. `cargo xtask vm` runs these.

use anyhow::Context;
use lab::{Family, Result};
use linux::ethtool::Feature;

use super::frames::{Frame, Generator};
use super::random;
use super::story::Fast::{All, OuterOnly};
use super::story::Story;
use super::twins::{PORTS, Twins, Wiring};
use crate::support::Line;

#[test]
#[ignore = "needs 802.1Q"]
fn vlans_in_the_xdp_engine() -> Result<()> {
    vlans("xdp")
}

#[test]
#[ignore = "needs 802.1Q"]
fn vlans_in_the_afxdp_engine() -> Result<()> {
    vlans("afxdp")
}

fn vlans(engine: &str) -> Result<()> {
    let twins = Twins::new(engine, Wiring::Vlans)?;
    between_all_ports(&twins)?;
    random::run(&twins, 4).map(drop)
}

/// With VLANs, tags are added, removed and exchanged.
pub fn between_all_ports(twins: &Twins) -> Result<()> {
    let mut g = Generator::new(0);
    for from in 0..PORTS {
        for to in (0..PORTS).filter(|&to| to != from) {
            let frames = Family::BOTH.map(|family| {
                [28, 100, 1500].map(|length| {
                    Frame::udp(from, g.sender(family, from), g.sender(family, to), length)
                })
            });
            twins
                .expect_fast(frames.as_flattened())
                .with_context(|| format!("from p{from} to p{to}"))?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs 802.1Q, bonding and ipvlan"]
fn devices_that_leave_a_port_to_linux() -> Result<()> {
    let mut story = Story::new("xdp", Wiring::Vlans)?;
    story.run("$IP route add $INNER via $G2")?;
    story.step_reporting(
        "ip link set p2 type vlan egress-qos-map 0:5",
        &["kernel_setting"],
        OuterOnly,
    )?;
    story.step("ip link set p2 type vlan egress-qos-map 0:0", All)?;
    story.step_reporting(
        "ip link add link p3 name guest up type ipvlan",
        &["enslaved"],
        All,
    )?;
    story.step("ip link del guest", All)?;
    story.step_reporting(
        "ip link add both up type bond; ip link set p3 down; ip -6 address flush dev p3; ip link set p3 master both",
        &["enslaved"],
        All,
    )
}

/// A ping has no checksum to offload, so GRE offloads its own.
#[test]
#[ignore = "needs GRE"]
fn gre_with_checksums() -> Result<()> {
    let net = Line::new()?;
    let ripwire = net.start("xdp")?;
    let ends = [Line::alice(Family::V4), Line::bob(Family::V4)];
    for (side, node) in [&net.alice, &net.bob].into_iter().enumerate() {
        let (local, remote) = (ends[side], ends[1 - side]);
        node.exec(&format!(
            "ip link add tunnel up type gre local {local} remote {remote} csum"
        ))?;
        let address = Family::V4.on_link(10, side as u8 + 1);
        node.port("tunnel")?.add_address(address)?;
        let device = node.port("eth0")?.ethtool()?;
        device.set_feature(Feature::TxChecksum, true)?;
    }
    let bob = Family::V4.address(10, 2);
    net.alice.exec(&format!("ping -c 1 -w 20 {bob}"))?;
    assert!(ripwire.counted("checksum_offload")?.total() >= 2);
    Ok(())
}
