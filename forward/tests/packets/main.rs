//! Single packets through the four steps. The whole-system tests hold the same code against Linux itself.

mod flows;
mod packet;
mod shortcut;

use fastrand::Rng;
use ripwire_forward::layout::{Hop, Owner, Policy, ReversePath};
use ripwire_forward::{Choice, Reason};

use fixture::{EAST, EAST_VLAN, Router, WEST, ifindex, policy};
use packet::{Packet, octets, sum, udp};

/// A packet of each family, from the network behind one neighbour to that behind another.
fn between(from: u8, to: u8) -> [Packet; 2] {
    [
        udp(&format!("10.{from}.0.5"), &format!("10.{to}.0.9")),
        udp(&format!("fd80:{from}::5"), &format!("fd80:{to}::9")),
    ]
}

fn refusal(router: &Router, packet: &Packet) -> Option<Reason> {
    router.send(WEST, &packet.arriving(WEST)).err()
}

#[test]
fn a_packet_leaves_one_hop_older_without_its_padding_and_with_the_tag_of_its_way_out() {
    let router = Router::new();
    let sides = [(WEST, 1), (EAST, 2), (EAST_VLAN, 7)];
    for (ingress, from) in sides {
        for (egress, to) in sides.into_iter().filter(|&(_, to)| to != from) {
            for packet in between(from, to) {
                let padded = [packet.arriving(ingress), vec![0xEE; 18]].concat();
                assert_eq!(
                    router.send(ingress, &padded),
                    Ok(packet.leaving(egress, to))
                );
            }
        }
    }
}

#[test]
fn the_mended_checksum_is_the_computed_one_for_every_value() {
    let router = Router::new();
    let [mut packet, _] = between(1, 2);
    for identification in 0..=u16::MAX {
        packet.fragment[..2].copy_from_slice(&identification.to_be_bytes());
        assert_eq!(
            router.send(WEST, &packet.arriving(WEST)),
            Ok(packet.leaving(EAST, 2))
        );
    }
}

#[test]
fn each_fault_of_a_header_has_its_reason() {
    let router = Router::new();
    let [ipv4, ipv6] = between(1, 2).map(|packet| packet.arriving(WEST));
    for (frame, at, byte, reason) in [
        (&ipv4, 5, 9, Reason::NotOurMac),
        (&ipv4, 13, 6, Reason::NotIp),
        (&ipv4, 14, 0x44, Reason::BadHeader),
        (&ipv4, 14, 0x65, Reason::BadHeader),
        (&ipv4, 14, 0x46, Reason::Options),
        (&ipv4, 24, 0, Reason::BadChecksum),
        (&ipv6, 14, 0x40, Reason::BadHeader),
        (&ipv6, 19, 9, Reason::Truncated),
        (&ipv6, 20, 0, Reason::Options),
    ] {
        let mut frame = frame.clone();
        frame[at] = byte;
        assert_eq!(
            router.send(WEST, &frame),
            Err(reason),
            "byte {at} set to {byte}"
        );
    }
    for frame in [ipv4, ipv6] {
        for length in 0..frame.len() {
            assert_eq!(router.send(WEST, &frame[..length]), Err(Reason::Truncated));
        }
    }
}

#[test]
fn the_last_hop_and_the_last_byte_of_the_mtu_are_forwarded() {
    let router = Router::new();
    for (packet, header) in between(1, 2).into_iter().zip([20, 40]) {
        let with_ttl = |ttl| {
            refusal(
                &router,
                &Packet {
                    ttl,
                    ..packet.clone()
                },
            )
        };
        assert_eq!(
            [0, 1, 2].map(with_ttl),
            [Some(Reason::TtlExpired), Some(Reason::TtlExpired), None]
        );
        let of_length = |length: usize| {
            refusal(
                &router,
                &Packet {
                    payload: vec![0; length - header],
                    ..packet.clone()
                },
            )
        };
        assert_eq!([1500, 1501].map(of_length), [None, Some(Reason::TooBig)]);
    }
}

#[test]
fn addresses_that_are_not_plain_transit_are_left_to_linux() {
    let router = Router::new();
    for (source, destination, reason) in [
        ("10.1.0.5", "10.1.0.254", Reason::Local),
        ("fd80:1::5", "fd80:1::254", Reason::Local),
        ("10.1.0.254", "10.2.0.9", Reason::OwnSource),
        ("10.1.0.5", "10.9.0.9", Reason::NoRoute),
        ("10.1.0.5", "10.1.0.9", Reason::SameInterface),
        ("0.0.0.0", "10.2.0.9", Reason::SpecialAddress),
        ("127.0.0.1", "10.2.0.9", Reason::SpecialAddress),
        ("10.1.0.5", "224.0.0.9", Reason::SpecialAddress),
        ("10.1.0.5", "255.255.255.255", Reason::SpecialAddress),
        ("::1", "fd80:2::9", Reason::SpecialAddress),
        ("febf::1", "fd80:2::9", Reason::SpecialAddress),
        ("fd80:1::5", "ff02::9", Reason::SpecialAddress),
    ] {
        assert_eq!(
            refusal(&router, &udp(source, destination)),
            Some(reason),
            "{source} to {destination}"
        );
    }
}

#[test]
fn rp_filter_is_strict_loose_or_off_and_only_for_ipv4() {
    let router = Router::new();
    // Sources behind the ingress, behind another interface, and nowhere.
    for (mode, passes) in [
        (ReversePath::Off, [true, true, true]),
        (ReversePath::Loose, [true, true, false]),
        (ReversePath::Strict, [true, false, false]),
    ] {
        router.set_policy(WEST, policy(mode));
        for (from, passes) in [1, 7, 9].into_iter().zip(passes) {
            let refusals = between(from, 2).map(|packet| refusal(&router, &packet));
            assert_eq!(
                refusals,
                [(!passes).then_some(Reason::ReversePath), None],
                "{mode:?} from {from}"
            );
        }
    }
}

#[test]
fn a_failed_source_is_dropped_only_where_the_policy_allows_it() {
    let router = Router::new();
    let [packet, _] = between(7, 2);
    for (flags, firewall, reason) in [
        (Policy::DROPS_RP_FILTER, 0, Reason::RpFilter),
        (Policy::DROPS_BLACKHOLE, 0, Reason::ReversePath),
        (Policy::DROPS_RP_FILTER, 1, Reason::ReversePath),
    ] {
        let strict = policy(ReversePath::Strict);
        router.set_policy(
            WEST,
            Policy {
                flags,
                firewall,
                ..strict
            },
        );
        assert_eq!(refusal(&router, &packet), Some(reason));
    }
}

#[test]
fn a_guard_on_either_interface_keeps_the_packet_for_linux() {
    for (key, ingress, egress) in [
        (WEST, Some(Reason::Firewall), None),
        (EAST, None, Some(Reason::TrafficControl)),
    ] {
        let router = Router::new();
        router.set_policy(
            key,
            Policy::new(1500, ReversePath::Off, true, ingress, egress),
        );
        assert_eq!(
            between(1, 2).map(|packet| refusal(&router, &packet)),
            [ingress.or(egress); 2]
        );
    }
}

#[test]
fn a_host_on_a_connected_network_is_reached_once_it_resolves() {
    let mut router = Router::new();
    let connected = Hop::connected(router.slot(EAST), ifindex(EAST), None);
    for (packet, prefix) in between(1, 3).iter().zip(["10.3.0.0/24", "fd80:3::/64"]) {
        router.add(prefix, connected);
        router.resolve_host(WEST, &packet.destination.to_string(), 30);
        assert_eq!(refusal(&router, packet), Some(Reason::Unresolved));
        router.resolve_host(EAST, &packet.destination.to_string(), 31);
        assert_eq!(
            router.send(WEST, &packet.arriving(WEST)),
            Ok(packet.leaving(EAST, 31))
        );
    }
}

#[test]
fn an_unresolved_gateway_is_marked_as_wanted() {
    let router = Router::new();
    router.next_hops[2].set_mac(None);
    assert_eq!(
        refusal(&router, &between(1, 2)[0]),
        Some(Reason::Unresolved)
    );
    assert_eq!(
        [
            router.next_hops[2].take_used(),
            router.next_hops[2].take_used()
        ],
        [true, false]
    );
}

#[test]
fn an_old_snapshot_never_reaches_the_next_neighbor_of_a_slot() {
    let router = Router::new();
    router.gateway(EAST_VLAN, 2);
    assert_eq!(
        refusal(&router, &between(1, 2)[0]),
        Some(Reason::Unresolved)
    );
}

#[test]
fn a_worker_takes_the_path_that_is_written_behind_the_frame() {
    let mut router = Router::new();
    let group = router.multipath(&[router.gateway(EAST, 4), router.gateway(EAST, 5)]);
    router.add("10.4.0.0/16", group);
    router.add("fd80:4::/32", group);
    for packet in between(1, 4) {
        assert_eq!(refusal(&router, &packet), Some(Reason::Multipath));
        for (gateway, is_member) in [(4, true), (5, true), (6, false)] {
            let choice = Choice::of(Owner {
                ifindex: ifindex(EAST),
                address: std::net::IpAddr::from([10, 0, 0, gateway]).into(),
            });
            let frame = [&packet.arriving(WEST), bytemuck::bytes_of(&choice)].concat();
            let expected = is_member.then(|| packet.leaving(EAST, gateway));
            assert_eq!(router.send(WEST, &frame), expected.ok_or(Reason::Multipath));
        }
    }
}

#[test]
fn a_checksum_that_a_local_sender_left_unfinished_is_left_to_linux() {
    let mut router = Router::new();
    for mut packet in between(1, 2) {
        router.offloaded_checksums = true;
        assert_eq!(refusal(&router, &packet), None);
        let pseudo_header = [
            octets(packet.source),
            octets(packet.destination),
            vec![0, 17, 0, 8],
        ]
        .concat();
        packet.payload[6..].copy_from_slice(&sum(&pseudo_header).to_be_bytes());
        assert_eq!(refusal(&router, &packet), Some(Reason::ChecksumOffload));
        router.offloaded_checksums = false;
        assert_eq!(refusal(&router, &packet), None);
    }
}

/// A packet of each family and protocol whose checksum the sender has left unfinished, and finished.
fn offloadable(size: usize) -> Vec<[Packet; 2]> {
    let kinds = [(6, 16), (17, 6), (132, 8), (58, 2)];
    let pair = |packet: &Packet, (protocol, field): (u8, usize)| {
        let [high, low] = (size as u16).to_be_bytes();
        let (from, to) = (octets(packet.source), octets(packet.destination));
        let left = match protocol {
            132 => 0,
            _ => sum(&[from, to, vec![0, protocol, high, low]].concat()),
        };
        [left, !left].map(|checksum| {
            let mut payload = vec![0; size];
            payload[field..][..2].copy_from_slice(&checksum.to_be_bytes());
            Packet {
                protocol,
                payload,
                ..packet.clone()
            }
        })
    };
    let packets = between(1, 2);
    Vec::from_iter(
        packets
            .iter()
            .flat_map(|packet| kinds.map(|kind| pair(packet, kind))),
    )
}

#[test]
fn an_unfinished_checksum_is_found_in_any_tunnel() {
    let mut router = Router::new();
    router.offloaded_checksums = true;
    let mut random = Rng::with_seed(1);
    // Behind a UDP header or none, the tunnel's own header is `gap` bytes of anything.
    let mut wrap = |inner: &Packet, gap: usize| {
        let outer = between(1, 2)[random.usize(..2)].clone();
        let mut payload = vec![0; gap];
        random.fill(&mut payload);
        payload.extend(&inner.arriving(WEST)[14..]);
        Packet {
            protocol: if gap < 8 { 47 } else { 17 },
            payload,
            ..outer
        }
    };
    for size in [20, 254, 700] {
        for [unfinished, finished] in offloadable(size) {
            assert_eq!(refusal(&router, &unfinished), Some(Reason::ChecksumOffload));
            for gap in (0..=290).step_by(2) {
                let once = wrap(&unfinished, gap);
                for packet in [wrap(&once, gap), once] {
                    assert_eq!(refusal(&router, &packet), Some(Reason::ChecksumOffload));
                }
                assert_eq!(refusal(&router, &wrap(&finished, gap)), None, "{gap}");
            }
        }
    }
}

/// GRE leaves its own checksum unfinished when the packet inside has none to finish.
#[test]
fn an_unfinished_checksum_of_gre_is_found_behind_udp_and_in_tunnels() {
    let mut router = Router::new();
    router.offloaded_checksums = true;
    let around = |outer: &Packet, protocol, header: &[u8], inner: &Packet| Packet {
        protocol,
        payload: [header, &inner.arriving(WEST)[14..]].concat(),
        ..outer.clone()
    };
    let udp = [1, 2, 3, 4, 0, 99, 0, 0];
    let gue = [&udp[..], &[0, 47, 0, 0]].concat();
    for packet in between(1, 2) {
        for (protocol, before) in [(47, &[][..]), (17, &udp), (17, &gue)] {
            for (gre, expected) in [
                ([0x80, 0, 8, 0, 0, 0, 0, 0], Some(Reason::ChecksumOffload)),
                // With a key and a sequence number.
                ([0xB0, 0, 8, 0, 0, 0, 0, 0], Some(Reason::ChecksumOffload)),
                ([0x80, 0, 8, 0, 0, 1, 0, 0], None),
                (128u64.to_le_bytes(), None),
                // No checksum, and a key of zero.
                ([0x20, 0, 8, 0, 0, 0, 0, 0], None),
            ] {
                let bare = around(&packet, protocol, &[before, &gre].concat(), &packet);
                assert_eq!(refusal(&router, &bare), expected, "{bare:?}");
                let nested = around(&packet, 17, &udp, &bare);
                assert!(expected.is_none() || refusal(&router, &nested) == expected);
            }
        }
    }
}

#[test]
fn a_damaged_frame_is_left_untouched_or_leaves_with_a_sound_header() {
    let router = Router::new();
    let mut random = Rng::with_seed(1);
    let frames = [between(1, 2), between(1, 7)].concat();
    let mut forwarded = 0;
    for _ in 0..50_000 {
        let mut frame = random.choice(&frames).unwrap().arriving(WEST);
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..frame.len());
            frame[at] ^= 1 << random.u8(..8);
        }
        frame.resize(frame.len() + random.usize(..8) - 2, 0);
        let Ok((egress, left)) = router.send(WEST, &frame) else {
            continue;
        };
        forwarded += 1;
        let (before, after) = (
            &frame[14..],
            &left[if egress.vlan == 0 { 14 } else { 18 }..],
        );
        let ttl = if after[0] == 0x45 { 8 } else { 7 };
        assert!(after[ttl] > 0 && after[ttl] == before[ttl] - 1);
        assert!(ttl == 7 || sum(&after[..20]) == 0xFFFF);
        assert_eq!(after[12..], before[12..after.len()]);
    }
    assert!(forwarded > 5_000, "only {forwarded} were forwarded");
}
