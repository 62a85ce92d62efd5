//! Which route forwards when RIP and the kernel both have one, and who is told of it.

use std::net::IpAddr;

use anyhow::ensure;
use lab::Family::{self, V4, V6};
use lab::{Daemon, IpNet, Node, Peer, PeerConfig, Result, Switch, join, wait_until};

use super::star::{
    Star, config, net, next_hop, router_with_stub, stub, wait_for_gateways, wait_for_metric,
};
use super::with_both_peers;
use crate::support::{new_lab, require, start};

with_both_peers!(
    a_site_that_announces_a_whole_summary_stays_reachable,
    a_site_stays_reachable_where_it_is_told_the_summary_too,
    a_static_route_upstream_turns_a_summary_into_its_components,
    a_static_route_is_not_offered_to_its_gateway,
    a_floating_static_route_stands_in_for_rips,
);

const RIP: u8 = 189;
const BOOT: u8 = 3;

/// Waits until the routes to a prefix are of these protocols, the one that forwards first.
fn wait_for_protocols(node: &Node, prefix: IpNet, expected: &[u8]) -> Result<()> {
    wait_until(&format!("{prefix} has routes of {expected:?}"), || {
        let mut routes = node.routes()?;
        routes.retain(|route| route.prefix == prefix);
        routes.sort_by_key(|route| route.metric);
        let protocols = Vec::from_iter(routes.iter().map(|route| route.protocol));
        ensure!(protocols == expected, "it has {routes:?}");
        Ok(true)
    })
}

fn in_hubs_stub(family: Family) -> IpAddr {
    stub(family, 0).hosts().nth(5).expect("a host")
}

fn a_site_that_announces_a_whole_summary_stays_reachable(daemon: Daemon) -> Result<()> {
    let star = Star::new(2)?;
    let cases = [
        ("10.1.0.0/16", "10.1.255.1/32"),
        ("fd17::/32", "fd17::1/128"),
    ];
    let _ripwire = star.start("", &["", "summaries = ['10.1.0.0/16', 'fd17::/32']"])?;
    star.announce(1, cases.map(|case| net(case.0)))?;
    let (_site, upstream) = (star.peer(daemon, 1)?, star.peer(Daemon::Bird, 2)?);
    let before = cases.map(|case| star.hub.wait_for_route(case.0));

    star.announce(1, cases.map(|case| net(case.1)))?;

    for ((summary, host), before) in cases.into_iter().zip(before) {
        star.hub.wait_for_route(host)?;
        upstream.wait_for_route(summary)?;
        assert_eq!(star.hub.route(summary)?, Some(before?));
    }
    Ok(())
}

fn a_site_stays_reachable_where_it_is_told_the_summary_too(daemon: Daemon) -> Result<()> {
    let star = Star::new(2)?;
    let summaries = ["10.1.0.0/16", "fd17::/32"].map(net);
    star.announce(0, ["10.1.255.1/32", "fd17::1/128"].map(net))?;
    let _ripwire = star.start("", &["summaries = ['10.1.0.0/16', 'fd17::/32']"; 2])?;
    let upstream = star.peer(daemon, 2)?;
    for summary in summaries {
        upstream.wait_for_route(summary)?;
    }

    star.announce(1, summaries)?;
    let _site = star.peer(daemon, 1)?;

    for (family, summary) in Family::BOTH.into_iter().zip(summaries) {
        let site = next_hop(star.spoke(1), "eth0", V4.address(1, 2), family)?;
        wait_for_gateways(&star.hub, summary, &[site])?;
    }
    Ok(())
}

fn a_static_route_upstream_turns_a_summary_into_its_components(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let port = "summaries = ['192.168.0.0/16', 'fd01::/16']";
    let _ripwire = star.start("redistribute = ['connected']", &[port])?;
    let upstream = star.peer(daemon, 1)?;
    for (family, summary) in [(V4, "192.168.0.0/16"), (V6, "fd01::/16")] {
        upstream.wait_for_route(summary)?;

        let route = format!("{summary} via {}", family.address(1, 2));
        star.hub.exec(&format!("ip route add {route}"))?;
        upstream.wait_for_route(stub(family, 0))?;
        upstream.wait_for_withdrawal(summary)?;

        star.hub.exec(&format!("ip route delete {route}"))?;
        upstream.wait_for_route(summary)?;
        upstream.wait_for_withdrawal(stub(family, 0))?;
    }
    Ok(())
}

/// The gateway is BIRD, which takes the sender for the next hop of a route that names BIRD itself.
/// Each static route names an address of it that it does not speak from.
fn gateway_on_a_shared_link_never_gets_its_route(speaks: bool) -> Result<()> {
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (router, gateway) = (lab.router("router")?, lab.router("gateway")?);
    // Its stub gives it something to say.
    let other = router_with_stub(&lab, 2)?;
    for (host, node) in [(1, &router), (2, &other), (4, &gateway)] {
        switch.plug(host, (node, "eth0"))?;
    }
    let far = lab.router("far")?;
    join(2, (&router, "eth1"), (&far, "eth0"))?;
    gateway.exec(&format!("ip address add {}/24 dev eth0", V4.address(1, 3)))?;
    // BIRD speaks from the first IPv4 address, and from the newest link-local one. Those sort
    // last, so the withdrawal that is sent to the named address cannot hide a wrong offer.
    let link_local = gateway.port("eth0")?.wait_for_link_local()?.into();
    gateway.exec("ip address add fe80::ffff:ffff:ffff:4/64 dev eth0 nodad")?;
    let mut listener = PeerConfig::on(&["eth0"]);
    if !speaks {
        (listener.rip_interface, listener.ripng_interface) = ("passive;".into(), "passive;".into());
    }
    let listener = Peer::start(Daemon::Bird, &gateway, &listener)?;
    let peer = Peer::start(Daemon::Bird, &other, &PeerConfig::on(&["eth0"]))?;
    let _ripwire = start(&router, &config("update_interval = '1s'", [("eth0", "")]))?;

    for (family, address) in [(V4, V4.address(1, 3)), (V6, link_local)] {
        let (prefix, beyond) = (family.network(50), family.address(2, 2));
        router.add_route(prefix, beyond)?;
        listener.wait_for_route(prefix)?;

        router.exec(&format!("ip route replace {prefix} via {address} dev eth0"))?;

        wait_until("the other router has the gateway as its next hop", || {
            Ok(peer.wait_for_route(prefix)?.next_hop == address)
        })?;
        listener.wait_for_withdrawal(prefix)?;
    }
    Ok(())
}

#[test]
fn a_gateway_that_only_listens_never_gets_its_route() -> Result<()> {
    require!("birdc", "ip");
    gateway_on_a_shared_link_never_gets_its_route(false)
}

#[test]
fn a_gateway_that_speaks_from_another_address_never_gets_its_route() -> Result<()> {
    require!("birdc", "ip");
    gateway_on_a_shared_link_never_gets_its_route(true)
}

/// ripwire, a router that has nothing to announce, and a gateway without RIP share a link.
fn quiet_router_gets_routes_with_a_gateway(frr: &PeerConfig, keys: &str) -> Result<()> {
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (router, quiet) = (lab.router("router")?, lab.router("quiet")?);
    let gateway = lab.router("gateway")?;
    for (host, node) in [(1, &router), (2, &quiet), (3, &gateway)] {
        switch.plug(host, (node, "eth0"))?;
    }
    // FRR would announce that network, even on its own link.
    quiet.port("eth0")?.delete_address(V6.on_link(1, 2))?;
    let start_frr = || -> Result<Peer> {
        let peer = Peer::start(Daemon::Frr, &quiet, frr)?;
        wait_until("FRR has sent its first requests", || {
            Ok(quiet.counter("UdpOutDatagrams")? > 0 && quiet.counter("Udp6OutDatagrams")? > 0)
        })?;
        Ok(peer)
    };
    // FRR answers no signed request, so with a key it is known only by its own, unsigned one.
    let early = keys.is_empty().then(start_frr).transpose()?;
    let port = [("eth0", keys)];
    let ripwire = start(&router, &config("redistribute = ['static']", port))?;
    let peer = early.map_or_else(start_frr, Ok)?;
    let link_local = gateway.port("eth0")?.wait_for_link_local()?.into();
    let routes = [(V4, V4.address(1, 3)), (V6, link_local)];

    for (family, address) in routes {
        let prefix = family.network(50);
        router.exec(&format!("ip route add {prefix} via {address} dev eth0"))?;
        assert_eq!(peer.wait_for_route(prefix)?.next_hop, address);
    }
    assert!(ripwire.log().contains("`neighbors`"));
    Ok(())
}

#[test]
fn a_quiet_router_gets_the_routes_whose_gateway_is_on_its_link() -> Result<()> {
    require!("vtysh", "ip");
    quiet_router_gets_routes_with_a_gateway(&PeerConfig::on(&["eth0"]), "")
}

#[test]
fn a_quiet_router_with_a_key_gets_the_routes_whose_gateway_is_on_its_link() -> Result<()> {
    require!("vtysh", "ip");
    let mut frr = PeerConfig::on(&["eth0"]);
    frr.preamble = "key chain rip\nkey 1\nkey-string secret\nexit\nexit".into();
    frr.rip_interface =
        "ip rip authentication mode md5\nip rip authentication key-chain rip".into();
    let keys = "keys = [{ id = 1, algorithm = 'md5', secret = 'secret' }]";
    quiet_router_gets_routes_with_a_gateway(&frr, keys)
}

#[test]
fn a_route_by_a_global_ipv6_address_reaches_all_but_its_gateway() -> Result<()> {
    require!("birdc", "ip");
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (router, other) = (lab.router("router")?, router_with_stub(&lab, 2)?);
    let gateway = router_with_stub(&lab, 3)?;
    for (host, node) in [(1, &router), (2, &other), (3, &gateway)] {
        switch.plug(host, (node, "eth0"))?;
    }
    let bird = |node| Peer::start(Daemon::Bird, node, &PeerConfig::on(&["eth0"]));
    let (peer, gateways_peer) = (bird(&other)?, bird(&gateway)?);
    let _ripwire = start(&router, &config("", [("eth0", "")]))?;
    router.wait_for_route(stub(V6, 3))?;
    let [prefix, later] = [50, 51].map(|number| V6.network(number));

    router.add_route(prefix, V6.address(1, 3))?;

    let link_local = gateway.port("eth0")?.wait_for_link_local()?;
    assert_eq!(peer.wait_for_route(prefix)?.next_hop, link_local);
    router.exec(&format!("ip route add blackhole {later}"))?;
    gateways_peer.wait_for_route(later)?;
    assert!(!gateways_peer.routes()?.contains_key(&prefix));
    Ok(())
}

#[test]
fn a_discard_route_hides_only_a_floating_route() -> Result<()> {
    require!("ip");
    let star = Star::new(1)?;
    let port = "summaries = ['10.1.0.0/16', 'fd17::/32']";
    let _ripwire = star.start("redistribute = ['bgp']", &[port])?;
    for (family, summary, inside) in [
        (V4, net("10.1.0.0/16"), "10.1.1.0/24"),
        (V6, net("fd17::/32"), "fd17:0:1::/48"),
    ] {
        let ip = |words: String| star.hub.exec(&format!("ip route {words}"));
        ip(format!("add blackhole {inside} proto bgp"))?;
        wait_for_protocols(&star.hub, summary, &[RIP])?;

        let route = format!("{summary} via {}", in_hubs_stub(family));
        ip(format!("add {route}"))?;
        wait_for_protocols(&star.hub, summary, &[BOOT])?;

        ip(format!("delete {route}"))?;
        ip(format!("add {route} metric 200"))?;
        wait_for_protocols(&star.hub, summary, &[RIP, BOOT])?;
    }
    Ok(())
}

fn a_static_route_is_not_offered_to_its_gateway(daemon: Daemon) -> Result<()> {
    let star = Star::new(3)?;
    for family in Family::BOTH {
        let [first, second] = [1, 2].map(|link| family.address(link, 2));
        star.hub.exec(&format!(
            "ip route add {} nexthop via {first} nexthop via {second}",
            family.everything()
        ))?;
    }
    let _ripwire = star.start("", &["", "", ""])?;
    let gateways = [star.peer(daemon, 1)?, star.peer(daemon, 2)?];
    let other = star.peer(daemon, 3)?;

    for family in Family::BOTH {
        other.wait_for_route(family.everything())?;
    }
    for (number, gateway) in (1..).zip(&gateways) {
        star.wait_for_exchange(number, gateway)?;
        for family in Family::BOTH {
            gateway.wait_for_withdrawal(family.everything())?;
        }
    }
    Ok(())
}

#[test]
fn an_originated_route_is_not_offered_to_its_gateway() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    let _ripwire = star.start("routes = ['0.0.0.0/0', '::/0']\nredistribute = []", &[""])?;
    let gateway = star.peer(Daemon::Bird, 1)?;
    for family in Family::BOTH {
        let everything = family.everything();
        gateway.wait_for_route(everything)?;
        star.hub.add_route(everything, family.address(1, 2))?;
        gateway.wait_for_withdrawal(everything)?;
    }
    Ok(())
}

#[test]
fn a_static_route_of_no_stated_metric_beats_rip() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(2)?;
    let _ripwire = star.start("redistribute = ['connected']", &["", ""])?;
    star.announce(1, Family::BOTH.map(|family| family.network(50)))?;
    let _source = star.peer(Daemon::Bird, 1)?;
    let gateway = star.peer(Daemon::Bird, 2)?;

    for family in Family::BOTH {
        let (prefix, address) = (family.network(50), family.address(2, 2));
        gateway.wait_for_route(prefix)?;

        star.hub
            .exec(&format!("ip route add {prefix} via {address}"))?;
        wait_for_protocols(&star.hub, prefix, &[BOOT, RIP])?;
        // Traffic now goes to that router, which must not send it back.
        gateway.wait_for_withdrawal(prefix)?;

        star.hub
            .exec(&format!("ip route delete {prefix} via {address}"))?;
        gateway.wait_for_route(prefix)?;
        wait_until("RIP's route has its usual metric", || {
            Ok(star.hub.route(prefix)?.is_some_and(|it| it.metric == 120))
        })?;
    }
    Ok(())
}

#[test]
fn a_stated_kernel_metric_is_compared_with_ipv6s_1024() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    let prefix = stub(V6, 1);
    star.hub
        .exec(&format!("ip route add {prefix} via {}", in_hubs_stub(V6)))?;
    let _ripwire = star.start("kernel_metric = 120\nredistribute = []", &[""])?;
    let _peer = star.peer(Daemon::Bird, 1)?;
    wait_for_protocols(&star.hub, prefix, &[RIP, BOOT])
}

fn a_floating_static_route_stands_in_for_rips(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    let prefixes = Family::BOTH.map(|family| stub(family, 1));
    for (family, prefix) in Family::BOTH.into_iter().zip(prefixes) {
        let gateway = in_hubs_stub(family);
        star.hub
            .exec(&format!("ip route add {prefix} via {gateway} metric 200"))?;
    }
    let ripwire = star.start("redistribute = [{ source = 'static', metric = 5 }]", &[""])?;
    let _peer = star.peer(daemon, 1)?;
    for prefix in prefixes {
        wait_for_protocols(&star.hub, prefix, &[RIP, BOOT])?;
        wait_for_metric(&ripwire, prefix, 2)?;
    }

    star.spoke(1).port("eth0")?.set_up(false)?;

    for (family, prefix) in Family::BOTH.into_iter().zip(prefixes) {
        wait_for_gateways(&star.hub, prefix, &[in_hubs_stub(family)])?;
        wait_for_metric(&ripwire, prefix, 5)?;
    }
    Ok(())
}

#[test]
fn rip_goes_behind_an_ipv6_static_with_a_backup_but_not_behind_an_advertised_route() -> Result<()> {
    require!("birdc", "ip");
    const RA: u8 = 9;
    let star = Star::new(1)?;
    let [backed_up, advertised] = [50, 51].map(|number| V6.network(number));
    star.announce(1, [backed_up, advertised])?;
    let gateway = in_hubs_stub(V6);
    for (prefix, words) in [
        (backed_up, "metric 200"),
        (backed_up, "proto boot"),
        (advertised, "proto ra"),
    ] {
        star.hub
            .exec(&format!("ip route add {prefix} via {gateway} {words}"))?;
    }
    let _ripwire = star.start("redistribute = []", &[""])?;
    let _peer = star.peer(Daemon::Bird, 1)?;
    wait_for_protocols(&star.hub, backed_up, &[BOOT, BOOT, RIP])?;
    wait_for_protocols(&star.hub, advertised, &[RIP, RA])
}

#[test]
fn a_route_with_no_gateway_is_offered_on_its_link_unless_that_has_one_peer() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    // It precedes the stub in every update.
    let (prefix, own) = (net("10.0.0.0/24"), V4.address(1, 1));
    star.hub.exec("ip link set p1 arp off")?;
    star.hub.port("p1")?.delete_address(V4.on_link(1, 1))?;
    star.hub.exec(&format!("ip address add {own}/30 dev p1"))?;
    star.hub.exec(&format!("ip route add {prefix} dev p1"))?;
    let _ripwire = star.start("update_interval = '1s'", &[""])?;
    let peer = star.peer(Daemon::Bird, 1)?;
    peer.wait_for_route(stub(V4, 0))?;
    assert!(!peer.routes()?.contains_key(&prefix));

    star.hub.exec(&format!("ip address add {own}/24 dev p1"))?;
    peer.wait_for_route(prefix).map(drop)
}

#[test]
fn a_late_listener_gets_the_routes_of_a_gateway_without_rip() -> Result<()> {
    require!("birdc", "ip");
    let lab = new_lab()?;
    let switch = Switch::new(&lab, 1)?;
    let (router, other) = (lab.router("router")?, lab.router("other")?);
    let gateway = lab.router("gateway")?;
    for (host, node) in [(1, &router), (2, &other), (3, &gateway)] {
        switch.plug(host, (node, "eth0"))?;
    }
    for family in Family::BOTH {
        router.add_route(family.network(50), family.address(1, 3))?;
    }
    let _ripwire = start(&router, &config("", [("eth0", "")]))?;
    let mut listener = PeerConfig::on(&["eth0"]);
    listener.announces_nothing = true;
    let peer = Peer::start(Daemon::Bird, &other, &listener)?;

    for family in Family::BOTH {
        let address = next_hop(&gateway, "eth0", V4.address(1, 3), family)?;
        assert_eq!(peer.wait_for_route(family.network(50))?.next_hop, address);
    }
    Ok(())
}
