//! Offers beside this router's summaries and the kernel's other routes.

use ripwire_rip::{Forwarding, Imported, NextHop, Redistribute, SplitHorizon, StaticRoute};

use crate::packets::{REQUEST, rte};
use crate::restart::resume;
use crate::rig::{Ip, Rig, ip, metric};

fn redistributing() -> Rig {
    Rig::with(|config| config.redistribute = vec![Redistribute::new("static")])
}

/// Gives the first far network a static route.
fn import(rig: &mut Rig, v: Ip, gateway: NextHop, floating: bool) {
    let route = Imported {
        source: "static".into(),
        gateways: vec![gateway],
        floating,
    };
    rig.act(|router, now| router.set_imported(now, v.far(1), Some(route)));
}

/// What each link has been told of that network, once the news is out.
fn told(rig: &mut Rig, v: Ip) -> [u8; 3] {
    rig.wait(6.0);
    [1, 2, 3].map(|link| rig.told_metric(v, link, v.far(1)).unwrap_or(16))
}

#[test]
fn no_route_is_offered_to_the_gateway_that_its_traffic_takes() {
    for v in Ip::BOTH {
        let mut originating = Rig::with(|config| {
            config.interfaces[0].split_horizon = SplitHorizon::None;
            config.routes.push(StaticRoute {
                prefix: v.far(1),
                metric: metric(1),
                tag: 0,
            });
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
fn a_gateways_link_hears_of_its_route_while_the_routers_there_are_known_to_be_others() {
    for v in Ip::BOTH {
        let mut rig = redistributing();
        import(&mut rig, v, v.host(1, 7), false);
        for (router, expected) in [(2, 1), (7, 16)] {
            rig.hear(v.host(1, router), &[rte(v.far(9), 1)]);
            assert_eq!(told(&mut rig, v)[0], expected);
        }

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

#[test]
fn a_summary_heard_where_it_is_announced_counts_only_from_a_router_with_routes_inside() {
    for v in Ip::BOTH {
        let (summary, site, upstream) = (v.all_far(), v.host(1, 2), v.host(2, 2));
        let mut rig = Rig::with(|config| {
            for interface in &mut config.interfaces {
                interface.summaries.push(summary);
            }
        });
        rig.hear(v.host(3, 2), &[rte(v.far(1), 1)]);
        rig.hear(upstream, &[rte(summary, 1)]);
        rig.hear(site, &[rte(summary, 2)]);
        assert_eq!(rig.kernel[&summary], Forwarding::Discard);

        rig.hear(site, &[rte(v.far(2), 1)]);
        assert_eq!(rig.via(summary), [site]);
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
        let own = ipnet::IpNet::from(v.far(1).addr());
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
        let inside = ipnet::IpNet::from(summary.addr());
        rig.reconfigure(|config| config.interfaces[1].summaries.push(summary));
        import(&mut rig, v, v.host(2, 7), true);
        rig.hear(v.host(1, 2), &[rte(inside, 1)]);
        assert_eq!(rig.kernel[&summary], Forwarding::Discard);

        rig.hear(v.host(1, 2), &[rte(inside, 16)]);
        assert!(rig.kernel.is_empty());
        assert_eq!(told(&mut rig, v), [1, 16, 1]);
    }
}
