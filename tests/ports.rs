//! Which devices get the program, in which mode, and which are left to Linux.

use std::fmt::Write;

use lab::{Datagram, Family, Result, Ripwire, Tap, Veth, wait_until, wait_until_reaches};
use linux::ethtool::{Feature, Queues};
use serde_json::Value;

use crate::support::{
    Line, RIPWIRE, config, in_both_engines, new_lab, require, run_alone, start, wait_for_fast_path,
};

in_both_engines!(a_tag_beside_a_veths_frame_does_not_pass_for_none);

fn port(ripwire: &Ripwire, index: usize) -> Result<Value> {
    Ok(ripwire.json("show status")?["dataplane"]["ports"][index].take())
}

fn note(port: &Value) -> &str {
    port["note"].as_str().unwrap_or_default()
}

fn a_tag_beside_a_veths_frame_does_not_pass_for_none(engine: &str) -> Result<()> {
    require!();
    let net = Line::new()?;
    let eth0 = net.alice.port("eth0")?;
    let ripwire = net.start(engine)?;
    let (before, _sink) = (
        ripwire.counted("forwarded")?.total(),
        lab::Sink::open(&net.bob)?,
    );

    // A bridge takes the tag out of the frame, and the veth then carries it beside the frame.
    let stranger = net.lab.host("stranger")?;
    let (_, wire) = lab::link((&net.alice, "inner"), (&stranger, "eth0"))?;
    for command in [
        "add br0 up type bridge",
        "set inner master br0",
        "set eth0 master br0",
    ] {
        net.alice.exec(&format!("ip link {command}"))?;
    }
    let (source, destination) = (Line::alice(Family::V4), Line::bob(Family::V4));
    let datagram = Datagram {
        source_mac: wire.mac()?,
        destination_mac: net.west.mac()?,
        source: (source, 9).into(),
        destination: (destination, 9).into(),
        ttl: 64,
    };
    let (mut frame, tap) = (datagram.frame(b"for VLAN 99"), Tap::open(&wire)?);
    eth0.ethtool()?.set_feature(Feature::TxVlan, true)?;
    // The program believes the peer's last word until the next timer tick.
    let tick = || rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse);
    let changed = tick();
    wait_until("the timer has ticked", || Ok(tick() != changed))?;
    frame.splice(12..12, [0x81, 0, 0, 99]);
    wait_until("the tagged frames are left to Linux", || {
        (0..5).try_for_each(|_| tap.send(&frame))?;
        assert_eq!(ripwire.counted("forwarded")?.total(), before);
        Ok(ripwire.counted("unknown_interface")?.total() >= 20)
    })?;

    let untagged = datagram.frame(b"for no VLAN");
    wait_until("untagged frames keep the fast path", || {
        tap.send(&untagged)?;
        Ok(ripwire.counted("forwarded")?.by(engine) > before)
    })
}

#[test]
fn a_macvlan_on_a_card_of_another_namespace_is_left_to_linux_and_status_says_so() -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    net.alice.exec("ip link add guest link eth0 type macvlan")?;
    let index = net.alice.port("guest")?.index();
    let guest = net.alice.run(|| net.router.take_card(index, "guest"))?;

    let ripwire = start(&net.router, &config("xdp", &["guest", "east"]))?;

    let status = port(&ripwire, 0)?;
    assert_eq!(status["attachment"], "linux");
    assert!(note(&status).contains("in another namespace"), "{status}");
    assert_eq!(guest.state()?.xdp_program, None);
    wait_until_reaches(&net.alice, &net.bob, Line::bob(Family::V4))
}

#[test]
fn auto_leaves_a_veth_alone_until_the_printed_remedy_is_applied() -> Result<()> {
    require!("ethtool");
    let net = Line::of(Veth {
        untuned: true,
        ..Veth::default()
    })?;
    // Half the remedy: this peer takes redirects, and would still lose its large segments.
    net.bob.exec("ethtool -K eth0 gro on")?;
    let ripwire = start(&net.router, &config("auto", &["west", "east"]))?;

    for (index, own, host) in [(0, &net.west, &net.alice), (1, &net.east, &net.bob)] {
        let status = port(&ripwire, index)?;
        assert_eq!(status["attachment"], "linux", "{status}");
        assert_eq!(own.state()?.xdp_program, None);
        assert!(host.port("eth0")?.ethtool()?.feature(Feature::Tso)?);
        let remedy = note(&status).split('`').nth(1).unwrap_or_default();
        host.exec(&remedy.replace("PEER", "eth0"))?;
        assert!(!host.port("eth0")?.ethtool()?.feature(Feature::TxVlan)?);
    }

    net.wait_for_fast_path()?;
    assert_eq!(port(&ripwire, 0)?["note"], Value::Null);
    Ok(())
}

#[test]
fn generic_mode_is_for_a_stated_engine_and_ends_once_the_driver_agrees() -> Result<()> {
    require!();
    let net = Line::of(Veth {
        queues: 2,
        ..Veth::default()
    })?;
    let set_queues = |count| {
        let queues = Queues {
            rx: count,
            tx: count,
            combined: 0,
        };
        anyhow::Ok(net.west.ethtool()?.set_channels(queues)?)
    };
    // A veth refuses native XDP while its peer has more queues.
    set_queues(1)?;
    let ripwire = start(&net.router, &config("auto", &["west", "east"]))?;
    let west = port(&ripwire, 0)?;
    assert!(
        west["attachment"] == "linux" && note(&west).contains("generic XDP would slow it"),
        "{west}"
    );

    ripwire.configure(&config("xdp", &["west", "east"]))?;
    ripwire.text("reload")?;
    assert_eq!(port(&ripwire, 0)?["attachment"], "generic");
    assert!(ripwire.log().contains("generic mode"));
    net.wait_for_fast_path()?;

    set_queues(2)?;
    wait_until("it is native", || {
        Ok(port(&ripwire, 0)?["attachment"] == "native")
    })?;
    assert!(!net.west.state()?.xdp_generic);
    net.wait_for_fast_path()
}

#[test]
fn five_hundred_and_twelve_ports_take_the_fast_path() -> Result<()> {
    require!("ip");
    run_alone();
    let net = Line::new()?;
    let idle: Vec<_> = (0..510).map(|number| format!("idle{number}")).collect();
    let mut script = String::new();
    for name in &idle {
        writeln!(script, "link add {name} type veth peer name {name}p")?;
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, script)?;
    net.router
        .exec(&format!("ip -batch {}", file.path().display()))?;
    let names: Vec<_> = idle
        .iter()
        .map(String::as_str)
        .chain(["west", "east"])
        .collect();

    let ripwire = start(&net.router, &config("afxdp", &names))?;

    wait_for_fast_path(&net.alice, &net.router, &net.bob, Line::bob)?;
    let status = ripwire.json("show status")?;
    let ports = status["dataplane"]["ports"]
        .as_array()
        .into_iter()
        .flatten();
    assert_eq!(ports.filter(|it| it["attachment"] == "native").count(), 512);
    assert_eq!(
        status["dataplane"]["engine_note"],
        "workers serve at most 64 ports"
    );
    assert!(!ripwire.log().contains("no room"));
    Ok(())
}

#[test]
fn check_and_doctor_warn_past_the_limit_of_interfaces() -> Result<()> {
    require!();
    let router = new_lab()?.router("router")?;
    for count in [1024, 1025] {
        let table = |number| format!("[[interface]]\nname = 'p{number}'\noptional = true\n");
        let ripwire = Ripwire::new(&router, RIPWIRE, &String::from_iter((0..count).map(table)))?;
        for command in ["check --json", "doctor --json"] {
            let report = String::from_utf8(ripwire.command(command).output()?.stdout)?;
            assert_eq!(
                report.contains("1,024 interfaces"),
                count > 1024,
                "{command}"
            );
        }
    }
    Ok(())
}
