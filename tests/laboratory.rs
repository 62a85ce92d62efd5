//! The lab's instruments, tried on plain Linux: every other test trusts what they read.

use std::net::SocketAddr;
use std::time::Duration;

use lab::{Datagram, Family, Flood, IMIX, PATIENCE, Result, Sink, Stream, Tap, wait_until};

use crate::support::{Line, new_lab, require};

#[test]
fn a_stream_counts_exactly_what_the_router_refused() -> Result<()> {
    require!();
    let net = Line::new()?;
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V4))?;
    stream.wait_for(10)?;

    net.router.sysctl("ipv4/ip_forward", "0")?;
    wait_until("some are refused", || {
        Ok(net.router.counter("IpInAddrErrors")? >= 20)
    })?;
    net.router.sysctl("ipv4/ip_forward", "1")?;
    stream.wait_for(10)?;

    let report = stream.finish()?;
    assert_eq!(report.lost, net.router.counter("IpInAddrErrors")?);
    assert_eq!(report.sent - report.lost, net.router.forwarded_by_linux()?);
    assert!(
        report.longest_outage >= Duration::from_millis(15),
        "{report:?}"
    );
    Ok(())
}

#[test]
fn a_sink_counts_a_flood_to_many_destinations() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut sink = Sink::open(&net.bob)?;
    for family in Family::BOTH {
        net.bob.own(family.network(9))?;
        net.router.add_route(family.network(9), Line::bob(family))?;
        lab::transfer(&net.alice, &net.bob, Line::bob(family), 100_000)?;
        let before = sink.received()?;

        let destinations = (1..=200).map(|host| family.address(9, host)).collect();
        let flood = Flood::new(
            &net.alice.port("eth0")?,
            net.west.mac()?,
            Line::alice(family),
            destinations,
        )?;
        assert_eq!(flood.sizes(&IMIX).send(200, PATIENCE)?.frames, 200);

        wait_until("all arrive", || Ok(sink.received()? == before + 200))?;
    }
    assert_eq!(
        net.bob.counter("UdpInCsumErrors")? + net.bob.counter("Udp6InCsumErrors")?,
        0
    );
    Ok(())
}

#[test]
fn a_tap_sees_a_frame_as_the_router_rewrote_it() -> Result<()> {
    require!();
    let net = Line::new()?;
    let (near, far) = (net.alice.port("eth0")?, net.bob.port("eth0")?);
    let capture = Tap::open(&far)?;
    for family in Family::BOTH {
        let sent = Datagram {
            source_mac: near.mac()?,
            destination_mac: net.west.mac()?,
            source: SocketAddr::new(Line::alice(family), 1),
            destination: SocketAddr::new(Line::bob(family), 2),
            ttl: 9,
        };
        Tap::open(&near)?.send(&sent.frame(b"hello"))?;

        let forwarded = Datagram {
            source_mac: net.east.mac()?,
            destination_mac: far.mac()?,
            ttl: 8,
            ..sent
        };
        assert_eq!(
            capture.wait_for(|frame| frame.ends_with(b"hello"))?,
            forwarded.frame(b"hello")
        );
    }
    Ok(())
}

#[test]
fn a_node_takes_even_a_detached_grandchild_with_it() -> Result<()> {
    require!("sh", "setsid");
    let node = new_lab()?.host("host")?;
    node.spawn(node.command("sh").args(["-c", "setsid sleep 100 &"]))?
        .wait()?;
    let [orphan] = node.processes()?[..] else {
        panic!("the grandchild is not alone")
    };

    drop(node);

    assert!(std::fs::read_link(format!("/proc/{orphan}/ns/net")).is_err());
    Ok(())
}
