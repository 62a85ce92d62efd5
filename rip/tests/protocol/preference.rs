//! Offers beside this router's summaries and the kernel's other routes.

use ipnet::IpNet;
use ripwire_rip::{Forwarding, Imported, NextHop, Redistribute, SplitHorizon, StaticRoute};

use crate::packets::{REQUEST, RESPONSE, rte, whole_table_request};
use crate::restart::resume;
use crate::rig::{Ip, Rig, Sent, config, datagram, ip, links};

fn redistributing() -> Rig {
    Rig::with(|config| config.redistribute = vec![Redistribute::new("static")])
}

/// Gives the first far network a static route.
fn import(rig: &mut Rig, v: Ip, gateway: NextHop, floating: bool) {
    add_static(rig, v.far(1), &[gateway], floating);
}

fn add_static(rig: &mut Rig, prefix: IpNet, gateways: &[NextHop], floating: bool) {
    let route = Imported {
        source: "static".into(),
        gateways: gateways.into(),
        floating,
        ..Imported::default()
    };
    rig.act(|router, now| router.set_imported(now, prefix, Some(route)));
}

/// The metrics that some hosts of link 1 have for a prefix, once the updates are out.
fn metrics<const N: usize>(rig: &mut Rig, v: Ip, prefix: IpNet, hosts: [u8; N]) -> [u8; N] {
    rig.wait(6.0);
    hosts.map(|host| (rig.heard_by(v.host(1, host), prefix)).map_or(16, |it| it.metric))
}

/// What each link has been told of that network, once the updates are out.
fn told(rig: &mut Rig, v: Ip) -> [u8; 3] {
    rig.wait(6.0);
    [1, 2, 3].map(|link| rig.told_metric(v, link, v.far(1)).unwrap_or(16))
}

#[test]
fn no_route_is_offered_to_the_gateway_that_its_traffic_takes() {
    for v in Ip::BOTH {
        let mut originating = Rig::with(|config| {
            config.interfaces[0].split_horizon = SplitHorizon::None;
            config.routes.push(StaticRoute::new(v.far(1)));
        });
        for rig in [&mut redistributing(), &mut originating] {
            import(rig, v, v.host(1, 7), false);
            rig.wait(36.0);
            assert_eq!(told(rig, v), [16, 1, 1]);
        }

        let mut learning = Rig::new();
        learning.hear(v.host(2, 2), &[rte(v.far(1), 1)]);
        assert_eq!(told(&mut learning, v), [2, 16, 2]);
        import(&mut learning, v, v.host(1, 7), false);
        assert_eq!(told(&mut learning, v), [16, 16, 2]);
    }
}

#[test]
fn the_other_routers_on_a_gateways_link_get_its_route_by_unicast() {
    for v in Ip::BOTH {
        let (gateway, other, prefix) = (v.host(1, 7), v.host(1, 2), v.far(1));
        let mut rig = redistributing();
        rig.reconfigure(|config| config.interfaces[0].neighbors = vec![v.host(1, 3).address]);
        import(&mut rig, v, gateway, false);
        rig.hear(other, &[rte(v.far(9), 1)]);
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 16]);
        assert_eq!(
            rig.heard_by(other, prefix),
            Some(rte(prefix, 1).via(gateway.address))
        );

        // Nothing changes when the gateway speaks, and the others never see the route flap.
        rig.sent.clear();
        for router in [gateway, other] {
            rig.receive(datagram(router, &whole_table_request(v.version())));
        }
        rig.wait(40.0);
        for update in rig.sent_on(v, 1, RESPONSE) {
            let to = update.transmit.destination.ip();
            for entry in update.entries().iter().filter(|it| it.prefix == prefix) {
                assert!(!to.is_multicast());
                assert_eq!(entry.metric == 16, to == gateway.address);
            }
        }
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 16]);
    }
}

#[test]
fn a_router_that_is_quiet_or_refused_keeps_a_route_with_a_gateway() {
    for v in Ip::BOTH {
        let (mut rig, prefix) = (redistributing(), v.far(1));
        let (quiet, refused) = (v.host(1, 2), v.host(1, 3));
        rig.reconfigure(|config| {
            config.interfaces[0].accept_from = Some(vec![quiet.address.into()])
        });
        import(&mut rig, v, v.host(1, 7), false);
        rig.wait(6.0);
        for router in [quiet, refused] {
            rig.receive(datagram(router, &whole_table_request(v.version())));
        }
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 16]);

        rig.wait(1000.0);
        rig.wait_for_update();
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 16]);
        assert!(rig.sent_on(v, 1, REQUEST).is_empty());
    }
}

#[test]
fn a_router_that_becomes_a_gateway_loses_the_route_at_once() {
    for v in Ip::BOTH {
        let (mut rig, prefix) = (redistributing(), v.far(1));
        for host in [2, 3] {
            rig.hear(v.host(1, host), &[rte(v.far(9), 1)]);
        }
        rig.wait(1.0);
        import(&mut rig, v, v.host(2, 7), false);
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 1]);
        import(&mut rig, v, v.host(1, 7), false);
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 1, 16]);
        // Host 3 turns out to be another address of the gateway.
        add_static(&mut rig, prefix, &[v.host(1, 7), v.host(1, 3)], false);
        assert_eq!(metrics(&mut rig, v, prefix, [2, 3, 7]), [1, 16, 16]);
    }
}

#[test]
fn a_summary_is_withheld_from_the_gateway_of_all_its_components() {
    for v in Ip::BOTH {
        let (mut rig, summary) = (redistributing(), v.all_far());
        rig.reconfigure(|config| config.interfaces[0].summaries.push(summary));
        rig.hear(v.host(1, 2), &[rte(v.connected(9), 1)]);
        import(&mut rig, v, v.host(2, 7), false);
        assert_eq!(metrics(&mut rig, v, summary, [2, 7]), [1, 1]);
        import(&mut rig, v, v.host(1, 7), false);
        assert_eq!(metrics(&mut rig, v, summary, [2, 7]), [1, 16]);
    }
}

#[test]
fn a_summary_with_a_static_route_upstream_gives_way_to_its_components() {
    for v in Ip::BOTH {
        for mut rig in [Rig::new(), redistributing()] {
            let (summary, upstream) = (v.all_far(), v.host(1, 7));
            let heard = |rig: &mut Rig| {
                rig.wait(6.0);
                [summary, v.far(1)].map(|it| rig.heard_by(upstream, it).map_or(16, |it| it.metric))
            };
            rig.reconfigure(|config| config.interfaces[0].summaries.push(summary));
            rig.hear(v.host(2, 2), &[rte(v.far(1), 1)]);
            assert_eq!(heard(&mut rig), [2, 16]);

            add_static(&mut rig, summary, &[upstream], false);
            assert_eq!(heard(&mut rig), [16, 2]);

            // A restart keeps that, until it turns out that the static route has gone.
            let saved = rig.router.save(rig.now());
            resume(&mut rig, &saved).unwrap();
            assert_eq!(heard(&mut rig), [16, 2]);
            rig.wait(6.0);
            assert_eq!(heard(&mut rig), [2, 16]);
        }
    }
}

#[test]
fn a_default_summary_is_withheld_from_the_default_gateway() {
    for v in Ip::BOTH {
        let everything = v.everything();
        let mut rig = Rig::with(|config| config.interfaces[0].summaries.push(everything));
        rig.hear(v.host(1, 2), &[rte(v.far(9), 1)]);
        rig.wait_for_update();
        assert_eq!(metrics(&mut rig, v, everything, [2, 7]), [1, 1]);
        add_static(&mut rig, everything, &[v.host(1, 7)], false);
        assert_eq!(metrics(&mut rig, v, everything, [2, 7]), [1, 16]);
    }
}

#[test]
fn a_link_hears_nothing_of_a_route_whose_gateway_may_be_any_router_there() {
    for v in Ip::BOTH {
        for address in ["fd00:1::7", v.pick("0.0.0.0", "::")].map(ip) {
            let mut rig = redistributing();
            rig.hear(v.host(1, 2), &[rte(v.far(9), 1)]);
            let interface = 1;
            import(&mut rig, v, NextHop { interface, address }, false);
            assert_eq!(told(&mut rig, v), [16, 1, 1]);
        }
    }
}

#[test]
fn a_floating_route_serves_only_while_nobody_offers_one() {
    for v in Ip::BOTH {
        let (mut rig, source) = (redistributing(), v.host(2, 2));
        import(&mut rig, v, v.host(1, 7), true);
        for _ in 0..3 {
            assert_eq!(told(&mut rig, v), [16, 1, 1]);
            rig.hear(source, &[rte(v.far(1), 5)]);
            assert_eq!(told(&mut rig, v), [6, 16, 6]);

            let saved = rig.router.save(rig.now());
            resume(&mut rig, &saved).unwrap();
            assert_eq!(rig.via(v.far(1)), [source]);
            import(&mut rig, v, v.host(1, 7), true);

            rig.hear(source, &[rte(v.far(1), 16)]);
            assert!(rig.kernel.is_empty());
        }
    }
}

#[test]
fn an_offer_that_may_loop_displaces_a_floating_route_once_it_is_repeated() {
    for v in Ip::BOTH {
        let (mut rig, near, far) = (redistributing(), v.host(2, 2), v.host(3, 2));
        import(&mut rig, v, v.host(1, 7), true);
        rig.hear(near, &[rte(v.far(1), 1)]);
        rig.hear(far, &[rte(v.far(1), 4)]);
        rig.wait(6.0);
        rig.sent.clear();

        rig.hear(near, &[rte(v.far(1), 16)]);
        rig.wait(1.0);
        assert!(rig.kernel.is_empty() && !rig.sent_on(v, 3, REQUEST).is_empty());
        rig.hear(far, &[rte(v.far(1), 4)]);
        assert_eq!(rig.via(v.far(1)), [far]);
    }
}

#[test]
fn a_floating_route_that_comes_back_over_another_link_settles() {
    for v in Ip::BOTH {
        let (mut rig, neighbor) = (redistributing(), v.host(3, 2));
        import(&mut rig, v, v.host(1, 7), true);
        for round in 0..20 {
            // The neighbour learns on link 2, and passes that on over link 3.
            let heard = told(&mut rig, v)[1];
            rig.hear(neighbor, &[rte(v.far(1), (heard + 1).min(16))]);
            assert!(round < 1 || rig.kernel.is_empty(), "round {round}");
        }

        rig.hear(neighbor, &[rte(v.far(1), 1)]);
        assert_eq!(rig.via(v.far(1)), [neighbor]);
    }
}

#[test]
fn a_site_that_announces_the_summary_itself_is_not_discarded() {
    for v in Ip::BOTH {
        let (summary, site) = (v.all_far(), v.host(1, 2));
        let (whole, part) = ((site, rte(summary, 2)), (v.host(3, 2), rte(v.far(1), 1)));
        for order in [[whole, part], [part, whole]] {
            let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
            for (from, entry) in order {
                rig.hear(from, &[entry]);
            }
            assert_eq!(rig.via(summary), [site]);
            rig.wait(6.0);
            assert_eq!(rig.told_metric(v, 2, summary), Some(3));
            assert_eq!(rig.told_metric(v, 3, summary), Some(3));

            rig.hear(site, &[rte(summary, 16)]);
            assert_eq!(rig.kernel[&summary], Forwarding::Discard);
            rig.wait(6.0);
            assert_eq!(rig.told_metric(v, 3, summary), Some(16));
        }
    }
}

fn summarizing_everywhere(v: Ip, own_host: u8) -> Rig {
    let mut rig = Rig::starting(config(), links(own_host));
    rig.reconfigure(|config| {
        for interface in &mut config.interfaces {
            interface.summaries.push(v.all_far());
        }
    });
    rig
}

#[test]
fn a_site_is_not_discarded_where_the_summary_is_announced_to_it_too() {
    for v in Ip::BOTH {
        let (summary, site) = (v.all_far(), v.host(1, 2));
        for (distance, source) in [(1, site), (1, v.host(3, 2)), (2, v.host(3, 2))] {
            let (whole, part) = ((site, rte(summary, distance)), (source, rte(v.far(1), 1)));
            for order in [[whole, part], [part, whole]] {
                let mut rig = summarizing_everywhere(v, 1);
                for (from, entry) in order {
                    rig.hear(from, &[entry]);
                }
                assert_eq!(rig.via(summary), [site]);
            }
        }
    }
}

#[test]
fn two_routers_that_announce_one_summary_on_a_link_stay_equal_and_never_loop() {
    for v in Ip::BOTH {
        let summary = v.all_far();
        let mut pair = [1, 2].map(|host| summarizing_everywhere(v, host));
        // The second router hears the first one's summary before it has any component.
        for late in [0, 1, 1, 1] {
            pair[late].hear(v.host(3, 9), &[rte(v.far(1), 1)]);
            for (from, to) in [(0, 1), (1, 0)] {
                pair[from].wait(6.0);
                let updates = pair[from].sent_on(v, 1, RESPONSE);
                let last = updates
                    .iter()
                    .flat_map(Sent::entries)
                    .rfind(|it| it.prefix == summary);
                pair[to].hear(v.host(1, from as u8 + 1), last.as_slice());
            }
        }
        for rig in &pair {
            assert_eq!(rig.kernel[&summary], Forwarding::Discard);
            assert_eq!(rig.told_metric(v, 1, summary), Some(2));
        }
    }
}

#[test]
fn an_echo_of_a_summary_is_not_taken_when_the_summary_ends() {
    for v in Ip::BOTH {
        let summary = v.all_far();
        let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
        rig.hear(v.host(2, 2), &[rte(summary, 3)]);
        rig.hear(v.host(1, 2), &[rte(v.far(1), 16)]);
        assert!(rig.kernel.is_empty());
    }
}

#[test]
fn a_summary_that_comes_back_over_another_link_leaves_its_discard_route() {
    for v in Ip::BOTH {
        let (summary, neighbor) = (v.all_far(), v.host(3, 2));
        // The router that brings it back may have routes inside it too.
        for source in [v.host(1, 2), neighbor] {
            let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
            // The last step makes the echo of the one before look near, until it has counted up.
            for distance in [2, 1, 6] {
                rig.hear(source, &[rte(v.far(1), distance)]);
                for round in 0..6 {
                    rig.wait(6.0);
                    let heard = rig.told_metric(v, 2, summary).unwrap();
                    rig.hear(neighbor, &[rte(summary, heard + 1)]);
                    if distance < 6 || round > 1 {
                        assert_eq!(rig.kernel[&summary], Forwarding::Discard);
                    }
                }
            }
        }
    }
}

#[test]
fn a_distant_site_keeps_the_summarys_prefix_until_its_offer_gets_worse() {
    for v in Ip::BOTH {
        let (summary, site) = (v.all_far(), v.host(1, 2));
        let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
        rig.hear(site, &[rte(summary, 4)]);
        rig.hear(v.host(3, 2), &[rte(v.far(1), 1)]);
        rig.wait_for_update();
        assert_eq!(rig.via(summary), [site]);
        assert_eq!(rig.told_metric(v, 2, summary), Some(5));

        rig.hear(site, &[rte(summary, 6)]);
        assert_eq!(rig.kernel[&summary], Forwarding::Discard);
        rig.wait(6.0);
        assert_eq!(rig.told_metric(v, 2, summary), Some(2));
    }
}

#[test]
fn a_summary_of_the_routers_own_address_yields_to_a_neighboring_site() {
    for v in Ip::BOTH {
        let (summary, site) = (v.all_far(), v.host(1, 2));
        let mut rig = Rig::with(|config| config.interfaces[1].summaries.push(summary));
        let own = IpNet::from(v.far(1).addr());
        rig.change_links(|links| links[2].addresses.push(own.into()));
        assert_eq!(rig.kernel[&summary], Forwarding::Discard);
        rig.hear(site, &[rte(summary, 1)]);
        assert_eq!(rig.via(summary), [site]);
    }
}

#[test]
fn a_floating_route_waits_behind_a_discard_route() {
    for v in Ip::BOTH {
        let (mut rig, summary) = (redistributing(), v.far(1));
        let inside = IpNet::from(summary.addr());
        rig.reconfigure(|config| config.interfaces[1].summaries.push(summary));
        import(&mut rig, v, v.host(2, 7), true);
        rig.hear(v.host(1, 2), &[rte(inside, 1)]);
        assert_eq!(rig.kernel[&summary], Forwarding::Discard);

        rig.hear(v.host(1, 2), &[rte(inside, 16)]);
        assert!(rig.kernel.is_empty());
        assert_eq!(told(&mut rig, v), [1, 16, 1]);
    }
}
