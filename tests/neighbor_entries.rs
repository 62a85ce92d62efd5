//! Traffic on the fast path keeps the kernel's neighbour entries as forwarded traffic would.

use anyhow::ensure;
use std::net::UdpSocket;

use lab::{Family, Node, Result, Stream, wait_until};

use crate::support::{Line, in_both_engines, require, wait_for_fast_path};

in_both_engines!(a_host_that_changes_its_mac_in_silence_is_found_again);

/// Entries go stale, and are probed and given up, within a second or two.
fn hasten(router: &Node) -> Result<()> {
    for family in ["ipv4", "ipv6"] {
        for (key, value) in [
            ("base_reachable_time_ms", "200"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "100"),
        ] {
            router.sysctl(&format!("{family}/neigh/east/{key}"), value)?;
        }
    }
    Ok(())
}

fn entry(net: &Line, family: Family) -> Result<String> {
    net.router
        .exec(&format!("ip neighbor show {}", Line::bob(family)))
}

fn a_host_that_changes_its_mac_in_silence_is_found_again(engine: &str) -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    hasten(&net.router)?;
    let _ripwire = net.start(engine)?;
    let streams = Family::BOTH.map(|family| Stream::start(&net.alice, &net.bob, Line::bob(family)));

    // Nothing but the router's own probes can tell it, and only a used entry is probed.
    net.bob.port("eth0")?.set_mac([2, 0, 0, 0, 0, 0xBB])?;
    for (family, stream) in Family::BOTH.into_iter().zip(streams) {
        wait_until("the router has the new address", || {
            Ok(entry(&net, family)?.contains("00:bb"))
        })?;
        stream?.wait_for(10)?;
    }
    Ok(())
}

#[test]
fn a_stale_entry_is_checked_and_a_permanent_one_left_alone() -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    let _ripwire = net.start("xdp")?;
    let mac = linux::netlink::mac_text(net.bob.port("eth0")?.mac()?);
    let set = |family, state| {
        net.router.exec(&format!(
            "ip neighbor replace {} lladdr {mac} dev east {state}",
            Line::bob(family)
        ))
    };
    for (fixed, other) in [(Family::V4, Family::V6), (Family::V6, Family::V4)] {
        for (state, shown) in [
            ("nud permanent", "PERMANENT"),
            ("nud stale extern_learn", "extern_learn"),
        ] {
            set(fixed, state)?;
            let stream = Stream::start(&net.alice, &net.bob, Line::bob(fixed))?;
            stream.wait_for(10)?;
            // The sweep that reaches the other entry has seen this one's mark too.
            set(other, "nud stale")?;
            let _other_stream = Stream::start(&net.alice, &net.bob, Line::bob(other))?;
            wait_until("Linux knows the entry to be in use", || {
                Ok(!entry(&net, other)?.contains("STALE"))
            })?;
            ensure!(
                entry(&net, fixed)?.contains(shown),
                "{}",
                entry(&net, fixed)?
            );
        }
    }
    Ok(())
}

/// A request to resolve one could undo a permanent entry that is being added. And Linux gets the
/// packet, and may want another neighbour: here the destination, since the gateway is the router.
#[test]
fn an_unknown_neighbor_is_left_for_linux_to_resolve() -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    let (own, far) = (Family::V4.address(2, 1), Family::V4.address(9, 1));
    net.bob.own(Family::V4.network(9))?;
    net.router.exec(&format!("ip route add {far} via {own}"))?;
    let ripwire = net.start("xdp")?;
    let stream = Stream::start(&net.alice, &net.bob, far)?;
    wait_until("the fast path has wanted the gateway", || {
        Ok(ripwire.counted("unresolved")?.total() > 10)
    })?;
    stream.wait_for(10)?;

    // The sweep that reaches this entry has seen the gateway's mark too.
    let bob = Line::bob(Family::V6);
    net.router
        .exec(&format!("ip neighbor change {bob} dev east nud stale"))?;
    let _other_stream = Stream::start(&net.alice, &net.bob, bob)?;
    wait_until("Linux knows the entry to be in use", || {
        Ok(!entry(&net, Family::V6)?.contains("STALE"))
    })?;
    let made = net
        .router
        .exec(&format!("ip neighbor show {own} nud all"))?;
    ensure!(made.is_empty(), "{made}");
    Ok(())
}

#[test]
fn every_member_of_a_multipath_route_gets_resolved() -> Result<()> {
    require!("ip");
    let net = Line::new()?;
    let _ripwire = net.start("xdp")?;
    let far = |family: Family| family.address(50, 9);
    for family in Family::BOTH {
        net.bob.own(family.network(50))?;
        let mut route = format!("ip route add {}", family.network(50));
        for host in 3..7 {
            net.bob.port("eth0")?.add_address(family.on_link(2, host))?;
            route += &format!(" nexthop via {}", family.address(2, host));
        }
        net.router.exec(&route)?;
        let sender = net
            .alice
            .run(|| Ok(UdpSocket::bind((Line::alice(family), 0))?))?;
        for host in 3..7 {
            let show = format!("ip neighbor show {}", family.address(2, host));
            wait_until("the gateway is resolved", || {
                for far in 1..=128 {
                    sender.send_to(&[0], (family.address(50, far), 9))?;
                }
                Ok(net.router.exec(&show)?.contains("lladdr"))
            })?;
        }
    }
    wait_for_fast_path(&net.alice, &net.router, &net.bob, far)
}
