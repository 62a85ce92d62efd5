//! `route get`, the status, the metrics and `trace` agree with each other, and with the packets.

use std::collections::BTreeSet;

use anyhow::ensure;
use lab::Family::V4;
use lab::{Result, Ripwire, Stream, wait_until};
use serde_json::json;

use super::monitoring::scrape;
use super::outcome;
use crate::support::{Line, config, in_both_engines, require, start};

in_both_engines!(a_port_that_is_off_or_takes_no_redirects);

/// The handoffs as `INTERFACE REASON`, which the status and the metrics must give alike.
fn handoffs(ripwire: &Ripwire) -> Result<BTreeSet<String>> {
    let status = ripwire.json("show status")?;
    let listed = status["kernel"]["handoffs"]
        .as_array()
        .into_iter()
        .flatten();
    let listed = BTreeSet::from_iter(
        listed.map(|it| format!("{} {}", it["interface"], it["reason"]).replace('"', "")),
    );
    let page = scrape(ripwire.node(), "127.0.0.1")?;
    let series = page.lines().filter(|it| it.starts_with("ripwire_handoff{"));
    let series = BTreeSet::from_iter(series.map(|line| {
        let values = Vec::from_iter(line.split('"').skip(1).step_by(2));
        values[1..].join(" ")
    }));
    ensure!(series == listed, "{series:?} are not {listed:?}");
    Ok(listed)
}

/// Waits until all say that alice's packets to bob end for this reason, and Linux's counter agrees.
fn all_say(net: &Line, ripwire: &Ripwire, reason: &str, places: &[&str]) -> Result<()> {
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(V4))?;
    let is_fast = reason == "forwarded";
    wait_until(&format!("all say {reason}"), || {
        let lookup = ripwire.json("route get 10.0.2.2")?;
        ensure!(
            lookup["to_linux"] == json!((!is_fast).then_some(reason)),
            "{lookup}"
        );
        let listed = handoffs(ripwire)?;
        ensure!(listed.iter().eq(places), "{listed:?}");
        if reason != "unknown_interface" {
            let story = ripwire.json("trace --to 10.0.2.2 -n 1")?;
            ensure!(story["reason"] == reason, "{story}");
        }
        let before = net.router.forwarded_by_linux()?;
        stream.wait_for(16)?;
        Ok(is_fast == (net.router.forwarded_by_linux()? == before))
    })
}

fn a_port_that_is_off_or_takes_no_redirects(engine: &str) -> Result<()> {
    require!("ethtool");
    let net = Line::new()?;
    let ripwire = net.start(engine)?;
    let towards_off = if engine == "xdp" {
        "egress_not_served"
    } else {
        "egress_takes_no_redirect"
    };
    for (port, reason) in [("east", towards_off), ("west", "unknown_interface")] {
        ripwire.text(&format!("fastpath off {port}"))?;
        let places = [towards_off, "unknown_interface"].map(|it| format!("{port} {it}"));
        all_say(&net, &ripwire, reason, &[&places[0], &places[1]])?;
        for command in ["show status", "route get 10.0.2.2"] {
            let printed = ripwire.text(command)?;
            let remedy = format!("ripwire fastpath on {port}");
            assert!(printed.contains(&remedy), "{printed}");
        }
        ripwire.text(&format!("fastpath on {port}"))?;
        all_say(&net, &ripwire, "forwarded", &[])?;
    }

    net.bob.exec("ethtool -K eth0 gro off")?;
    match engine {
        "xdp" => all_say(
            &net,
            &ripwire,
            "egress_takes_no_redirect",
            &["east egress_takes_no_redirect"],
        ),
        _ => all_say(&net, &ripwire, "forwarded", &[]),
    }
}

#[test]
fn route_get_names_the_ports_that_are_exceptions() -> Result<()> {
    require!("ip", "tc");
    let net = Line::new()?;
    let carol = net.lab.host("carol")?;
    lab::attach_host(3, (&net.router, "south"), &carol)?;
    net.router
        .exec("ip route add 10.9.0.0/16 nexthop via 10.0.2.2 nexthop via 10.0.3.2")?;
    let ripwire = start(&net.router, &config("xdp", &["west", "east", "south"]))?;
    net.wait_for_fast_path()?;
    ripwire.text("fastpath off south")?;

    let exceptions = |address: &str| {
        let lookup = ripwire.json(&format!("route get {address}"))?;
        anyhow::Ok(json!([
            lookup["to_linux"],
            lookup["except_from"],
            lookup["except_towards"]
        ]))
    };
    assert_eq!(
        exceptions("10.0.2.2")?,
        json!([null, { "south": "unknown_interface" }, {}])
    );
    assert_eq!(
        exceptions("10.9.0.1")?,
        json!([null, {}, { "south": "egress_not_served" }])
    );
    assert!(
        ripwire
            .text("route get 10.0.2.2")?
            .contains("from south: to Linux")
    );

    let _stream = Stream::start(&net.alice, &net.bob, Line::bob(V4))?;
    for (command, note) in [
        ("trace -n 1", "south is left to Linux"),
        ("top -n 1 --interval 1ms", "traffic on south"),
    ] {
        let (_, printed) = outcome(&mut ripwire.command(command))?;
        assert!(printed.contains(note), "{printed}");
    }

    // A shaper concerns one direction.
    net.router
        .exec("tc qdisc add dev west root tbf rate 1gbit burst 64k latency 10ms")?;
    for command in ["show status", "doctor"] {
        wait_until("the shaper's traffic is named", || {
            let (_, printed) = outcome(&mut ripwire.command(command))?;
            ensure!(
                printed.contains("the traffic that leaves by west"),
                "{printed}"
            );
            Ok(true)
        })?;
    }

    // This cause belongs to no interface.
    net.router.exec("sysctl net.ipv4.ip_forward_use_pmtu=1")?;
    wait_until("`route get` gives the remedy", || {
        let printed = ripwire.text("route get 10.0.2.2")?;
        Ok(printed.contains("ip_forward_use_pmtu=0"))
    })
}
