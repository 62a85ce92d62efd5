//! Bridges with real hosts. `same_as_linux` compares stacks with Linux, and `guide` runs a VRRP pair.

use std::time::{Duration, Instant};

use anyhow::ensure;
use lab::{Family, Result, Stream, wait_until};

use crate::support::{Line, require, wait_for_fast_path};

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
