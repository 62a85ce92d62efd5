//! The lab's instruments, tried on plain Linux: every other test trusts what they read.

use std::net::SocketAddr;
use std::time::Duration;

use lab::circuit::{Circuit, Expected, Flow, Gateway, Load, Script, Tester};
use lab::{Datagram, Family, Firewall, Flood, PATIENCE, Result, Sink, Stream, Tap, wait_until};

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

/// Ends by its count of frames.
const SHORT: Load = Load {
    warm_up: Duration::ZERO,
    duration: PATIENCE,
    most_frames: 2000,
};

/// A circuit whose router has the route of the script's flows.
fn routed_circuit(family: Family) -> Result<(Circuit, lab::IpNet, Script)> {
    // A closed loop would keep other tests' workers off its core.
    crate::support::run_alone();
    let (circuit, (prefix, flows)) = (Circuit::new(&new_lab()?)?, Flow::behind_one_route(family));
    (circuit.router()).add_route(prefix, Gateway::FIRST.address(family))?;
    Ok((circuit, prefix, Script::new(64, flows)?))
}

fn new_tester(circuit: &Circuit, script: &Script, expected: Expected) -> Result<Tester> {
    Tester::new(circuit, script, expected, Tester::default_cpu()?)
}

#[test]
fn a_tester_stops_at_either_limit_and_counts_what_the_router_forwarded() -> Result<()> {
    require!();
    for family in Family::BOTH {
        let (circuit, _, script) = routed_circuit(family)?;
        let mut tester = new_tester(&circuit, &script, Expected::Routed)?;
        let forwarded = || circuit.router().forwarded_by_linux();

        assert_eq!(tester.circulate(SHORT)?.complete()?.sent, 2000);
        assert_eq!(forwarded()?, 2000);
        assert_eq!(tester.converse(SHORT)?.complete()?.sent, 2000);
        assert_eq!(forwarded()?, 6000);
        assert_eq!(tester.circulate_one(SHORT)?.complete()?.sent, 2000);
        assert_eq!(forwarded()?, 8000);

        let brief = Load {
            duration: Duration::from_millis(5),
            most_frames: 5_000_000,
            ..SHORT
        };
        let sent = tester.circulate(brief)?.complete()?.sent;
        assert!(sent < brief.most_frames);
        assert_eq!(forwarded()?, 8000 + sent);
    }
    Ok(())
}

#[test]
fn a_tester_finds_each_fault_of_a_router() -> Result<()> {
    require!("nft");
    // Raw writes, after which nftables repairs no checksum.
    let faults = [
        (Family::V4, "ip ttl set 7"),
        (Family::V4, "@nh,80,16 set 0"),
        (Family::V4, "@th,48,16 set 1"),
        (Family::V6, "ip6 hoplimit set 7"),
        (Family::V6, "@th,48,16 set 1"),
    ];
    for family in Family::BOTH {
        let (circuit, prefix, script) = routed_circuit(family)?;
        let mut tester = new_tester(&circuit, &script, Expected::Routed)?;
        let mut assert_all_wrong = |fault: &str| {
            let tally = tester.circulate(SHORT)?;
            assert_eq!((tally.returned, tally.wrong), (0, tally.sent), "{fault}");
            assert!(tally.complete().is_err());
            anyhow::Ok(())
        };
        for (_, fault) in faults.iter().filter(|it| it.0 == family) {
            let chain = format!("chain c {{ type filter hook postrouting priority 0; {fault}; }}");
            Firewall::nft(circuit.router(), &format!("table inet t {{\n{chain}\n}}"))?;
            assert_all_wrong(fault)?;
            Firewall::nft(circuit.router(), "flush ruleset")?;
        }
        (circuit.router()).add_route(prefix, Gateway::nth(1).address(family))?;
        assert_all_wrong("another gateway")?;
    }

    let (circuit, _, script) = routed_circuit(Family::V4)?;
    let mut tester = new_tester(
        &circuit,
        &script,
        Expected::Translated([10, 0, 2, 1].into()),
    )?;
    assert_eq!(tester.circulate(SHORT)?.returned, 0);
    let masquerade =
        "table ip t { chain c { type nat hook postrouting priority 100; masquerade; }; }";
    Firewall::nft(circuit.router(), masquerade)?;
    tester.converse(SHORT)?.complete().map(drop)
}

#[test]
fn a_testers_script_holds_only_destinations_that_it_owns() {
    let stranger = Flow::to([192, 0, 2, 1].into(), Gateway::FIRST);
    assert!(Script::new(64, [stranger]).is_err());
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
        let mut flood = Flood::new(
            &net.alice.port("eth0")?,
            net.west.mac()?,
            Line::alice(family),
            destinations,
        )?;
        assert_eq!(flood.send(200, PATIENCE)?.frames, 200);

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
