//! Default routes for one interface, and routes that depend on another.

use ipnet::IpNet;
use ripwire_rip::*;

use crate::packets::{RESPONSE, rte};
use crate::rig::{Ip, Rig, metric};

fn depending(prefix: IpNet, on: IpNet) -> StaticRoute {
    StaticRoute {
        when: vec![on],
        ..StaticRoute::new(prefix)
    }
}

fn set_in_kernel(rig: &mut Rig, prefix: IpNet, discards: Option<bool>) {
    let route = discards.map(|discards| Imported {
        source: "dhcp".into(),
        discards,
        ..Imported::default()
    });
    rig.act(|router, now| router.set_imported(now, prefix, route));
}

#[test]
fn an_interfaces_default_route_goes_nowhere_else_and_displaces_nothing() {
    for v in Ip::BOTH {
        let default = v.everything();
        let mut rig = Rig::with(|config| {
            config.interfaces[1].default_routes = vec![StaticRoute {
                metric: metric(3),
                tag: 9,
                ..StaticRoute::new(default)
            }];
        });
        let told = |rig: &Rig| [1, 2, 3].map(|link| rig.told_metric(v, link, default));
        rig.wait_for_update();
        assert_eq!(told(&rig), [None, Some(3), None]);
        assert_eq!(rig.told(v, 2)[&default].tag, 9);
        assert_eq!(rig.told_metric(v, 2, v.connected(3)), Some(1));

        rig.hear(v.host(1, 2), &[rte(default, 5)]);
        rig.wait_for_update();
        assert_eq!(rig.via(default), [v.host(1, 2)]);
        assert_eq!(told(&rig), [Some(16), Some(6), Some(6)]);

        // It is not offered to the link that its traffic would go back to.
        rig.hear(v.host(2, 2), &[rte(default, 1)]);
        rig.wait(6.0);
        assert_eq!(told(&rig), [Some(2), Some(16), Some(2)]);
    }
}

#[test]
fn an_interfaces_default_route_follows_a_learned_route_by_triggered_updates() {
    for v in Ip::BOTH {
        let default = v.everything();
        let mut rig = Rig::with(|config| {
            config.interfaces[1].default_routes = vec![depending(default, v.far(1))];
        });
        for (heard, told) in [(1, 1), (16, 16), (2, 1), (16, 16)] {
            rig.hear(v.host(1, 2), &[rte(v.far(1), heard)]);
            rig.wait(5.1);
            assert_eq!(rig.told_metric(v, 2, default), Some(told));
        }
        rig.wait_for_update();
        assert_eq!(rig.told_metric(v, 2, default), Some(16));
        assert_eq!(rig.told_metric(v, 3, default), None);

        let mut rig = Rig::with(|config| {
            config.interfaces[1].default_routes = vec![depending(default, v.far(1))];
        });
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
        rig.wait(1.0);
        let entries = rig
            .sent_on(v, 2, RESPONSE)
            .into_iter()
            .flat_map(|it| it.entries());
        assert_eq!(
            Vec::from_iter(entries.map(|it| it.prefix)),
            [v.far(1), default]
        );
    }
}

#[test]
fn a_route_depends_on_a_kernel_route_that_is_never_announced() {
    for v in Ip::BOTH {
        let default = v.everything();
        let mut rig = Rig::with(|config| config.routes = vec![depending(default, v.far(1))]);
        for (discards, told) in [(Some(true), None), (Some(false), Some(1)), (None, Some(16))] {
            set_in_kernel(&mut rig, v.far(1), discards);
            rig.wait_for_update();
            assert_eq!(rig.told_metric(v, 2, default), told);
            assert_eq!(rig.told_metric(v, 2, v.far(1)), None);
        }
        assert_eq!(rig.route(v.far(1)), None);
    }
}

#[test]
fn a_default_route_that_depends_on_itself_follows_the_kernels_and_else_passes_rips_on() {
    for v in Ip::BOTH {
        let default = v.everything();
        let mut rig = Rig::with(|config| config.routes = vec![depending(default, default)]);
        rig.hear(v.host(1, 2), &[rte(default, 4)]);
        for (discards, told) in [(None, 5), (Some(false), 1), (None, 5)] {
            set_in_kernel(&mut rig, default, discards);
            rig.wait(6.0);
            rig.hear(v.host(1, 2), &[rte(default, 4)]);
            rig.wait(6.0);
            assert_eq!(rig.told_metric(v, 2, default), Some(told));
        }
    }
}

#[test]
fn an_interfaces_default_route_is_not_offered_to_the_gateway_of_the_kernels() {
    for v in Ip::BOTH {
        let (default, gateway, other) = (v.everything(), v.host(2, 2), v.host(2, 3));
        let mut rig = Rig::new();
        let route = Imported {
            source: "dhcp".into(),
            gateways: vec![gateway],
            ..Imported::default()
        };
        rig.act(|router, now| router.set_imported(now, default, Some(route)));
        rig.reconfigure(|it| it.interfaces[1].default_routes = vec![StaticRoute::new(default)]);
        rig.hear(other, &[rte(v.far(1), 1)]);
        let heard = |rig: &Rig| [gateway, other].map(|it| Some(rig.heard_by(it, default)?.metric));
        rig.wait_for_update();
        assert_eq!(heard(&rig), [Some(16), Some(1)]);
        assert_eq!(rig.told_metric(v, 1, default), None);

        set_in_kernel(&mut rig, default, None);
        rig.wait(6.0);
        assert_eq!(heard(&rig), [Some(1), Some(1)]);
    }
}

#[test]
fn an_interfaces_default_route_that_comes_back_round_a_ring_is_not_followed() {
    for v in Ip::BOTH {
        let (default, upstream, ring) = (v.everything(), v.host(1, 2), v.host(3, 2));
        for (route, in_the_end) in [
            (StaticRoute::new(default), 1),
            (depending(default, default), 16),
        ] {
            let mut rig = Rig::with(|config| config.interfaces[1].default_routes = vec![route]);
            // Two routers pass on what link 2 is told.
            let go_round = |rig: &mut Rig| {
                rig.wait(6.0);
                let told = rig.told_metric(v, 2, default).unwrap_or(16);
                rig.hear(ring, &[rte(default, (told + 2).min(16))]);
            };
            rig.hear(upstream, &[rte(default, 1)]);
            rig.wait(30.0);
            go_round(&mut rig);
            assert_eq!(rig.via(default), [upstream]);

            rig.hear(upstream, &[rte(default, 16)]);
            (0..8).for_each(|_| go_round(&mut rig));
            for _ in 0..20 {
                go_round(&mut rig);
                assert_eq!(rig.via(default), []);
                assert_eq!(rig.told_metric(v, 2, default), Some(in_the_end));
            }
            rig.hear(upstream, &[rte(default, 1)]);
            assert_eq!(rig.via(default), [upstream]);
        }
    }
}
