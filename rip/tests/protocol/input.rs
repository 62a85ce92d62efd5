//! Which updates count, and what they do to the table.

use std::num::NonZeroU8;

use ripwire_rip::{Datagram, Event, NextHop, Reason};

use crate::packets::{RESPONSE, encode, rte};
use crate::rig::{Ip, Rig, datagram, ip, metric, net};

#[test]
fn a_route_costs_its_metric_plus_the_links() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.interfaces[0].cost = metric(3));
        rig.hear(
            v.host(1, 2),
            &[rte(v.far(1), 2), rte(v.far(2), 12), rte(v.far(3), 13)],
        );

        assert_eq!(
            [1, 2, 3].map(|n| rig.metric(v.far(n))),
            [Some(5), Some(15), None]
        );
        assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);
    }
}

#[test]
fn the_next_hop_is_followed_when_worse_and_another_only_when_better() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(v.host(1, 2), &[rte(far, 3)]);
        rig.hear(v.host(2, 2), &[rte(far, 9)]);
        rig.hear(v.host(1, 2), &[rte(far, 5)]);
        assert_eq!(
            (rig.metric(far), rig.via(far)),
            (Some(6), vec![v.host(1, 2)])
        );

        rig.hear(v.host(2, 2), &[rte(far, 1)]);
        assert_eq!(
            (rig.metric(far), rig.via(far)),
            (Some(2), vec![v.host(2, 2)])
        );
    }
}

#[test]
fn a_route_times_out_and_is_then_collected() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        rig.wait(179.9);
        assert_eq!(rig.metric(far), Some(2));

        rig.wait(0.2);
        assert_eq!(
            (rig.via(far), rig.told_metric(v, 2, far)),
            (vec![], Some(16))
        );
        rig.wait(119.8);
        assert_eq!(rig.metric(far), Some(16));
        rig.wait(0.2);
        assert_eq!(rig.metric(far), None);
    }
}

#[test]
fn a_repeated_withdrawal_does_not_restart_garbage_collection() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        for _ in 0..4 {
            rig.hear(v.host(1, 2), &[rte(far, 16)]);
            assert_eq!(rig.metric(far), Some(16));
            rig.wait(30.1);
        }
        assert_eq!(rig.metric(far), None);
    }
}

#[test]
fn an_equal_offer_replaces_a_route_halfway_to_its_timeout() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.limits.max_paths = NonZeroU8::MIN);
        let far = v.far(1);
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        for (seconds, link) in [(89.0, 1), (2.0, 2)] {
            rig.wait(seconds);
            rig.hear(v.host(2, 2), &[rte(far, 1)]);
            assert_eq!(rig.via(far), [v.host(link, 2)]);
        }
    }
}

#[test]
fn equal_offers_share_a_route_up_to_the_limit() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.limits.max_paths = NonZeroU8::new(2).unwrap());
        for link in 1..=3 {
            rig.hear(v.host(link, 2), &[rte(v.far(1), 1)]);
        }
        assert_eq!(rig.via(v.far(1)), [v.host(1, 2), v.host(2, 2)]);
        assert_eq!(rig.route(v.far(1)).unwrap().offers.len(), 3);
    }
}

#[test]
fn another_neighbors_updates_keep_no_dead_next_hop_in_use() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        for _ in 0..8 {
            rig.hear(v.host(1, 3), &[rte(far, 4)]);
            rig.wait(30.0);
        }
        assert_eq!(
            (rig.metric(far), rig.via(far)),
            (Some(5), vec![v.host(1, 3)])
        );
    }
}

#[test]
fn a_next_hop_counts_only_on_the_link() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        let off_link = ip(v.pick("10.0.2.7", "fd00:1::7"));
        let hops = [v.host(1, 7).address, off_link, v.host(1, 1).address];
        rig.hear(
            v.host(1, 2),
            &[0, 1, 2].map(|n| rte(v.far(n), 1).via(hops[n as usize])),
        );

        assert_eq!(rig.via(v.far(0)), [v.host(1, 7)]);
        assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);
        assert_eq!(rig.via(v.far(2)), [], "it leads back here");
    }
}

#[test]
fn a_ripng_next_hop_holds_for_all_entries_after_it() {
    let (mut rig, v) = (Rig::new(), Ip::V6);
    let third = v.host(1, 7);
    rig.hear(
        v.host(1, 2),
        &[
            rte(v.far(0), 1),
            rte(v.far(1), 1).via(third.address),
            rte(v.far(2), 1),
        ],
    );
    assert_eq!(
        [0, 1, 2].map(|n| rig.via(v.far(n))[0]),
        [v.host(1, 2), third, third]
    );
}

#[test]
fn any_prefix_of_length_zero_is_the_default_route() {
    for (v, sent) in [(Ip::V4, "0.0.0.0/0"), (Ip::V6, "fd80::/0")] {
        let mut rig = Rig::new();
        rig.hear(v.host(1, 2), &[rte(net(sent), 1)]);
        assert_eq!(rig.via(v.everything()), [v.host(1, 2)]);
    }
}

#[test]
fn an_update_counts_only_from_a_neighbors_rip_port() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        let packet = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        let mut from_a_host = datagram(v.host(1, 2), &packet);
        from_a_host.source.set_port(5000);
        rig.assert_ignores(from_a_host, Reason::WrongPort);

        for (address, reason) in [
            (v.pick("10.0.2.2", "fd00:1::2"), Reason::NotOnLink),
            (v.pick("10.0.2.1", "fd00:1::1"), Reason::OwnAddress),
        ] {
            rig.assert_ignores(
                datagram(
                    NextHop {
                        interface: 1,
                        address: ip(address),
                    },
                    &packet,
                ),
                reason,
            );
        }
        rig.receive(datagram(v.host(1, 1), &packet));
        assert!(rig.kernel.is_empty(), "it learned from its own echo");
    }
}

#[test]
fn only_multicast_ripng_needs_a_hop_limit_of_255() {
    let mut rig = Rig::new();
    for v in Ip::BOTH {
        let packet = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        let mut update = Datagram {
            hop_limit: 2,
            ..datagram(v.host(1, 2), &packet)
        };
        if v == Ip::V6 {
            rig.assert_ignores(update, Reason::HopLimit);
            update.destination = v.host(1, 1).address;
        }
        rig.receive(update);
        assert_eq!(rig.metric(v.far(1)), Some(2));
    }
}

#[test]
fn a_malformed_packet_is_counted_under_its_reason() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        let entries = [rte(v.far(1), 1)];
        let good = encode(RESPONSE, v.version(), &entries);
        for (packet, reason) in [
            (good[..3].to_vec(), Reason::BadLength),
            (good[..23].to_vec(), Reason::BadLength),
            (encode(RESPONSE, 0, &entries), Reason::BadVersion),
            (encode(5, v.version(), &entries), Reason::BadCommand),
            (
                vec![10, v.version(), 0, 0, 2, 0, 0, 0],
                Reason::BadUpdateHeader,
            ),
            (
                vec![10, v.version(), 0, 0, 1, 0, 0, 0],
                Reason::DemandMismatch,
            ),
        ] {
            rig.assert_ignores(datagram(v.host(1, 2), &packet), reason);
        }
        let neighbor = &rig.router.neighbors(rig.now())[0];
        assert_eq!(neighbor.ignored.ignored_packets[&Reason::BadLength], 2);
    }
}

#[test]
fn a_bad_entry_is_skipped_and_the_rest_of_its_packet_used() {
    let bad_prefixes = [
        "127.0.0.0/8",
        "224.1.0.0/16",
        "240.0.0.0/8",
        "0.1.0.0/16",
        "ff02::/16",
        "fe80::/64",
        "::1/128",
    ];
    let mut cases: Vec<_> = bad_prefixes
        .map(|it| (rte(net(it), 1), None, Reason::BadPrefix))
        .into();
    for v in Ip::BOTH {
        cases.extend([0, 17].map(|metric| (rte(v.far(2), metric), None, Reason::BadMetric)));
    }
    // These change one byte of the packet: the family, the mask, the metric's top, the length.
    cases.extend([
        (rte(net("10.9.0.1/16"), 1), None, Reason::BadMask),
        (rte(Ip::V4.far(2), 1), Some((5, 7)), Reason::BadFamily),
        (rte(Ip::V4.far(2), 1), Some((13, 0xf0)), Reason::BadMask),
        (rte(Ip::V4.far(2), 1), Some((20, 1)), Reason::BadMetric),
        (rte(Ip::V6.far(2), 1), Some((22, 129)), Reason::BadMask),
    ]);
    for (bad, change, reason) in cases {
        let v = if bad.prefix.addr().is_ipv4() {
            Ip::V4
        } else {
            Ip::V6
        };
        let mut packet = encode(RESPONSE, v.version(), &[bad, rte(v.far(1), 1)]);
        if let Some((at, byte)) = change {
            packet[at] = byte;
        }
        let mut rig = Rig::new();
        rig.receive(datagram(v.host(1, 2), &packet));

        assert_eq!(rig.ignored(), [(reason, 1)].into(), "{bad:?}");
        assert_eq!(Vec::from_iter(rig.kernel.into_keys()), [v.far(1)]);
    }
}

#[test]
fn only_version_1_has_fields_that_must_be_zero() {
    let (mut rig, v) = (Rig::new(), Ip::V4);
    let unmasked = [rte(net("10.9.9.0/0"), 1)];
    for at in [2, 6, 12, 16] {
        let mut packet = encode(RESPONSE, 1, &unmasked);
        packet[at] = 0xff;
        rig.assert_ignores(datagram(v.host(1, 2), &packet), Reason::MustBeZero);
    }
    for version in [2, 3] {
        let far = v.far(version.into());
        let mut packet = encode(RESPONSE, version, &[rte(far, 1)]);
        // RFC 1388's routing domain.
        packet[3] = 7;
        rig.receive(datagram(v.host(1, 2), &packet));
        assert_eq!(rig.metric(far), Some(2));
    }
}

#[test]
fn complaints_come_at_a_limited_rate_and_say_how_many_were_held_back() {
    let mut rig = Rig::new();
    for _ in 0..2 {
        rig.wait(20.0);
        (0..1000).for_each(|_| rig.receive(datagram(Ip::V4.host(1, 2), &[2])));
    }
    let suppressed = rig.events.iter().map(|event| match event {
        Event::Ignored { suppressed, .. } => *suppressed,
        other => panic!("{other:?}"),
    });
    assert_eq!(suppressed.sum::<u64>() + rig.events.len() as u64 / 2, 1000);
    assert!(rig.events.len() < 30);
    assert_eq!(rig.ignored()[&Reason::BadLength], 2000);
}
