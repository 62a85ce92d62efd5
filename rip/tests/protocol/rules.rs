//! Rules that look at a route's path, and rules that change a route.

use std::num::NonZeroU32;

use ripwire_rip::*;

use crate::packets::rte;
use crate::rig::{Ip, Rig, config, links, metric};

fn rule(adjust: impl FnOnce(&mut Rule)) -> Rule {
    let mut rule = Rule::default();
    adjust(&mut rule);
    rule
}

fn rewrite(rule: Rule, adjust: impl FnOnce(&mut Attributes)) -> Rewrite {
    let mut set = Attributes::default();
    adjust(&mut set);
    Rewrite { rule, set }
}

fn prefer(rule: Rule, kernel_metric: u32) -> Rewrite {
    rewrite(rule, |it| it.kernel_metric = NonZeroU32::new(kernel_metric))
}

fn from(neighbor: NextHop) -> Rule {
    rule(|it| it.neighbor = Some(neighbor.address.into()))
}

fn import(rig: &mut Rig, prefix: ipnet::IpNet, gateway: NextHop, kernel_metric: u32) {
    let route = Imported {
        source: "static".into(),
        gateways: vec![gateway],
        floating: kernel_metric > DEFAULT_KERNEL_METRIC,
        kernel_metric,
        discards: false,
    };
    rig.act(|router, now| router.set_imported(now, prefix, Some(route)));
}

#[test]
fn import_rules_match_a_metric_a_next_hop_or_a_neighbor() {
    for v in Ip::BOTH {
        let [good, bad, third] = [2, 3, 4].map(|host| v.host(1, host));
        let mut rig = Rig::with(|config| {
            config.interfaces[0].import.deny = vec![
                rule(|it| it.metrics = Some(metric(5)..=metric(15))),
                rule(|it| it.next_hop = Some(third.address.into())),
                from(bad),
            ];
        });
        rig.hear(
            good,
            &[
                rte(v.far(1), 3),
                rte(v.far(2), 4),
                rte(v.far(3), 1).via(third.address),
            ],
        );
        rig.hear(bad, &[rte(v.far(4), 1).via(good.address)]);
        assert_eq!(Vec::from_iter(rig.kernel.keys().copied()), [v.far(1)]);

        rig.hear(good, &[rte(v.far(1), 4)]);
        assert!(rig.kernel.is_empty());
    }
}

#[test]
fn a_route_that_passed_by_its_path_is_withdrawn_in_every_update() {
    for v in Ip::BOTH {
        let neighbor = v.host(1, 2);
        let mut rig = Rig::with(|config| {
            config.interfaces[1].export.allow =
                Some(vec![rule(|it| it.metrics = Some(metric(2)..=metric(3)))]);
            config.interfaces[2].export.allow =
                Some(vec![rule(|it| it.next_hop = Some(neighbor.address.into()))]);
        });
        let told = |rig: &Rig, n| [2, 3].map(|link| rig.told_metric(v, link, v.far(n)));
        rig.hear(neighbor, &[rte(v.far(1), 1), rte(v.far(2), 5)]);
        rig.hear(v.host(1, 3), &[rte(v.far(3), 1)]);
        rig.wait(6.0);
        assert_eq!(
            [1, 2, 3].map(|n| told(&rig, n)),
            [[Some(2); 2], [None, Some(6)], [Some(2), None]]
        );

        rig.hear(neighbor, &[rte(v.far(1), 16)]);
        rig.hear(v.host(1, 3), &[rte(v.far(3), 7)]);
        rig.wait(6.0);
        assert_eq!(told(&rig, 3), [Some(16), None]);
        rig.wait_for_update();
        assert_eq!(told(&rig, 1), [Some(16); 2]);
    }
}

#[test]
fn each_attribute_comes_from_the_first_rule_that_sets_it() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| {
            let export = &mut config.interfaces[1].export;
            export.rewrite = vec![
                rewrite(Rule::within(v.far(1)), |it| it.tag = Some(7)),
                rewrite(Rule::default().tagged(7), |it| it.metric = Some(metric(9))),
                rewrite(Rule::within(v.all_far()), |it| {
                    (it.tag, it.metric) = (Some(8), Some(metric(2)))
                }),
            ];
            export.offsets = vec![Offset {
                rule: Rule::within(v.far(2)),
                add: metric(1),
            }];
        });
        rig.hear(v.host(1, 2), &[rte(v.far(1), 4), rte(v.far(2), 4)]);
        rig.hear(v.host(2, 2), &[rte(v.far(3), 4)]);
        rig.wait_for_update();
        let told = rig.told(v, 2);
        assert_eq!(told[&v.far(1)], rte(v.far(1), 2).tagged(7));
        assert_eq!(told[&v.far(2)], rte(v.far(2), 3).tagged(8));
        assert_eq!(told[&v.far(3)].metric, 16, "the reverse stays poisoned");

        rig.act(|router, now| router.set_drained(now, true));
        rig.wait(1.0);
        assert_eq!(rig.told_metric(v, 2, v.far(1)), Some(6));
    }
}

#[test]
fn an_import_rule_follows_a_reload_and_a_restart_from_what_was_heard() {
    for v in Ip::BOTH {
        let [neighbor, named, other] = [2, 3, 4].map(|host| v.host(1, host));
        let rewriting = |config: &mut Config| {
            config.interfaces[0].import.rewrite = vec![rewrite(Rule::default().tagged(1), |it| {
                (it.tag, it.metric) = (Some(2), Some(metric(6)));
                it.next_hop = Some(NewNextHop::Address(other.address));
            })];
        };
        let state = |rig: &Rig| {
            let route = rig.route(v.far(1)).unwrap();
            (route.tag, route.metric.get(), rig.via(v.far(1)))
        };
        let mut rig = Rig::with(rewriting);
        rig.hear(neighbor, &[rte(v.far(1), 1).tagged(1).via(named.address)]);
        rig.hear(neighbor, &[rte(v.far(2), 15).tagged(1)]);
        assert_eq!(
            (state(&rig), rig.route(v.far(2))),
            ((2, 6, vec![other]), None)
        );

        let saved = rig.router.save(rig.now());
        let mut successor = Rig::starting(config(), links(1));
        successor.reconfigure(rewriting);
        successor.uptime = rig.uptime * 2;
        successor.act(|router, now| router.resume(now, &saved).unwrap());
        assert_eq!(state(&successor), (2, 6, vec![other]));

        successor.reconfigure(|config| config.interfaces[0].import.rewrite.clear());
        assert_eq!(state(&successor), (1, 2, vec![named]));
        successor.reconfigure(|config| {
            config.interfaces[0].import.rewrite = vec![rewrite(Rule::default(), |it| {
                it.next_hop = Some(NewNextHop::Sender)
            })];
        });
        assert_eq!(successor.via(v.far(1)), [neighbor]);
    }
}

#[test]
fn a_hub_names_itself_to_spokes_that_cannot_reach_each_other() {
    for v in Ip::BOTH {
        let spoke = v.host(1, 2);
        let mut rig = Rig::with(|config| config.interfaces[0].split_horizon = SplitHorizon::None);
        rig.hear(spoke, &[rte(v.far(1), 1)]);
        rig.wait(1.0);
        assert_eq!(
            rig.told(v, 1)[&v.far(1)],
            rte(v.far(1), 2).via(spoke.address)
        );

        rig.reconfigure(|config| {
            config.interfaces[0].export.rewrite = vec![rewrite(Rule::default(), |it| {
                it.next_hop = Some(NewNextHop::Sender)
            })];
        });
        rig.wait(1.0);
        assert_eq!(rig.told(v, 1)[&v.far(1)], rte(v.far(1), 2));
    }
}

#[test]
fn a_preferred_neighbor_wins_whatever_its_metric() {
    for v in Ip::BOTH {
        let [near, preferred, last_resort] = [v.host(1, 2), v.host(2, 2), v.host(2, 3)];
        let mut rig = Rig::with(|config| {
            config.interfaces[1].import.rewrite =
                vec![prefer(from(preferred), 90), prefer(from(last_resort), 200)];
        });
        let state = |rig: &Rig| (rig.via(v.far(1)), rig.kernel_metrics[&v.far(1)]);
        rig.hear(last_resort, &[rte(v.far(1), 1)]);
        assert_eq!(state(&rig), (vec![last_resort], Some(200)));
        rig.hear(near, &[rte(v.far(1), 2)]);
        assert_eq!(state(&rig), (vec![near], None));
        rig.wait(6.0);
        rig.hear(preferred, &[rte(v.far(1), 7)]);
        assert_eq!(state(&rig), (vec![preferred], Some(90)));
        assert_eq!(rig.metric(v.far(1)), Some(8));

        rig.reconfigure(|config| {
            config.interfaces[1].import.rewrite[0] = prefer(from(preferred), 80)
        });
        assert_eq!(state(&rig), (vec![preferred], Some(80)));
        rig.hear(preferred, &[rte(v.far(1), 16)]);
        assert_eq!(state(&rig), (vec![near], None));
    }
}

#[test]
fn a_prefixs_own_kernel_metric_decides_against_a_redistributed_route() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| {
            config.redistribute = vec![Redistribute::new("static")];
            config.interfaces[0].import.rewrite = vec![
                prefer(Rule::within(v.far(1)), 50),
                prefer(Rule::within(v.far(2)), 200),
            ];
        });
        for (number, kernel_metric) in [(1, 100), (2, 150), (3, 100), (4, 150)] {
            import(&mut rig, v.far(number), v.host(3, 9), kernel_metric);
            rig.hear(v.host(1, 2), &[rte(v.far(number), 3)]);
        }
        let sources = [1, 2, 3, 4].map(|number| rig.route(v.far(number)).unwrap().source);
        assert_eq!(sources, ["rip", "static", "static", "rip"]);
    }
}

#[test]
fn redistribution_has_filters() {
    for v in Ip::BOTH {
        let [gateway, shunned] = [8, 9].map(|host| v.host(3, host));
        let mut rig = Rig::with(|config| {
            config.interfaces.truncate(1);
            config.redistribute = ["static", "connected"].map(Redistribute::new).into();
            config.redistribute[0].filter = Filter {
                deny: vec![
                    Rule::within(v.far(1)),
                    rule(|it| it.next_hop = Some(shunned.address.into())),
                ],
                rewrite: vec![rewrite(Rule::within(v.far(3)), |it| {
                    (it.metric, it.tag) = (Some(metric(4)), Some(5))
                })],
                ..Filter::default()
            };
            config.redistribute[1].filter.allow = Some(vec![Rule::within(v.connected(2))]);
        });
        for (number, gateway) in [(1, gateway), (2, shunned), (3, gateway), (4, gateway)] {
            import(&mut rig, v.far(number), gateway, 0);
        }
        rig.wait_for_update();
        let expected = [
            rte(v.connected(1), 1),
            rte(v.connected(2), 1),
            rte(v.far(3), 4).tagged(5),
            rte(v.far(4), 1),
        ];
        assert_eq!(Vec::from_iter(rig.told(v, 1).into_values()), expected);

        rig.reconfigure(|config| config.redistribute[0].filter.deny = vec![Rule::within(v.far(4))]);
        rig.wait(6.0);
        assert_eq!(
            [1, 4].map(|n| rig.told_metric(v, 1, v.far(n))),
            [Some(1), Some(16)]
        );
    }
}

#[test]
fn a_rule_can_have_exceptions() {
    for v in Ip::BOTH {
        let trusted = v.host(1, 3);
        let mut rig = Rig::with(|config| {
            let mut all_but = Rule::within(v.all_far());
            all_but.except = vec![
                Rule::within(v.far(1)),
                rule(|it| it.next_hop = Some(trusted.address.into())),
            ];
            config.interfaces[1].export.deny = vec![all_but];
        });
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1), rte(v.far(2), 1)]);
        rig.hear(trusted, &[rte(v.far(3), 1)]);
        let told = |rig: &Rig| [1, 2, 3].map(|n| rig.told_metric(v, 2, v.far(n)));
        rig.wait_for_update();
        assert_eq!(told(&rig), [Some(2), None, Some(2)]);

        rig.hear(trusted, &[rte(v.far(3), 16)]);
        rig.wait_for_update();
        assert_eq!(told(&rig), [Some(2), None, Some(16)]);
    }
}
