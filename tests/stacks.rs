//! Bridges and macvlans with real hosts and a real VRRP daemon. `same_as_linux` compares them with Linux.

use std::time::{Duration, Instant};

use anyhow::ensure;
use lab::{Family, Node, Process, Result, Stream, wait_until};

use crate::support::{Line, config, new_lab, require, start, wait_for_fast_path};

#[test]
fn a_bridges_members_come_and_go_and_its_stations_stay_known() -> Result<()> {
    require!("ip", "bridge");
    let net = Line::bridged()?;
    let ripwire = net.start("xdp")?;
    wait_for_fast_path(&net.bob, &net.router, &net.alice, Line::alice)?;

    let carol = net.lab.host("carol")?;
    let (late, _) = lab::link((&net.router, "late"), (&carol, "eth0"))?;
    let wait_for_program = |wanted| {
        wait_until("the program follows", || {
            Ok(late.state()?.xdp_program.is_some() == wanted)
        })
    };
    ripwire.text("fastpath off west")?;
    net.router.exec("ip link set late master west")?;
    wait_until("a member of a bridge that is off is off too", || {
        Ok(ripwire
            .text("show status")?
            .contains("switched off on late"))
    })?;
    ensure!(
        ripwire
            .text("show status")?
            .contains("on west's member late")
    );
    ripwire.text("fastpath on late")?;
    wait_for_program(true)?;
    ensure!(net.router.port("member")?.state()?.xdp_program.is_none());
    wait_until("the stack is shown", || {
        let shown = ripwire.text("show interfaces")?;
        let rows = Vec::from_iter(
            shown
                .lines()
                .map(|it| Vec::from_iter(it.split_whitespace())),
        );
        ensure!(
            rows.contains(&vec!["late", "veth", "up", "forwarding", "native"]),
            "{shown}"
        );
        Ok(true)
    })?;
    ripwire.text("fastpath off west")?;
    wait_for_program(false)?;
    ensure!(
        ripwire
            .text("show status")?
            .contains("switched off on late")
    );
    ripwire.text("fastpath on west")?;
    wait_for_program(true)?;
    let streams = [
        lab::Stream::start(&net.alice, &net.bob, Line::bob(lab::Family::V4))?,
        lab::Stream::start(&net.bob, &net.alice, Line::alice(lab::Family::V4))?,
    ];
    let mut trace = ripwire.spawn("trace 10.0.2.2 -i west -n 20")?;
    ensure!(trace.wait()?.success());
    ensure!(
        trace.log().matches(" member xdp ").count() == 20,
        "{}",
        trace.log()
    );
    drop(streams);
    net.router.exec("ip link set late nomaster")?;
    wait_for_program(false)?;

    // Nothing but the stream comes from alice now, and the bridge sees none of that.
    let mac = linux::netlink::mac_text(net.alice.port("eth0")?.mac()?);
    net.alice.sysctl("ipv6/conf/all/disable_ipv6", "1")?;
    let alice = (Line::alice(Family::V4), net.alice.port("eth0")?.mac()?);
    net.west.set_neighbours([alice])?;
    (net.alice.port("eth0")?).set_neighbours([(Family::V4.address(1, 1), net.west.mac()?)])?;
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V4))?;
    stream.wait_for(50)?;
    let (before, since) = (ripwire.counted("unknown_station")?.total(), Instant::now());
    wait_until("the bridge has heard of her", || {
        let shown = net
            .router
            .exec("bridge -statistics -json fdb show br west dynamic")?;
        let entries: Vec<serde_json::Value> = serde_json::from_str(&shown)?;
        let is_fresh = entries
            .iter()
            .any(|it| it["mac"] == *mac && it["updated"] == 0);
        Ok(is_fresh && since.elapsed() > Duration::from_millis(1500))
    })?;
    ensure!(ripwire.counted("unknown_station")?.total() == before);

    drop(stream);
    net.router.exec(&format!(
        "bridge fdb replace {mac} dev member master permanent"
    ))?;
    wait_until("`route get` knows that the bridge cannot reach her", || {
        Ok(ripwire
            .json("route get 10.0.1.2")?
            .to_string()
            .contains("unknown_station"))
    })?;

    net.router.exec("ip link set member nomaster")?;
    wait_until("the bridge is empty", || {
        Ok(!ripwire.text("show interfaces")?.contains("member"))
    })?;
    ripwire.text("fastpath off west").map(drop)
}

/// ```text
///                  ┌── west [xdp]   east ── network 2 ──┐
/// alice, network 1 ┤                                    ├ bob
///                  └── west [afxdp] east ── network 3 ──┘
/// ```
#[test]
fn vrrp_fails_over_from_one_fast_path_to_another() -> Result<()> {
    require!("ip", "keepalived");
    let lab = new_lab()?;
    let (alice, bob) = (lab.host("alice")?, lab.host("bob")?);
    let beyond = |family: Family| family.address(9, 9);
    alice.exec("ip link add lan up type bridge mcast_snooping 0")?;
    let mut routers = Vec::new();
    for (number, engine) in [(2, "xdp"), (3, "afxdp")] {
        let router = lab.router(engine)?;
        let (west, _) = lab::link((&router, "west"), (&alice, engine))?;
        alice.exec(&format!("ip link set dev {engine} master lan"))?;
        lab::join(number, (&router, "east"), (&bob, engine))?;
        for family in Family::BOTH {
            west.add_address(family.on_link(1, 100 + number))?;
            router.add_route(family.on_link(9, 0).trunc(), family.address(number, 2))?;
        }
        let ripwire = start(&router, &config(engine, &["west", "east"]))?;
        routers.push((router, ripwire));
    }
    for family in Family::BOTH {
        alice.port("lan")?.add_address(family.on_link(1, 2))?;
        bob.own(family.on_link(9, 0).trunc())?;
        alice.add_route(family.on_link(9, 0).trunc(), family.address(1, 1))?;
    }
    let mut master = keepalived(&routers[0].0, 200)?;
    let _backup = keepalived(&routers[1].0, 100)?;

    for (router, ripwire) in &routers {
        for family in Family::BOTH {
            let stream = Stream::start(&alice, &bob, beyond(family))?;
            wait_until(&format!("{} carries {family}", router.name()), || {
                let before = (
                    ripwire.counted("forwarded")?.total(),
                    router.forwarded_by_linux()?,
                );
                stream.wait_for(32)?;
                Ok(ripwire.counted("forwarded")?.total() >= before.0 + 16
                    && router.forwarded_by_linux()? == before.1)
            })?;
        }
        let shown = ripwire.text("show interfaces")?;
        ensure!(shown.contains("Macvlans on west: vrrp4 vrrp6"), "{shown}");
        ensure!(ripwire.json("show status")?["kernel"]["handoffs"] == serde_json::json!([]));
        if master.exit_status()?.is_none() {
            master.stop()?;
        }
    }
    Ok(())
}

/// Host 1 of network 1 is its virtual router.
fn keepalived(router: &Node, priority: u8) -> Result<Process> {
    let instance = |version, addresses| {
        format!(
            "vrrp_instance v{version} {{\ninterface west\nvirtual_router_id 7\npriority {priority}\n\
             advert_int 0.2\nuse_vmac vrrp{version}\nvirtual_ipaddress {{\n{addresses}\n}}\n}}\n"
        )
    };
    let dir = router.lab().new_dir("keepalived")?;
    let instances = instance(4, "10.0.1.1/32") + &instance(6, "fe80::1/64\nfd00:1::1/128");
    std::fs::write(
        dir.join("conf"),
        format!("global_defs {{\nvrrp_version 3\n}}\n{instances}"),
    )?;
    let mut command = router.command("keepalived");
    command.args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp"]);
    for (flag, file) in [
        ("--use-file", "conf"),
        ("--pid", "pid"),
        ("--vrrp_pid", "vrrp.pid"),
    ] {
        command.arg(flag).arg(dir.join(file));
    }
    router.spawn(&mut command)
}
