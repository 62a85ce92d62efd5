//! What each interface can set for itself: timers, packets, versions, and who counts as on the link.

use std::collections::BTreeSet;
use std::time::Duration;

use ripwire_rip::*;

use crate::packets::{REQUEST, RESPONSE, encode, rte, whole_table_request};
use crate::rig::{Ip, Rig, Sent, datagram, ip, net};

const V4: Ip = Ip::V4;

fn quick() -> Option<Timers> {
    Some(Timers {
        update_interval: Duration::from_secs(3),
        timeout: Duration::from_secs(18),
        garbage_collection: Duration::from_secs(12),
        ..Timers::default()
    })
}

fn far_router(address: &str) -> NextHop {
    NextHop {
        interface: 1,
        address: ip(address),
    }
}

#[test]
fn each_interface_keeps_its_own_timers() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.reconfigure(|config| config.interfaces[0].timers = quick());
        rig.wait(0.1);
        rig.sent.clear();
        rig.wait(18.0);
        let updates = [1, 2].map(|link| rig.sent_on(v, link, RESPONSE).len());
        assert!(matches!(updates, [5..=7, 0]), "{updates:?}");

        rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
        rig.hear(v.host(2, 2), &[rte(v.far(2), 1)]);
        rig.wait(17.9);
        assert_eq!(rig.kernel.len(), 2);
        rig.wait(0.2);
        assert_eq!(Vec::from_iter(rig.kernel.keys().copied()), [v.far(2)]);

        rig.wait(7.0);
        rig.sent.clear();
        rig.wait(4.0);
        assert_eq!(rig.told_metric(v, 1, v.far(1)), Some(16));
        rig.wait_for_update();
        assert_eq!(
            [1, 3].map(|link| rig.told_metric(v, link, v.far(1))),
            [None, Some(16)]
        );
    }
}

#[test]
fn an_offer_is_half_expired_by_the_timeout_of_its_own_link() {
    let mut rig = Rig::with(|config| config.interfaces[0].timers = quick());
    rig.hear(V4.host(1, 2), &[rte(V4.far(1), 1)]);
    rig.wait(10.0);
    rig.hear(V4.host(2, 2), &[rte(V4.far(1), 1)]);
    assert_eq!(rig.via(V4.far(1)), [V4.host(2, 2)]);
}

#[test]
fn rip_mtu_sizes_the_packets_within_the_links_mtu() {
    for (rip_mtu, entries) in [(256, 11), (DEFAULT_RIP_MTU, 25), (1000, 48), (9000, 73)] {
        let mut rig = Rig::with(|config| config.interfaces[1].rip_mtu = rip_mtu);
        rig.hear(
            V4.host(1, 2),
            &Vec::from_iter((0..100).map(|n| rte(V4.far(n), 1))),
        );
        rig.wait_for_update();
        let sizes = rig
            .sent_on(V4, 2, RESPONSE)
            .into_iter()
            .map(|it| it.entries().len());
        assert_eq!(sizes.max(), Some(entries));
    }
}

#[test]
fn ripng_can_listen_only() {
    let v = Ip::V6;
    let mut rig = Rig::new();
    rig.reconfigure(|config| config.interfaces[0].ripng_listens_only = true);
    rig.wait(1.0);
    assert_eq!(rig.told_metric(v, 1, v.connected(2)), Some(16));

    rig.sent.clear();
    rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
    rig.assert_ignores(
        datagram(v.host(1, 2), &whole_table_request(1)),
        Reason::NotSending,
    );
    rig.wait(40.0);
    assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);
    assert!(!rig.sent.iter().any(|it| it.is_on(v, 1)));
    assert_eq!(rig.told_metric(V4, 1, V4.connected(2)), Some(1));
}

/// Each prefix with its metric, as one version has last told it to one address.
fn told_in(rig: &Rig, version: u8, destination: &str) -> Vec<String> {
    let sent = rig.sent_on(V4, 1, RESPONSE);
    let sent = sent.iter().filter(|it| it.transmit.payload[1] == version);
    let entries = (sent.inspect(|it| assert_eq!(it.transmit.destination.ip(), ip(destination))))
        .flat_map(Sent::entries);
    let told = BTreeSet::from_iter(entries.map(|it| format!("{} {}", it.prefix.addr(), it.metric)));
    told.into_iter()
        .filter(|it| !it.starts_with("10.0."))
        .collect()
}

#[test]
fn both_versions_are_sent_each_with_what_it_can_say() {
    let mut rig = Rig::with(|config| config.interfaces[0].send = SendMode::Both);
    rig.hear(
        V4.host(2, 2),
        &[rte(net("172.16.5.0/24"), 1), rte(net("10.9.0.0/16"), 1)],
    );
    rig.hear(V4.host(1, 2), &[rte(V4.far(1), 1)]);
    rig.wait_for_update();
    assert_eq!(
        told_in(&rig, 2, "224.0.0.9"),
        ["10.128.1.0 16", "10.9.0.0 2", "172.16.5.0 2"]
    );
    assert_eq!(
        told_in(&rig, 1, "10.0.1.255"),
        ["10.128.1.0 16", "172.16.0.0 2"]
    );
    assert_eq!(rig.router.interfaces()[0].addresses.len(), 2);

    rig.sent.clear();
    rig.receive(datagram(V4.host(1, 3), &whole_table_request(1)));
    rig.wait(0.1);
    assert_eq!(
        told_in(&rig, 1, "10.0.1.3"),
        ["10.128.1.0 16", "172.16.0.0 2"]
    );

    // A withdrawal in version 1 would also reach those who go on hearing version 2.
    rig.sent.clear();
    rig.reconfigure(|config| config.interfaces[0].send = SendMode::V2);
    rig.wait(40.0);
    assert_eq!(told_in(&rig, 1, "10.0.1.255"), [""; 0]);
}

#[test]
fn version_2_can_broadcast_every_route() {
    let mut rig = Rig::with(|config| config.interfaces[0].send = SendMode::V2Broadcast);
    rig.hear(V4.host(2, 2), &[rte(net("172.16.5.0/24"), 1)]);
    rig.wait(1.0);
    assert_eq!(told_in(&rig, 2, "10.0.1.255"), ["172.16.5.0 2"]);
}

#[test]
fn ttl_security_refuses_what_may_have_crossed_a_router() {
    let mut rig = Rig::with(|config| {
        config.interfaces[0].ttl_security = TtlSecurity::On;
        config.interfaces[1].ttl_security = TtlSecurity::SendOnly;
    });
    let update = encode(RESPONSE, 2, &[rte(V4.far(1), 1)]);
    let request = whole_table_request(2);
    let routed = |link, payload| Datagram {
        hop_limit: 254,
        ..datagram(V4.host(link, 2), payload)
    };
    rig.assert_ignores(routed(1, &update), Reason::HopLimit);
    rig.assert_ignores(routed(1, &request), Reason::HopLimit);
    rig.receive(routed(2, &update));
    rig.receive(datagram(V4.host(1, 2), &update));
    assert_eq!(rig.via(V4.far(1)), [V4.host(1, 2), V4.host(2, 2)]);
}

#[test]
fn version_1s_reserved_fields_can_go_unchecked_and_then_mean_nothing() {
    let mut rig = Rig::with(|config| config.interfaces[0].check_zero = false);
    let update = encode(
        RESPONSE,
        1,
        &[rte(net("10.7.0.0/16"), 1).via(ip("10.0.1.9"))],
    );
    rig.assert_ignores(datagram(V4.host(2, 2), &update), Reason::MustBeZero);
    rig.receive(datagram(V4.host(1, 2), &update));
    assert_eq!(rig.via(net("10.7.0.0/24")), [V4.host(1, 2)]);
}

#[test]
fn an_interface_can_use_other_ports() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.reconfigure(|config| {
            (
                config.interfaces[0].rip_port,
                config.interfaces[0].ripng_port,
            ) = (1520, 1521)
        });
        let port = v.pick(1520, 1521);
        assert_eq!(
            rig.sent_on(v, 1, REQUEST)[0].transmit.destination.port(),
            port
        );
        let update = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        let mut arriving = datagram(v.host(1, 2), &update);
        rig.assert_ignores(arriving, Reason::WrongPort);
        arriving.source.set_port(port);
        rig.receive(arriving);
        assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);
    }
}

#[test]
fn networks_choose_among_a_links_addresses() {
    let mut rig = Rig::with(|config| {
        for interface in &mut config.interfaces {
            interface.networks = Some(
                ["10.0.1.0/24", "10.0.2.1/32", "fd00:2::/32"]
                    .map(net)
                    .into(),
            );
        }
    });
    rig.wait_for_update();
    let told = |v, link| Vec::from_iter(rig.told(v, link).into_keys());
    assert_eq!(told(V4, 1), [1, 2].map(|link| V4.connected(link)));
    assert_eq!(told(Ip::V6, 2), [Ip::V6.connected(2)]);
    assert!(told(V4, 3).is_empty() && told(Ip::V6, 1).is_empty());
}

#[test]
fn a_listed_neighbor_off_the_subnet_is_spoken_to_once_it_is_onlink() {
    let stranger = far_router("192.0.2.7");
    let mut rig = Rig::with(|config| config.interfaces[0].neighbors = vec![stranger.address]);
    let update = encode(RESPONSE, 2, &[rte(V4.far(1), 1)]);
    rig.assert_ignores(datagram(stranger, &update), Reason::NotOnLink);

    rig.reconfigure(|config| config.interfaces[0].onlink = vec![net("192.0.2.0/24")]);
    rig.assert_ignores(
        datagram(far_router("192.0.2.8"), &update),
        Reason::NotOnLink,
    );
    rig.receive(datagram(stranger, &update));
    rig.wait_for_update();
    assert_eq!(rig.via(V4.far(1)), [stranger]);
    let to_it = rig
        .sent
        .iter()
        .filter(|it| it.transmit.destination.ip() == stranger.address);
    let told = Vec::from_iter(to_it.flat_map(Sent::entries));
    assert!(told.contains(&rte(V4.connected(2), 1)) && told.contains(&rte(V4.far(1), 16)));

    rig.reconfigure(|config| config.interfaces[0].onlink.clear());
    assert!(rig.kernel.is_empty());
}

#[test]
fn onlink_admits_far_next_hops_but_none_that_no_router_can_have() {
    let sender = V4.host(1, 2);
    let mut rig = Rig::with(|config| config.interfaces[0].onlink = vec![V4.everything()]);
    let named = ["198.51.100.9", "127.0.0.1", "224.0.0.9", "10.0.2.1"];
    let entries = Vec::from_iter(
        (1..)
            .zip(named)
            .map(|(n, it)| rte(V4.far(n), 1).via(ip(it))),
    );
    rig.hear(sender, &entries);
    let via = [1, 2, 3, 4].map(|n| rig.via(V4.far(n)));
    assert_eq!(
        via,
        [
            vec![far_router(named[0])],
            vec![sender],
            vec![sender],
            vec![]
        ]
    );

    rig.reconfigure(|config| config.interfaces[0].onlink.clear());
    assert_eq!(rig.via(V4.far(1)), [sender]);
}

#[test]
fn a_reload_turns_no_address_of_this_router_into_a_next_hop() {
    let mut rig = Rig::new();
    rig.hear(V4.host(1, 2), &[rte(V4.far(1), 1).via(ip("10.0.2.1"))]);
    assert_eq!(rig.via(V4.far(1)), [V4.host(1, 2)]);
    rig.reconfigure(|config| config.interfaces[0].onlink = vec![V4.everything()]);
    assert_eq!(rig.via(V4.far(1)), []);
}

#[test]
fn a_neighbor_off_the_subnet_is_told_the_same_by_unicast_and_by_multicast() {
    let (stranger, local) = (far_router("192.0.2.7"), V4.host(1, 2));
    for (unicast_only, expected) in [(false, [16, 16]), (true, [16, 2])] {
        let mut rig = Rig::with(|config| {
            let interface = &mut config.interfaces[0];
            interface.neighbors = vec![stranger.address, local.address];
            interface.onlink = vec![stranger.address.into()];
            interface.unicast_only = unicast_only;
        });
        rig.hear(stranger, &[rte(V4.far(1), 1)]);
        rig.hear(local, &[rte(V4.far(2), 1)]);
        rig.wait_for_update();
        let mut arrived = rig.sent_on(V4, 1, RESPONSE);
        arrived.retain(|it| it.transmit.destination.ip() != local.address);
        let told = [1, 2].map(|n| {
            let entries = arrived.iter().flat_map(Sent::entries);
            let mut metrics = Vec::from_iter(
                entries
                    .filter(|it| it.prefix == V4.far(n))
                    .map(|it| it.metric),
            );
            metrics.dedup();
            metrics
        });
        assert_eq!(told, expected.map(|it| vec![it]));
    }
}
