//! An administrator's controls (RFC 2080 section 3).

use ripwire_rip::*;

use crate::packets::{REQUEST, RESPONSE, encode, rte};
use crate::rig::{Ip, Rig, datagram, metric, net};

#[test]
fn rules_match_by_prefix_length_and_tag() {
    let filter = Filter {
        allow: Some(vec![
            Rule::with_lengths(net("10.0.0.0/8"), 16, 24).unwrap(),
            Rule::within(net("fd00::/8")),
        ]),
        deny: vec![
            Rule::within(net("10.66.0.0/16")),
            Rule::default().tagged(666),
        ],
        ..Filter::default()
    };
    let passes = |prefix, tag| {
        filter
            .apply(Subject::new(net(prefix), tag, Metric::ONE))
            .is_some()
    };
    for prefix in ["10.1.0.0/16", "10.1.1.0/24", "fd00::/8", "fd00::1/128"] {
        assert!(passes(prefix, 1) && !passes(prefix, 666), "{prefix}");
    }
    for prefix in [
        "10.0.0.0/15",
        "10.1.1.0/25",
        "10.66.1.0/24",
        "11.1.0.0/16",
        "fc00::/7",
    ] {
        assert!(!passes(prefix, 1), "{prefix}");
    }
}

#[test]
fn an_offset_adds_to_the_metric() {
    for v in Ip::BOTH {
        let offset = |add| {
            vec![Offset {
                rule: Rule::within(v.far(1)),
                add: metric(add),
            }]
        };
        let mut rig = Rig::with(|config| {
            config.interfaces[0].import.offsets = offset(2);
            config.interfaces[1].export.offsets = offset(5);
        });
        rig.hear(v.host(1, 2), &[rte(v.far(1), 3), rte(v.far(2), 3)]);
        rig.wait(1.0);

        assert_eq!([1, 2].map(|n| rig.metric(v.far(n))), [Some(6), Some(4)]);
        assert_eq!(
            [2, 3].map(|link| rig.told_metric(v, link, v.far(1))),
            [Some(11), Some(6)]
        );
    }
}

#[test]
fn a_new_export_filter_withdraws_at_once_and_a_lifted_one_announces() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        for (deny, told) in [(vec![Rule::within(v.connected(3))], 16), (vec![], 1)] {
            rig.reconfigure(|config| config.interfaces[0].export.deny = deny);
            rig.wait(0.1);
            assert_eq!(rig.told_metric(v, 1, v.connected(3)), Some(told));
        }
    }
}

#[test]
fn a_new_import_filter_drops_at_once_and_a_lifted_one_asks_again() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1), rte(v.far(2), 1)]);
        rig.reconfigure(|config| {
            config.interfaces[0]
                .import
                .deny
                .push(Rule::within(v.far(1)))
        });
        assert_eq!(Vec::from_iter(rig.kernel.keys().copied()), [v.far(2)]);
        let update = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        rig.assert_ignores(datagram(v.host(1, 2), &update), Reason::Filtered);

        rig.sent.clear();
        rig.reconfigure(|config| config.interfaces[0].import.deny.clear());
        assert_eq!(rig.sent_on(v, 1, REQUEST).len(), 1);
    }
}

#[test]
fn neighbor_lists_choose_whom_to_hear_and_whom_to_tell() {
    for v in Ip::BOTH {
        let listed = v.host(1, 2);
        let mut rig = Rig::with(|config| {
            config.interfaces[0].accept_from = Some(vec![listed.address.into()]);
            config.interfaces[0].neighbors = vec![listed.address];
            config.interfaces[0].unicast_only = true;
        });
        let update = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        rig.assert_ignores(datagram(v.host(1, 3), &update), Reason::NotAccepted);
        rig.receive(datagram(listed, &update));
        rig.wait_for_update();

        assert_eq!(rig.via(v.far(1)), [listed]);
        let mut told: Vec<_> = rig
            .sent_on(v, 1, RESPONSE)
            .iter()
            .map(|it| it.transmit.destination.ip())
            .collect();
        told.dedup();
        assert_eq!(told, [listed.address]);
    }
}

#[test]
fn a_passive_interface_is_announced_but_neither_speaks_nor_listens() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| config.interfaces[0].passive = true);
        let update = encode(RESPONSE, v.version(), &[rte(v.far(1), 1)]);
        rig.assert_ignores(datagram(v.host(1, 2), &update), Reason::NotListening);
        rig.wait_for_update();
        assert!(rig.told(v, 1).is_empty());
        assert_eq!(rig.told_metric(v, 2, v.connected(1)), Some(1));
    }
}

#[test]
fn a_default_route_is_originated_with_its_metric_and_tag() {
    for v in Ip::BOTH {
        let prefix = v.everything();
        let mut rig = Rig::with(|config| {
            config.routes.push(StaticRoute {
                metric: metric(3),
                tag: 9,
                ..StaticRoute::new(prefix)
            })
        });
        rig.hear(v.host(1, 2), &[rte(prefix, 1)]);
        rig.wait_for_update();
        assert_eq!(rig.told(v, 1)[&prefix], rte(prefix, 3).tagged(9));
        assert!(rig.kernel.is_empty());
    }
}

#[test]
fn each_redistributed_source_has_its_metric_and_tag() {
    for v in Ip::BOTH {
        let bgp = Redistribute {
            metric: metric(5),
            tag: 65001,
            ..Redistribute::new("bgp")
        };
        let mut rig =
            Rig::with(|config| config.redistribute = vec![bgp, Redistribute::new("static")]);
        let gateway = v.host(1, 7);
        rig.hear(v.host(1, 2), &[rte(v.far(9), 16)]);
        rig.wait(1.0);
        rig.sent.clear();
        for (number, source) in (1..).zip(["bgp", "static", "ospf"]) {
            let route = Imported {
                source: source.into(),
                gateways: vec![gateway],
                ..Imported::default()
            };
            rig.act(|router, now| router.set_imported(now, v.far(number), Some(route)));
        }
        rig.wait(1.0);

        let told = [rte(v.far(1), 5).tagged(65001), rte(v.far(2), 1)];
        assert_eq!(Vec::from_iter(rig.told(v, 2).into_values()), told);
        // RFC 1723 appendix A: the gateway's own link is spared a hop.
        assert_eq!(
            [1, 2, 3].map(|number| rig.heard_by(v.host(1, 2), v.far(number))),
            [
                Some(told[0].via(gateway.address)),
                Some(told[1].via(gateway.address)),
                None
            ]
        );
    }
}

#[test]
fn a_summary_and_its_discard_route_last_as_long_as_a_route_inside() {
    for v in Ip::BOTH {
        let summary = v.all_far();
        let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
        for ((number, metric), told) in [((1, 4), 5), ((2, 2), 3), ((2, 16), 5), ((1, 16), 16)] {
            rig.hear(v.host(1, 2), &[rte(v.far(number), metric)]);
            rig.wait(5.1);

            assert_eq!(rig.told_metric(v, 2, summary), Some(told));
            assert_eq!(
                [2, 3].map(|link| rig.told(v, link).contains_key(&v.far(1))),
                [false, true]
            );
            assert_eq!(
                rig.kernel.get(&summary),
                (told < 16).then_some(&Forwarding::Discard)
            );
        }
    }
}

#[test]
fn link_local_and_mapped_prefixes_are_refused_but_rip_runs_on_a_link_local_subnet() {
    let mut rig = Rig::new();
    rig.change_links(|links| links[0].addresses[0] = net("169.254.1.1/30").into());
    let across = NextHop {
        interface: 1,
        address: crate::rig::ip("169.254.1.2"),
    };
    for (from, version, prefix) in [
        (across, 2, "169.254.7.0/24"),
        (across, 2, "169.254.0.0/16"),
        (Ip::V6.host(1, 2), 1, "::ffff:10.0.0.0/104"),
    ] {
        let update = encode(RESPONSE, version, &[rte(net(prefix), 1)]);
        rig.assert_ignores(datagram(from, &update), Reason::BadPrefix);
    }
    rig.hear(across, &[rte(net("169.0.0.0/8"), 1)]);
    assert_eq!(rig.via(net("169.0.0.0/8")), [across]);
    assert_eq!(rig.route(net("169.254.1.0/30")), None);
}
