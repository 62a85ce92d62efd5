//! What the router says, where, and when.

use std::time::Duration;

use ripwire_rip::{Address, RIP_GROUP, RIPNG_GROUP, SplitHorizon};

use crate::packets::{REQUEST, RESPONSE, rte, whole_table_request};
use crate::rig::{Ip, Rig, config, ip, links, net};

#[test]
fn it_starts_by_multicasting_a_request_and_its_networks() {
    for v in Ip::BOTH {
        let mut rig = Rig::starting(config(), links(1));
        rig.wait(0.1);

        let request = &rig.sent_on(v, 1, REQUEST)[0].transmit;
        assert_eq!(request.payload, whole_table_request(v.version()));
        let update = &rig.sent_on(v, 1, RESPONSE)[0];
        assert_eq!(
            update.entries(),
            [1, 2, 3].map(|link| rte(v.connected(link), 1))
        );
        for sent in [request, &update.transmit] {
            assert_eq!(sent.source, v.host(1, 1).address);
            assert_eq!(
                sent.destination,
                v.pick((RIP_GROUP, 520).into(), (RIPNG_GROUP, 521).into())
            );
        }
    }
}

#[test]
fn updates_come_every_30_seconds_with_jitter() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.wait(3000.0);
        let sent = rig.sent_on(v, 1, RESPONSE);
        let mut gaps: Vec<_> = sent
            .windows(2)
            .map(|it| (it[1].at - it[0].at).as_secs())
            .collect();
        gaps.sort_unstable();
        assert_eq!((gaps[0], gaps[gaps.len() - 1]), (25, 34));
    }
}

#[test]
fn a_triggered_update_carries_only_changes_and_is_followed_by_a_pause() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.timers.trigger_burst = 0);
        for number in [1, 2, 3] {
            rig.hear(v.host(1, 2), &[rte(v.far(number), 1)]);
            rig.wait(0.1);
        }
        rig.wait(10.0);

        let sent = rig.sent_on(v, 2, RESPONSE);
        let entries: Vec<_> = sent.iter().map(|it| it.entries()).collect();
        assert_eq!(
            entries,
            [
                vec![rte(v.far(1), 2)],
                vec![rte(v.far(2), 2), rte(v.far(3), 2)]
            ]
        );
        assert!(sent[0].at < Duration::from_millis(1010));
        assert!((1.0..=5.0).contains(&(sent[1].at - sent[0].at).as_secs_f64()));
    }
}

#[test]
fn one_triggered_update_carries_the_outcome_of_several_changes() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.timers.trigger_burst = 0);
        for metric in [9, 4, 2] {
            rig.hear(v.host(1, metric), &[rte(v.far(1), metric)]);
            rig.wait(0.001);
        }
        rig.wait(10.0);
        let sent = rig.sent_on(v, 2, RESPONSE);
        assert_eq!((sent.len(), sent[0].entries()), (1, vec![rte(v.far(1), 3)]));
    }
}

#[test]
fn each_split_horizon_mode_treats_the_way_back_in_its_way() {
    for v in Ip::BOTH {
        for (mode, back) in [
            (SplitHorizon::Poison, Some(16)),
            (SplitHorizon::Simple, None),
            (SplitHorizon::None, Some(2)),
        ] {
            let mut rig = Rig::with(|config| config.interfaces[0].split_horizon = mode);
            rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
            rig.wait_for_update();
            assert_eq!(
                [1, 2].map(|link| rig.told_metric(v, link, v.far(1))),
                [back, Some(2)]
            );
        }
    }
}

#[test]
fn a_tag_is_passed_on_and_a_next_hop_named_on_its_own_link() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.interfaces[0].split_horizon = SplitHorizon::None);
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1).tagged(77)]);
        rig.wait(1.0);

        let passed_on = rte(v.far(1), 2).tagged(77);
        assert_eq!(rig.told(v, 2)[&v.far(1)], passed_on);
        assert_eq!(
            rig.told(v, 1)[&v.far(1)],
            passed_on.via(v.host(1, 2).address)
        );
    }
}

#[test]
fn packets_hold_25_entries_or_fill_the_mtu() {
    for (v, mtu, ripng_mtu, largest) in [
        (Ip::V4, 9000, Some(9000), 504),
        (Ip::V6, 1500, Some(9000), 1444),
        (Ip::V6, 9000, None, 1444),
        (Ip::V6, 9000, Some(9000), 8944),
    ] {
        let mut rig = Rig::new();
        if let Some(raised) = ripng_mtu {
            rig.reconfigure(|config| config.interfaces[1].ripng_mtu = raised);
        }
        rig.change_links(|links| links[1].mtu = mtu);
        rig.hear(
            v.host(1, 2),
            &Vec::from_iter((0..500).map(|n| rte(v.far(n), 1))),
        );
        rig.wait_for_update();

        let sizes = rig
            .sent_on(v, 2, RESPONSE)
            .into_iter()
            .map(|it| it.transmit.payload.len());
        assert_eq!((sizes.max(), rig.told(v, 2).len()), (Some(largest), 503));
    }
}

#[test]
fn ripng_keeps_its_source_address_while_that_lasts() {
    let (mut rig, v) = (Rig::new(), Ip::V6);
    let source = |rig: &mut Rig| {
        rig.wait_for_update();
        rig.sent_on(v, 1, RESPONSE)[0].transmit.source
    };
    rig.change_links(|links| links[0].addresses.insert(0, net("fe80::9/64").into()));
    assert_eq!(source(&mut rig), v.host(1, 1).address);
    rig.change_links(|links| links[0].addresses.truncate(1));
    assert_eq!(source(&mut rig), ip("fe80::9"));
}

#[test]
fn each_subnet_of_a_link_is_spoken_to_and_learns_the_others_routes() {
    let (mut rig, v) = (Rig::new(), Ip::V4);
    rig.change_links(|links| links[0].addresses.push(net("10.0.9.1/24").into()));
    rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
    rig.wait_for_update();

    for (source, metric) in [("10.0.1.1", 16), ("10.0.9.1", 2)] {
        let sent = rig.sent_on(v, 1, RESPONSE);
        let sent = sent
            .iter()
            .find(|it| it.transmit.source == ip(source))
            .unwrap();
        assert!(sent.entries().contains(&rte(v.far(1), metric)), "{sent:?}");
    }
}

#[test]
fn a_point_to_point_link_without_a_subnet_or_multicast_reaches_its_peer() {
    let (mut rig, v) = (Rig::new(), Ip::V4);
    rig.change_links(|links| {
        links[0].multicast = false;
        links[0].addresses = vec![Address {
            local: ip("10.0.2.1"),
            network: net("10.0.1.2/32"),
        }];
    });
    rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
    rig.wait_for_update();

    assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);
    assert_eq!(
        rig.sent_on(v, 1, RESPONSE)[0].transmit.destination.ip(),
        ip("10.0.1.2")
    );
}

#[test]
fn draining_first_lengthens_transit_routes_and_then_withdraws_them() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        rig.act(|router, now| router.set_drained(now, true));
        rig.wait(1.0);
        assert_eq!(rig.told_metric(v, 2, far), Some(6));

        rig.wait(6.0);
        assert_eq!(rig.told_metric(v, 2, far), Some(16));
        assert_eq!(rig.told_metric(v, 2, v.connected(1)), Some(5));
        assert_eq!(rig.via(far), [v.host(1, 2)]);

        rig.act(|router, now| router.set_drained(now, false));
        rig.wait(1.0);
        assert_eq!(rig.told_metric(v, 2, far), Some(2));
    }
}

#[test]
fn a_link_that_forwards_nothing_is_offered_only_the_routers_own_addresses() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        let own = net(v.pick("10.9.9.9/32", "fd00:9::9/128"));
        rig.change_links(|links| links[2].addresses.push(own.into()));
        rig.hear(v.host(1, 2), &[rte(far, 1)]);
        let dead_ends = ripwire_rip::DeadEnds {
            ipv4: v.pick(vec![2], vec![3]),
            ipv6: v.pick(vec![3], vec![2]),
            delivered: vec![v.all_far()],
        };
        for (dead_ends, told) in [(dead_ends, [16, 16, 1]), (Default::default(), [2, 1, 1])] {
            rig.act(|router, now| router.set_dead_ends(now, dead_ends));
            rig.wait(6.0);
            let metrics = [far, v.connected(1), own].map(|prefix| rig.told_metric(v, 2, prefix));
            assert_eq!(metrics, told.map(Some));
            assert_eq!(rig.told_metric(v, 3, far), Some(2));
        }
    }
}

#[test]
fn shutting_down_withdraws_everything() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
        rig.act(|router, now| router.shut_down(now));
        rig.wait(1.0);

        assert!(rig.router.is_shut_down());
        assert_eq!(
            Vec::from_iter(rig.told(v, 2).values().map(|it| it.metric)),
            [16; 4]
        );
    }
}
