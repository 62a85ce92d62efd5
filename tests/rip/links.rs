//! Links of every shape, and links that change under a running router.

use std::net::UdpSocket;

use lab::Family::{self, V4, V6};
use lab::{Daemon, Node, Peer, PeerConfig, Result, Ripwire, Tunnel, join, link, wait_until};

use super::star::{Star, config, counters, net, router_with_stub, stub, wait_for_gateways};
use super::with_both_peers;
use crate::support::{new_lab, require, start};

with_both_peers!(
    rip_runs_over_tunnels_and_point_to_point_links,
    each_subnet_of_a_link_is_served,
    a_whole_ripng_table_crosses_a_jumbo_link,
);

fn wait_for_state(ripwire: &Ripwire, port: &str, state: &str) -> Result<()> {
    wait_until(&format!("{port} is {state}"), || {
        Ok(counters(ripwire, port)?["state"] == state)
    })
}

fn rip_runs_over_tunnels_and_point_to_point_links(daemon: Daemon) -> Result<()> {
    let lab = new_lab()?;
    let routers = (0..4)
        .map(|number| router_with_stub(&lab, number))
        .collect::<Result<Vec<_>>>()?;
    let hub = &routers[0];
    let address = |node: &Node, words: &str| node.exec(&format!("ip address add {words}"));

    let _tun = Tunnel::new((hub, "tun"), (&routers[1], "eth0"))?;
    address(hub, "10.0.1.1 peer 10.0.1.2 dev tun")?;
    address(&routers[1], "10.0.1.2 peer 10.0.1.1 dev eth0")?;

    // Both ends of this Ethernet link have addresses that share no subnet.
    link((hub, "unnumbered"), (&routers[2], "eth0"))?;
    address(hub, "10.0.2.1 peer 10.0.22.2 dev unnumbered")?;
    address(&routers[2], "10.0.22.2 peer 10.0.2.1 dev eth0")?;

    join(30, (hub, "underlay"), (&routers[3], "underlay"))?;
    for (node, name, host) in [(hub, "vxlan", 1), (&routers[3], "eth0", 2)] {
        let remote = V4.address(30, 3 - host);
        node.exec(&format!(
            "ip link add {name} up type vxlan id 1 remote {remote} dstport 4789"
        ))?;
        node.port(name)?
            .add_address(format!("10.0.3.{}/31", host - 1))?;
    }

    let _ripwire = start(
        hub,
        &config("", [("tun", ""), ("unnumbered", ""), ("vxlan", "")]),
    )?;
    let start = |node| Peer::start(daemon, node, &PeerConfig::on(&["eth0"]));
    let peers = routers[1..].iter().map(start).collect::<Result<Vec<_>>>()?;
    for (number, peer) in (1..).zip(&peers) {
        for family in Family::BOTH {
            hub.wait_for_route(stub(family, number))?;
            peer.wait_for_route(stub(family, 0))?;
        }
    }
    Ok(())
}

fn each_subnet_of_a_link_is_served(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    // The peer is in the hub's second subnet alone.
    star.hub.port("p1")?.add_address("10.0.9.1/24")?;
    let far = star.spoke(1).port("eth0")?;
    far.delete_address(V4.on_link(1, 2))?;
    far.add_address("10.0.9.2/24")?;
    let _ripwire = star.start("", &[""])?;
    let peer = star.peer(daemon, 1)?;

    wait_for_gateways(&star.hub, stub(V4, 1), &[V4.address(9, 2)])?;
    star.announce(0, [V4.network(50)])?;
    assert_eq!(
        peer.wait_for_route(V4.network(50))?.next_hop,
        V4.address(9, 1)
    );
    peer.wait_for_route(net("10.0.1.0/24")).map(drop)
}

#[test]
fn rip_follows_a_link_that_appears_late_flaps_is_renamed_and_is_made_anew() -> Result<()> {
    require!();
    let lab = new_lab()?;
    let (near, far) = (router_with_stub(&lab, 0)?, router_with_stub(&lab, 1)?);
    let ours = config("", [("eth0", "optional = true")]);
    let (ripwire, _other) = (start(&near, &ours)?, start(&far, &ours)?);
    let stubs = || {
        Family::BOTH
            .into_iter()
            .flat_map(|it| [(&near, stub(it, 1)), (&far, stub(it, 0))])
    };
    let learned = || stubs().try_for_each(|(node, prefix)| node.wait_for_route(prefix).map(drop));
    let forgotten = || stubs().try_for_each(|(node, prefix)| node.wait_for_no_route(prefix));
    wait_for_state(&ripwire, "eth0", "missing")?;

    for _made_anew in 0..2 {
        let (port, _) = join(1, (&near, "eth0"), (&far, "eth0"))?;
        learned()?;

        port.set_up(false)?;
        wait_for_state(&ripwire, "eth0", "down")?;
        forgotten()?;
        for up in [true, false].repeat(10) {
            port.set_up(up)?;
        }
        port.rename("other")?;
        port.set_up(true)?;
        wait_for_state(&ripwire, "eth0", "missing")?;
        port.set_up(false)?;
        port.rename("eth0")?;
        port.set_up(true)?;
        learned()?;

        port.delete()?;
        forgotten()?;
    }
    assert!(!ripwire.log().contains("panicked"));
    Ok(())
}

#[test]
fn ripng_waits_for_its_link_local_address_to_stop_being_tentative() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let port = star.hub.port("p1")?;
    port.set_up(false)?;
    star.hub.sysctl("ipv6/conf/p1/accept_dad", "1")?;
    let ripwire = star.start("", &[""])?;
    let peer = star.peer(Daemon::Bird, 1)?;

    port.set_up(true)?;

    star.wait_for_exchange(1, &peer)?;
    assert_eq!(
        peer.wait_for_route(stub(V6, 0))?.next_hop,
        port.wait_for_link_local()?
    );
    assert_eq!(counters(&ripwire, "p1")?["send_errors"], 0);
    Ok(())
}

#[test]
fn a_port_that_another_program_holds_is_reported_and_taken_once_it_is_free() -> Result<()> {
    require!("birdc");
    let star = Star::new(1)?;
    let squatter = star.hub.run(|| Ok(UdpSocket::bind("0.0.0.0:520")?))?;
    let peer = star.peer(Daemon::Bird, 1)?;
    let ripwire = star.start("", &[""])?;
    wait_for_state(&ripwire, "p1", "failed")?;
    assert!(ripwire.log().contains("has UDP port 520"));

    drop(squatter);

    wait_for_state(&ripwire, "p1", "active")?;
    star.wait_for_exchange(1, &peer)
}

fn a_whole_ripng_table_crosses_a_jumbo_link(daemon: Daemon) -> Result<()> {
    let star = Star::new(1)?;
    star.hub.port("p1")?.set_mtu(9000)?;
    star.spoke(1).port("eth0")?.set_mtu(9000)?;
    let table = V6.many_prefixes(600);
    star.announce(0, table.clone())?;
    // A busy FRR may lose a packet, which the next update makes good.
    let _ripwire = star.start("update_interval = '1s'", &[""])?;
    let peer = star.peer(daemon, 1)?;

    wait_until("the peer has the whole table", || {
        let routes = peer.routes()?;
        Ok(table.iter().all(|prefix| routes.contains_key(prefix)))
    })
}

#[test]
fn a_bare_host_address_speaks_to_its_listed_neighbors() -> Result<()> {
    require!("birdc", "ip");
    let lab = new_lab()?;
    let (hub, far) = (router_with_stub(&lab, 0)?, router_with_stub(&lab, 1)?);
    link((&hub, "p1"), (&far, "eth0"))?;
    hub.exec("ip address add 10.0.1.1/32 dev p1")?;
    far.exec("ip address add 10.0.7.2 peer 10.0.1.1 dev eth0")?;
    let _ripwire = start(&hub, &config("", [("p1", "neighbors = ['10.0.7.2']")]))?;
    let bird = Peer::start(Daemon::Bird, &far, &PeerConfig::on(&["eth0"]))?;

    wait_for_gateways(&hub, stub(V4, 1), &[V4.address(7, 2)])?;
    bird.wait_for_route(stub(V4, 0)).map(drop)
}

#[test]
fn the_neighbors_of_a_bare_host_address_hear_of_each_other_and_share_a_route() -> Result<()> {
    require!("ip");
    let lab = new_lab()?;
    let switch = lab::Switch::new(&lab, 1)?;
    let lists = ["'10.0.1.2', '10.0.1.3'", "'10.0.1.1'", "'10.0.1.1'"];
    let (mut routers, mut running) = (Vec::new(), Vec::new());
    for (host, list) in (1..).zip(lists) {
        let router = router_with_stub(&lab, host)?;
        switch.plug(host, (&router, "eth0"))?;
        router.port("eth0")?.delete_address(V4.on_link(1, host))?;
        router.exec(&format!("ip address add 10.0.1.{host}/32 dev eth0"))?;
        if host > 1 {
            super::star::announce(&router, host, [V4.network(50)])?;
        }
        let keys = format!("ripng = false\nneighbors = [{list}]");
        running.push(start(&router, &config("", [("eth0", keys)]))?);
        routers.push(router);
    }

    let spokes = [2, 3].map(|host| V4.address(1, host));
    wait_for_gateways(&routers[0], V4.network(50), &spokes)?;
    wait_for_gateways(&routers[1], stub(V4, 3), &[V4.address(1, 1)])
}

#[test]
fn an_address_that_rip_cannot_speak_from_is_reported() -> Result<()> {
    require!("ip");
    let star = Star::new(2)?;
    star.hub.port("p1")?.delete_address(V4.on_link(1, 1))?;
    star.hub.exec("ip address add 10.0.1.1/32 dev p1")?;
    star.hub.port("p2")?.wait_for_link_local()?;
    star.hub.exec("ip -6 address flush dev p2 scope link")?;
    let ripwire = star.start("", &["", ""])?;

    for (port, cause) in [("p1", "`neighbors`"), ("p2", "link-local")] {
        let error = &counters(&ripwire, port)?["error"];
        let error = error.as_str().unwrap_or_default();
        assert!(error.contains(cause) && ripwire.log().contains(error));
    }

    star.hub.exec("ip address add fe80::1/64 dev p2")?;
    wait_until("the warning ends", || {
        Ok(counters(&ripwire, "p2")?["error"].is_null())
    })
}

#[test]
fn link_local_networks_and_host_scope_addresses_stay_where_they_are() -> Result<()> {
    require!("birdc", "ip");
    let star = Star::new(1)?;
    star.hub
        .exec("ip address add 10.9.9.9/32 scope host dev lo")?;
    star.hub.exec("ip address add 169.254.8.1/24 dev stub")?;
    star.announce(1, [net("169.254.7.0/24")])?;
    let ripwire = star.start("", &[""])?;
    let bird = star.peer(Daemon::Bird, 1)?;
    star.wait_for_exchange(1, &bird)?;

    for prefix in ["10.9.9.9/32", "169.254.8.0/24"] {
        assert_eq!(bird.route(prefix)?, None);
    }
    wait_until("the offer is refused", || {
        Ok(counters(&ripwire, "p1")?["ignored_entries"]["bad_prefix"].is_u64())
    })?;
    assert_eq!(star.hub.route("169.254.7.0/24")?, None);
    Ok(())
}
