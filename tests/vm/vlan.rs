//! 802.1Q sub-interfaces on the fast path.

use std::net::SocketAddr;
use std::time::Duration;

use lab::{Datagram, Family, Result, Tap, transfer, wait_until};

use crate::support::capture::{Capture, tagged};
use crate::support::{Line, config, host_on_vlan, start, wait_for_fast_path};

#[test]
#[ignore = "needs cargo xtask vm"]
fn xdp() -> Result<()> {
    tags_are_added_changed_and_removed("xdp")
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn afxdp() -> Result<()> {
    tags_are_added_changed_and_removed("afxdp")
}

fn tags_are_added_changed_and_removed(engine: &str) -> Result<()> {
    super::insist_on_the_vm()?;
    let net = Line::new()?;
    let ten = host_on_vlan(&net.router, "west", &net.alice, 10)?;
    let eleven = host_on_vlan(&net.router, "west", &net.alice, 11)?;
    let twenty = host_on_vlan(&net.router, "east", &net.bob, 20)?;
    let ripwire = start(
        &net.router,
        &config(engine, &["west", "east", "west.10", "west.11", "east.20"]),
    )?;

    // Tagged to tagged, on one trunk, tagged to plain, and plain to tagged.
    for (from, to, network) in [
        (&ten, &twenty, 20),
        (&ten, &eleven, 11),
        (&ten, &net.bob, 2),
        (&net.alice, &twenty, 20),
    ] {
        wait_for_fast_path(from, &net.router, to, |family| family.address(network, 2))?;
    }
    // Frames of the full MTU, which the tag makes longer still.
    wait_for_fast_path(&twenty, &net.router, &net.alice, Line::alice)?;
    let by_linux = net.router.forwarded_by_linux()?;
    for family in Family::BOTH {
        transfer(&net.alice, &twenty, family.address(20, 2), 50_000)?;
        transfer(&twenty, &net.alice, Line::alice(family), 50_000)?;
    }
    assert_eq!(net.router.forwarded_by_linux()?, by_linux);
    assert!(ripwire.counted("forwarded")?.by(engine) > 0);

    // A frame of a VLAN that the router does not have is not routed as if it had no tag.
    let (near, capture) = (net.alice.port("eth0")?, Tap::open(&net.bob.port("eth0")?)?);
    let datagram = Datagram {
        source_mac: near.mac()?,
        destination_mac: net.west.mac()?,
        source: SocketAddr::new(Line::alice(Family::V4), 1),
        destination: SocketAddr::new(Line::bob(Family::V4), 9),
        ttl: 64,
    };
    let mut stray = datagram.frame(b"stray");
    stray.splice(12..12, [0x81, 0, 0, 99]);
    let unknown = ripwire.counted("unknown_interface")?.total();
    Tap::open(&near)?.send(&stray)?;
    wait_until("it is left to Linux", || {
        Ok(ripwire.counted("unknown_interface")?.total() > unknown)
    })?;
    while let Some(frame) = capture.receive(Duration::ZERO)? {
        assert!(!frame.ends_with(b"stray"));
    }

    // A capture has the tag before it is popped or changed, and after it is pushed.
    let mut trace = Capture::start(&ripwire, "--port 9")?;
    let mut expected = Vec::new();
    for (old, new, network) in [(10, 0, 2), (10, 20, 20), (0, 20, 20)] {
        let destination = SocketAddr::new(Family::V4.address(network, 2), 9);
        let payload = [old + new; 1400];
        let datagram = Datagram {
            destination,
            ..datagram
        };
        let frame = tagged(&datagram.frame(&payload), old);
        Tap::open(&near)?.send(&frame)?;
        let arrived = capture.wait_for(|it| it.ends_with(&payload))?;
        expected.extend([frame, tagged(&arrived, new)]);
    }
    assert!(trace.interrupt()? == expected, "{}", trace.process.log());
    Ok(())
}
