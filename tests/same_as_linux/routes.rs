//! Every kind of route and next hop, and the settings that change how Linux follows them.

use anyhow::ensure;
use lab::{Family, Result};

use super::frames::Frame;
use super::story::Fast::{All, Ipv4Only, Ipv6Only, OuterOnly};
use super::story::{Fast, Story, inner};
use super::twins::{Wiring, host};
use crate::support::{in_both_engines, require};

in_both_engines!(
    kinds_of_route,
    silent_changes,
    dormant_links,
    tied_routes,
    sysctls,
    redirects,
    jumbo_frames
);

fn kinds_of_route(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    for (script, fast) in [
        ("$IP route add $INNER via $G2 metric 20", All),
        ("$IP route add $INNER via $G3 metric 30", All),
        ("$IP route add $INNER via $H3 metric 10", All),
        ("$IP route del $INNER metric 10", All),
        ("4:ip route append $INNER via $H2 metric 20", All),
        ("4:ip route prepend $INNER via $H3 metric 20", All),
        ("4:ip route replace $INNER via $H1 metric 20", All),
        ("4:ip route del $INNER via $H1 metric 20", All),
        // These two differ in nothing that forwarding sees.
        (
            "4:ip route prepend $INNER via $G2 metric 20 advmss 1000",
            All,
        ),
        ("4:ip route del $INNER via $G2 metric 20 advmss 1000", All),
        ("$IP route add $INNER via $G3 metric 5 mtu 1300", All),
        (
            "$IP route replace $INNER via $G3 metric 5 mtu lock 1300",
            All,
        ),
        (
            "$IP route replace $INNER via $G3 dev p3 onlink metric 5",
            All,
        ),
        (
            "4:ip route replace $INNER via inet6 fd00:3::3 dev p2 metric 5",
            All,
        ),
        ("$IP route replace $INNER dev p2 metric 5", OuterOnly),
        ("$IP route replace blackhole $INNER metric 5", OuterOnly),
        ("$IP route replace unreachable $INNER metric 5", OuterOnly),
        ("$IP route replace prohibit $INNER metric 5", OuterOnly),
        ("$IP route replace throw $INNER metric 5", OuterOnly),
        (
            "$IP route replace local $INNER dev lo table main metric 5",
            OuterOnly,
        ),
        (
            "$IP route replace $INNER encap ip id 1 dst 10.0.2.2 via $G3 metric 5",
            OuterOnly,
        ),
        ("$IP route del $INNER metric 5", All),
        (
            "4:ip route add $INNER tos 0x10 via $G3 metric 99",
            OuterOnly,
        ),
        (
            "6:ip route add $INNER from $SENDERS via $G3 metric 99",
            OuterOnly,
        ),
        ("$IP route flush root $INNER", All),
        (
            "$IP route add $INNER via $G2 table 7; $IP route add $INNER via $G3 table default",
            All,
        ),
        ("$IP route add local $INNER dev lo table local", OuterOnly),
        (
            "$IP route del local $INNER table local; $IP route add $INNER via $G2",
            All,
        ),
        ("$IP route add local $OUTER dev lo table local", Fast::None),
        ("$IP route del local $OUTER table local", All),
        ("6:ip route append $INNER dev p3 pref high", OuterOnly),
        ("$IP route flush root $INNER", All),
        // It has expired by the time that it is used, and nobody is told.
        (
            "6:ip route add $INNER via $G2 expires 1; sleep 1.1",
            OuterOnly,
        ),
        (
            "$IP route flush root $INNER; $IP nexthop add id $V1 via $G2 dev p2; $IP route add $INNER nhid $V1",
            All,
        ),
        ("$IP nexthop replace id $V1 via $G3 dev p3", All),
        (
            "sysctl -qw net.ipv4.nexthop_compat_mode=0; $IP nexthop replace id $V1 via $H2 dev p2",
            All,
        ),
        ("$IP nexthop replace id $V1 blackhole", OuterOnly),
        ("$IP nexthop replace id $V1 via $G3 dev p3", All),
        (
            "ip nexthop add id $V2 group $V1; $IP route replace $INNER nhid $V2",
            All,
        ),
        ("ip nexthop del id $V1", All),
        // A link that is not configured.
        (
            "ip link add other up type veth peer name another; ip link set another up",
            All,
        ),
        ("$IP route add $INNER dev other", OuterOnly),
    ] {
        story.step(script, fast)?;
    }
    Ok(())
}

/// The kernel drops or disables these routes without a message about them.
fn silent_changes(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("sysctl -qw net.ipv6.route.skip_notify_on_dev_down=1")?;
    let by_p2 = "$IP route add $INNER via $G2 metric 1";
    for (first, then, fast) in [
        (by_p2, "ip link set p2 down", All),
        (by_p2, "ip link set p2 down; ip link set p2 up", All),
        (by_p2, "4:ip -4 address flush dev p2", All),
        (by_p2, "world:ip link set p2 down", OuterOnly),
        (
            "4:ip route add $INNER via $G2 src $R3",
            "4:ip address del $R3/24 dev p3",
            All,
        ),
        (
            "$IP nexthop add id $V via $G2 dev p2; $IP route add $INNER nhid $V",
            "world:ip link set p2 down",
            All,
        ),
        (
            "sysctl -qw net.ipv$V.conf.p2.ignore_routes_with_linkdown=1; $IP route add $INNER via $G2 metric 1; $IP route add $INNER via $G3 metric 2",
            "world:ip link set p2 down",
            All,
        ),
    ] {
        story.step(first, All)?;
        story.step(then, fast)?;
        story.twins.repair()?;
        story.step("true", All)?;
        story.run("$IP route flush root $INNER")?;
    }
    Ok(())
}

/// IPv6 counts a dormant link as down, but only for the routes that it had then. IPv4 does not.
fn dormant_links(engine: &str) -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add $INNER via $G2 metric 2; $IP route add $INNER via $G3 metric 3")?;
    let ignore = "sysctl -qw net.ipv$V.conf.p2.ignore_routes_with_linkdown=";
    for (script, fast) in [
        (&*format!("{ignore}1"), All),
        ("ip link set p2 mode dormant state dormant", All),
        (&format!("{ignore}0"), All),
        (&format!("{ignore}1"), All),
        ("$IP route add $INNER via $H2 metric 1", OuterOnly),
        ("ip link set p2 mode default state up", All),
    ] {
        story.step(script, fast)?;
    }
    Ok(())
}

/// A notification does not say which of several routes with one metric it means.
fn tied_routes(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP nexthop add id $V1 via $G2 dev p2; $IP nexthop add id $V2 via $G3 dev p3")?;
    for history in [
        "add @ nhid $V1; append @ nhid $V2; 6:replace @ nhid $V2; del @ nhid $V2",
        "add @ nhid $V1; append @ nhid $V2 advmss 900; append @ nhid $V1 advmss 900; del @ nhid $V1",
        "add @ nhid $V1; append @ nhid $V2; replace @ nhid $V2 advmss 900; del @ nhid $V2",
        "add @ dev p2; append @ dev p3; 6:replace @ dev p3; del @ dev p3",
    ] {
        for step in history.split("; ") {
            let (family, step) = step.split_at(step.find(':').map_or(0, |colon| colon + 1));
            let step = step.replace('@', "$INNER");
            // IPv6 refuses a second route on one object.
            story.step(
                &format!("{family}$IP route {step} || [ $V = 6 ]"),
                OuterOnly,
            )?;
        }
        story.step("while $IP route del $INNER; do :; done", All)?;
    }
    ensure!(story.twins.corrections()? == 0, "the mirror went wrong");
    Ok(())
}

/// The kernel does not list an IPv6 route that was added between the paths of another.
#[test]
fn a_route_that_dumps_leave_out() -> Result<()> {
    require!("ip");
    let mut story = Story::new("xdp", Wiring::Plain)?;
    story.run("6:ip nexthop add id 61 via $G3 dev p3; ip nexthop add id 62 via $H3 dev p3")?;
    let mut mtus = [1504, 1500].into_iter().cycle();
    for changes in [
        &["del $INNER"][..],
        &["replace $INNER nhid 62", "del $INNER"],
    ] {
        story.run(
            "6:for way in 'via $G2' 'nhid 61' 'via $H2'; do $IP route append $INNER $way; done",
        )?;
        for (change, mtu) in changes.iter().zip(&mut mtus) {
            // Upon this ripwire reads the routes again.
            story.run(&format!("ip link set p1 mtu {mtu}"))?;
            let corrections = story.twins.corrections()?;
            story.step(&format!("6:$IP route {change}"), OuterOnly)?;
            ensure!(story.twins.corrections()? == corrections, "after {change}");
        }
        story.step("6:while $IP route del $INNER; do :; done", All)?;
    }
    Ok(())
}

fn sysctls(engine: &str) -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new(engine, Wiring::Plain)?;
    story.run("$IP route add $INNER via $G2")?;
    let off = &["forwarding_off"][..];
    for (setting, reasons, fast) in [
        ("ipv4.conf.all.rp_filter=1", &[][..], All),
        ("ipv4.conf.p0.rp_filter=2", &[], All),
        ("ipv4.conf.p0.forwarding=0", off, Ipv6Only),
        (
            "ipv4.conf.p0.forwarding=1 net.ipv4.conf.p2.forwarding=0",
            off,
            All,
        ),
        (
            "ipv4.conf.p2.forwarding=1 net.ipv6.conf.all.forwarding=0",
            off,
            Ipv4Only,
        ),
        (
            "ipv6.conf.all.forwarding=1 net.ipv6.conf.p0.forwarding=0",
            &[],
            All,
        ),
        ("ipv6.conf.p2.mtu=1300", &[], All),
        ("ipv4.ip_forward_use_pmtu=1", &["kernel_setting"], Ipv6Only),
        (
            "ipv4.ip_forward_use_pmtu=0 net.ipv6.conf.p0.disable_ipv6=1",
            off,
            Ipv4Only,
        ),
    ] {
        story.step_reporting(&format!("sysctl -qw net.{setting}"), reasons, fast)?;
    }
    // Loose filtering takes a source that is routed elsewhere, unless the port has no address.
    let g = &mut story.generator;
    let stranger = [Frame::udp(
        0,
        g.sender(Family::V4, 3),
        g.within(inner(Family::V4)),
        100,
    )];
    story.twins.expect_fast(&stranger)?;
    story.run("ip -4 address flush dev p0")?;
    ensure!(story.twins.exchange(&stranger)?.left == 0);
    Ok(())
}

fn redirects(engine: &str) -> Result<()> {
    require!("ip", "sysctl");
    let mut story = Story::new(engine, Wiring::Plain)?;
    for family in Family::BOTH {
        // IPv6 redirects only to a link-local gateway, or to the destination itself.
        let frame = [Frame::udp(
            1,
            story.generator.neighbor(family, 1),
            host(family, 1, 59),
            100,
        )];
        ensure!(
            story.twins.exchange(&frame)?.left == 2,
            "{family}: the packet and a redirect"
        );
    }
    story.run("sysctl -qw net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.p1.send_redirects=0")?;
    let g = &mut story.generator;
    let frame = [Frame::udp(
        1,
        g.neighbor(Family::V4, 1),
        g.within(inner(Family::V4)),
        100,
    )];
    story.twins.expect_fast(&frame)
}

fn jumbo_frames(engine: &str) -> Result<()> {
    require!("ip");
    let mut story = Story::new(engine, Wiring::Jumbo)?;
    story.run("ip link set p2 mtu 4000")?;
    for family in Family::BOTH {
        for length in [1501, 1800, 2100, 3400, 3600, 4000, 4001, 8999, 9000] {
            let frames = [1, 2].map(|to| {
                Frame::udp(
                    0,
                    story.generator.sender(family, 0),
                    host(family, to, 2),
                    length,
                )
            });
            let left = story.twins.exchange(&frames)?.left;
            ensure!(
                left >= 2,
                "{family}, {length} bytes: only {left} frames left"
            );
        }
    }
    Ok(())
}
