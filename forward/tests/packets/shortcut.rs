//! The shortcut. `Router::send` holds it against the steps for every frame of every test.

use fastrand::Rng;
use fixture::{EAST, EAST_VLAN, Router, WEST, ifindex, policy};
use ripwire_forward::Reason;
use ripwire_forward::layout::{Filtering, Hop, Policy, ReversePath};

use crate::between;
use crate::packet::{Packet, udp};

#[test]
fn ordinary_packets_take_it_to_gateways_hosts_and_vlans() {
    let mut router = Router::new();
    let connected = Hop::connected(router.slot(EAST), ifindex(EAST), None);
    for (prefix, host) in [("10.3.0.0/16", "10.3.0.9"), ("fd80:3::/32", "fd80:3::9")] {
        router.add(prefix, connected);
        router.resolve_host(EAST, host, 3);
    }
    for rp_filter in [ReversePath::Off, ReversePath::Loose, ReversePath::Strict] {
        router.set_policy(WEST, policy(rp_filter));
        for (egress, to) in [(EAST, 2), (EAST, 3), (EAST_VLAN, 7)] {
            for packet in between(1, to) {
                let taken = router.take_shortcut(WEST.port_ifindex, &packet.arriving(WEST));
                assert_eq!(
                    taken,
                    Some((egress.port_ifindex, packet.leaving(egress, to).1))
                );
            }
        }
    }
}

#[test]
fn no_packet_takes_it_past_the_firewall() {
    let router = Router::new();
    let filtered = Policy {
        firewall: Filtering::RULES,
        ..policy(ReversePath::Off)
    };
    router.set_policy(WEST, filtered);
    for packet in between(1, 2) {
        let taken = router.take_shortcut(WEST.port_ifindex, &packet.arriving(WEST));
        assert_eq!(taken, None);
    }
}

#[test]
fn it_agrees_with_the_steps_on_random_packets_and_policies() {
    let (mut rng, mut router, mut taken) = (Rng::with_seed(1), Router::new(), 0);
    let mut small = router.gateway(EAST, 4);
    small.mtu = 80;
    router.add("10.4.0.0/16", small);
    router.add("fd80:4::/32", small);
    for _ in 0..50_000 {
        for key in [WEST, EAST, EAST_VLAN] {
            let filters = [ReversePath::Off, ReversePath::Loose, ReversePath::Strict];
            let (mtu, rp_filter) = (rng.u32(70..200), filters[rng.usize(..3)]);
            let [ingress, egress] = [(); 2].map(|()| (rng.u8(..16) == 0).then_some(Reason::Ipsec));
            router.set_policy(
                key,
                Policy::new(mtu, rp_filter, rng.bool(), ingress, egress),
            );
        }
        router.offloaded_checksums = rng.bool();
        let is_ipv4 = rng.bool();
        let [source, destination] = [(); 2].map(|()| {
            let (network, host) = ([1, 1, 2, 4, 7, 9][rng.usize(..6)], rng.u8(251..));
            match is_ipv4 {
                true => format!("10.{network}.0.{host}"),
                false => format!("fd80:{network}::{host}"),
            }
        });
        let packet = Packet {
            ttl: rng.u8(..12),
            protocol: [0, 1, 6, 17, 17, 44][rng.usize(..6)],
            payload: (0..rng.usize(..80)).map(|_| rng.u8(..)).collect(),
            ..udp(&source, &destination)
        };
        let mut frame = packet.arriving(WEST);
        match rng.u8(..8) {
            0 => frame.push(0),
            1 => frame.truncate(rng.usize(..frame.len())),
            2 => frame[rng.usize(..34)] ^= 1 << rng.u8(..8),
            _ => {}
        }
        let _compared_in_there = router.send(WEST, &frame);
        taken += u32::from(router.take_shortcut(WEST.port_ifindex, &frame).is_some());
    }
    assert!(taken > 2_000, "only {taken} took the shortcut");
}
