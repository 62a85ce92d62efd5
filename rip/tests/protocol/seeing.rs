//! What the operator sees of RIP, and what `clear` does.

use std::collections::BTreeSet;
use std::iter::from_fn;
use std::net::IpAddr;

use ipnet::IpNet;
use ripwire_rip::*;

use crate::keys::{ALGORITHMS, key, with_keys};
use crate::packets::{REQUEST, RESPONSE, encode, rte};
use crate::restart::resume;
use crate::rig::{Ip, Rig, config, datagram, links, net};

const V4: Ip = Ip::V4;

fn changes(rig: &mut Rig) -> Vec<Change> {
    let now = rig.now();
    from_fn(|| rig.router.poll_change(now)).collect()
}

/// The causes of the changes to one route, each with the new metric.
fn causes(rig: &mut Rig, of: IpNet) -> Vec<(RouteCause, Option<u8>)> {
    let cause = |change| match change {
        Change::Route {
            prefix, new, cause, ..
        } if prefix == of => Some((cause, new.map(|it| it.metric.get()))),
        _ => None,
    };
    changes(rig).into_iter().filter_map(cause).collect()
}

fn news(rig: &mut Rig) -> Vec<NeighborNews> {
    let news = |change| match change {
        Change::Neighbor { news, .. } => Some(news),
        _ => None,
    };
    changes(rig).into_iter().filter_map(news).collect()
}

fn all_pages<T>(page: impl Fn(Option<IpNet>) -> Page<T>) -> Vec<T> {
    let Page {
        mut routes,
        mut next,
    } = page(None);
    while next.is_some() {
        let following = page(next);
        routes.extend(following.routes);
        next = following.next;
    }
    routes
}

fn filtered(rig: &Rig, kind: Option<FilterKind>) -> Vec<Filtered> {
    all_pages(|after| (rig.router).filtered(rig.now(), &Scope::default(), kind, after))
}

fn uptime(rig: &Rig) -> Option<u64> {
    Some(rig.router.neighbors(rig.now())[0].uptime_ms? / 1000)
}

fn from(gateway: NextHop) -> Option<Imported> {
    Some(Imported {
        source: "static".into(),
        gateways: vec![gateway, V4.host(3, 77)],
        ..Imported::default()
    })
}

#[test]
fn each_change_of_a_route_has_its_cause() {
    use RouteCause::*;
    for v in Ip::BOTH {
        let (far, peer) = (v.far(1), v.host(1, 2));
        let at = peer.address;
        let after = |event: &dyn Fn(&mut Rig)| {
            let mut rig = Rig::with(|it| it.redistribute = vec![Redistribute::new("static")]);
            rig.hear(peer, &[rte(far, 3)]);
            assert_eq!(causes(&mut rig, far), [(Update(at), Some(4))]);
            event(&mut rig);
            causes(&mut rig, far)
        };
        let hear = |metric| after(&|rig| rig.hear(peer, &[rte(far, metric)]));
        assert_eq!(hear(3), []);
        assert_eq!(hear(5), [(Update(at), Some(6))]);
        assert_eq!(hear(15), [(Unusable(at), None)]);
        assert_eq!(hear(16), [(Withdrawn(at), None)]);
        assert_eq!(after(&|rig| rig.wait(400.0)), [(Timeout(at), None)]);
        let fail = |rig: &mut Rig| rig.act(|it, now| it.neighbor_down(now, peer));
        assert_eq!(after(&fail), [(BfdDown(at), None)]);
        let unplug = |rig: &mut Rig| rig.change_links(|links| links[0].up = false);
        assert_eq!(after(&unplug), [(LinkDown(at), None)]);
        let set = |change: fn(&mut InterfaceConfig)| {
            after(&|rig| rig.reconfigure(|it| change(&mut it.interfaces[0])))
        };
        let deny = set(|it| it.import.deny = vec![Rule::default()]);
        assert_eq!(deny, [(Filtered(at), None)]);
        let raise = set(|it| it.cost = crate::rig::metric(2));
        assert_eq!(raise, [(Configuration, Some(5))]);
        let import = |rig: &mut Rig| {
            rig.act(|it, now| it.set_imported(now, far, from(v.host(3, 7))));
        };
        assert_eq!(after(&import), [(Kernel, Some(1))]);
        let clear =
            |rig: &mut Rig| rig.act(|it, now| _ = it.clear_routes(now, &Scope::default(), None));
        assert_eq!(after(&clear), [(Cleared, None)]);

        let mut rig = Rig::new();
        changes(&mut rig);
        unplug(&mut rig);
        assert_eq!(causes(&mut rig, v.connected(1)), [(Connected, None)]);
    }
}

#[test]
fn a_large_table_is_counted_and_not_listed_and_hides_no_neighbor() {
    let mut rig = Rig::new();
    changes(&mut rig);
    rig.wait(10.0);
    let table = Vec::from_iter((0..10_000).map(|n| rte(V4.far(n), 1)));
    rig.hear(V4.host(1, 2), &table);
    rig.hear(V4.host(2, 2), &[rte(V4.far(1), 9)]);

    let listed = changes(&mut rig);
    let of_routes = listed
        .iter()
        .filter(|it| matches!(it, Change::Route { .. }));
    assert_eq!((of_routes.count(), listed.len()), (50, 52));
    // The count comes even though no other change follows.
    rig.uptime = rig.router.change_deadline().unwrap();
    assert_eq!(changes(&mut rig), [Change::RoutesLeftOut(9950)]);
    assert_eq!(rig.router.change_deadline(), None);

    let worsen = |rig: &mut Rig, metric| {
        let worse = Vec::from_iter((100..300).map(|n| rte(V4.far(n), metric)));
        rig.hear(V4.host(1, 2), &worse);
        changes(rig).len()
    };
    let mut listed_after = |pause, metric| {
        rig.wait(pause);
        changes(&mut rig);
        worsen(&mut rig, metric)
    };
    // The flood goes on through the end of a window, and then there is calm.
    let listed = [(1.0, 2), (9.0, 3), (2.0, 4), (21.0, 5)].map(|it| listed_after(it.0, it.1));
    assert_eq!(listed, [50, 0, 5, 50]);
    rig.router.list_changes_in_detail(true);
    assert_eq!(worsen(&mut rig, 6), 200);
}

#[test]
fn a_flapping_route_does_not_keep_a_past_floods_limit_in_force() {
    let mut rig = Rig::new();
    let table = Vec::from_iter((0..100).map(|n| rte(V4.far(n), 1)));
    rig.hear(V4.host(1, 2), &table);
    let listed = [(); 4].map(|()| {
        let ten_seconds = (0..10).map(|second| {
            rig.hear(V4.host(1, 2), &[rte(V4.far(1), 2 + second % 2)]);
            rig.wait(1.001);
            causes(&mut rig, V4.far(1)).len()
        });
        ten_seconds.sum::<usize>()
    });
    assert_eq!(listed[1..], [5, 10, 10]);
}

#[test]
fn a_neighbor_is_up_until_it_fails_or_falls_silent() {
    use NeighborNews::*;
    let (mut rig, peer) = (Rig::new(), V4.host(1, 2));
    let speak = |rig: &mut Rig| rig.hear(peer, &[rte(V4.far(1), 1)]);
    for _ in 0..3 {
        speak(&mut rig);
        rig.wait(100.5);
    }
    assert_eq!((news(&mut rig), uptime(&rig)), (vec![Up], Some(301)));
    rig.wait(80.0);
    assert_eq!((news(&mut rig), uptime(&rig)), (vec![Silent], None));
    speak(&mut rig);
    assert_eq!((news(&mut rig), uptime(&rig)), (vec![Up], Some(0)));
    rig.act(|router, now| router.neighbor_down(now, peer));
    assert_eq!((news(&mut rig), uptime(&rig)), (vec![BfdDown], None));
    rig.wait(400.0);
    assert_eq!(news(&mut rig), [Expired]);
    speak(&mut rig);
    rig.change_links(|links| links[0].up = false);
    assert_eq!(news(&mut rig), [Up, LinkDown]);
}

#[test]
fn ages_and_uptimes_outlast_a_restart_which_logs_no_change() {
    let mut rig = Rig::with(|it| it.redistribute = vec![Redistribute::new("static")]);
    let (learned, imported) = (V4.far(1), V4.far(2));
    let input = |rig: &mut Rig| {
        rig.hear(V4.host(1, 2), &[rte(learned, 1)]);
        rig.act(|router, now| router.set_imported(now, imported, from(V4.host(3, 7))));
    };
    input(&mut rig);
    rig.wait(50.5);
    input(&mut rig);
    let saved = rig.router.save(rig.now());
    resume(&mut rig, &saved).unwrap();
    input(&mut rig);

    let age = |rig: &Rig, prefix| rig.route(prefix).unwrap().age_ms / 1000;
    let ages = [learned, imported, V4.connected(1)].map(|it| age(&rig, it));
    assert_eq!((ages, uptime(&rig)), ([51, 51, 52], Some(51)));
    assert_eq!(changes(&mut rig), []);
    rig.hear(V4.host(1, 2), &[rte(learned, 2)]);
    assert_eq!(age(&rig, learned), 0);
}

#[test]
fn what_is_shown_as_announced_is_what_the_next_update_holds() {
    let cases: [fn(&mut Rig, Ip); 10] = [
        |_, _| {},
        |rig, _| rig.reconfigure(|it| it.interfaces[1].send = SendMode::Both),
        |rig, v| {
            let default = StaticRoute {
                prefix: v.everything(),
                metric: Metric::ONE,
                tag: 3,
                when: Vec::new(),
            };
            rig.reconfigure(|it| it.interfaces[1].default_routes = vec![default]);
        },
        |rig, _| rig.reconfigure(|it| it.interfaces[0].split_horizon = SplitHorizon::Simple),
        |rig, v| rig.reconfigure(|it| it.interfaces[1].summaries = vec![v.all_far()]),
        |rig, v| rig.reconfigure(|it| it.interfaces[1].export.deny = vec![Rule::within(v.far(5))]),
        |rig, _| rig.reconfigure(|it| it.interfaces[1].send = SendMode::V1),
        |rig, v| rig.reconfigure(|it| it.interfaces[1].neighbors = vec![v.host(2, 8).address]),
        |rig, v| rig.act(|it, now| it.set_imported(now, v.far(2000), from(v.host(1, 7)))),
        |rig, _| rig.act(|router, now| router.set_drained(now, true)),
    ];
    for (v, (number, case)) in Ip::BOTH
        .map(|v| cases.iter().enumerate().map(move |it| (v, it)))
        .into_iter()
        .flatten()
    {
        let mut rig = Rig::with(|it| it.redistribute = vec![Redistribute::new("static")]);
        let table = (0..400).map(|n| rte(v.far(n), 2).tagged(7).via(v.host(1, 9).address));
        rig.hear(v.host(1, 2), &Vec::from_iter(table));
        rig.hear(v.host(1, 2), &[rte(v.far(3), 16)]);
        case(&mut rig, v);
        rig.wait(10.0);
        rig.wait_for_update();

        type Told = (String, IpAddr, IpAddr, u8, u16, Option<IpAddr>);
        let mut sent = BTreeSet::<Told>::new();
        for packet in rig.sent.iter().filter(|it| it.command() == RESPONSE) {
            let (link, to) = (packet.transmit.interface, packet.transmit.destination.ip());
            let told = |it: crate::packets::Rte| {
                (
                    format!("eth{link}"),
                    to,
                    it.prefix.addr(),
                    it.metric,
                    it.tag,
                    it.next_hop,
                )
            };
            sent.extend(packet.entries().into_iter().map(told));
        }
        let mut shown = BTreeSet::new();
        for it in all_pages(|after| rig.router.announced(rig.now(), &Scope::default(), after)) {
            for &to in &it.to {
                let (name, address) = (it.interface.clone(), it.prefix.addr());
                let is_new =
                    shown.insert((name, to, address, it.metric.get(), it.tag, it.next_hop));
                assert!(is_new, "{it:?}");
            }
        }
        let wrong = Vec::from_iter(sent.symmetric_difference(&shown).take(5));
        assert!(
            sent.len() > 400 && wrong.is_empty(),
            "{v:?} {number}: {wrong:?}"
        );
    }
}

#[test]
fn a_refused_route_is_shown_with_its_rule_for_as_long_as_it_is_offered() {
    let (mut rig, peer) = (Rig::new(), V4.host(1, 2));
    rig.reconfigure(|config| {
        config.interfaces[0].import.deny = vec![Rule::within(V4.far(1)), Rule::default().tagged(9)];
        let (rule, add) = (Rule::within(V4.far(4)), crate::rig::metric(12));
        config.interfaces[0].import.offsets = vec![Offset { rule, add }];
        let allowed = Rule::with_lengths(net("10.0.0.0/16"), 16, 24).unwrap();
        config.interfaces[1].export.allow = Some(vec![allowed, Rule::within(net("::/0"))]);
    });
    let offers = [
        rte(V4.far(1), 3),
        rte(V4.far(2), 3).tagged(9),
        rte(V4.far(3), 3),
        rte(V4.far(4), 3),
    ];
    rig.hear(peer, &offers);
    let shown = |rig: &Rig| {
        let line =
            |it: Filtered| format!("{} {:?} {}: {}", it.prefix, it.filter, it.metric, it.rule);
        Vec::from_iter(filtered(rig, None).into_iter().map(line))
    };
    let expected = [
        r#"10.128.1.0/24 Import 3: deny rule 1, "10.128.1.0/24""#,
        "10.128.2.0/24 Import 3: deny rule 2, { tag = 9 }",
        "10.128.3.0/24 Export 4: no allow rule matches",
        r#"10.128.4.0/24 Import 3: offsets rule 1, "10.128.4.0/24": metric 16"#,
    ];
    assert_eq!(shown(&rig), expected);

    rig.hear(peer, &[rte(V4.far(1), 16)]);
    assert_eq!(shown(&rig), expected[1..]);
    rig.wait(181.0);
    assert_eq!(shown(&rig), [""; 0]);
}

#[test]
fn the_list_of_refused_offers_is_bounded_and_says_so() {
    let mut rig = Rig::with(|it| it.interfaces[0].import.deny = vec![Rule::default()]);
    let table = Vec::from_iter((0..5000).map(|n| rte(V4.far(n), 1)));
    rig.hear(V4.host(1, 2), &table);
    let in_part = |rig: &Rig| rig.router.filtered_in_part(rig.now(), &Scope::default());
    let listed = Vec::from_iter(filtered(&rig, None).into_iter().map(|it| it.prefix));
    assert_eq!(listed, Vec::from_iter((0..1000).map(|n| V4.far(n))));
    assert_eq!(in_part(&rig), ["eth1"]);

    rig.wait(181.0);
    rig.hear(V4.host(1, 2), &table[4999..]);
    assert_eq!((filtered(&rig, None).len(), in_part(&rig).len()), (1, 0));
}

#[test]
fn a_trace_tells_each_packet_and_entry_with_its_fate() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|it| it.interfaces[0].import.deny = vec![Rule::within(v.far(2))]);
        let peer = v.host(1, 2);
        rig.hear(peer, &[rte(v.far(9), 1)]);
        rig.wait(6.0);
        rig.router.set_tracing(true);
        assert_eq!(rig.router.poll_traced(), None);
        let via = v.host(1, 9).address;
        rig.hear(
            peer,
            &[
                rte(v.far(1), 3).tagged(7).via(via),
                rte(v.far(2), 3),
                rte(v.far(3), 99),
            ],
        );
        rig.receive(datagram(peer, &[2]));
        rig.wait(1.0);

        let packets = Vec::from_iter(from_fn(|| rig.router.poll_traced()));
        let entries = &packets[0].contents.entries;
        let fates = Vec::from_iter(entries.iter().map(|it| it.ignored));
        assert_eq!(
            fates,
            [None, Some(Reason::Filtered), Some(Reason::BadMetric)]
        );
        let first = (entries[0].prefix, entries[0].tag, entries[0].next_hop);
        assert_eq!(first, (Some(v.far(1)), Some(7), Some(via)));
        let received = packets.iter().filter(|it| it.direction == Direction::In);
        let fates = Vec::from_iter(received.map(|it| it.ignored));
        assert_eq!(fates, [None, Some(Reason::BadLength)]);
        let out = packets.iter().find(|it| it.interface == "eth2").unwrap();
        assert_eq!(out.direction, Direction::Out);
        assert_eq!(out.contents.entries[0].metric.unwrap().get(), 4);
    }
}

#[test]
fn a_trace_is_the_same_whatever_the_secret() {
    for (algorithm, demand) in ALGORITHMS
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        // Each is a valid entry when it is read as one.
        let secrets = ["\0\x02\0\0\x0a\x01\0\0\0\0\0\0\0\0\0\x01", "another"];
        let [one, other] = secrets.map(|secret| {
            let mut config = config();
            config.interfaces[0].keys = vec![key(1, algorithm, secret)];
            config.interfaces[0].demand_circuit = demand;
            let sender = Rig::starting(config, links(2));
            let mut rig = with_keys(&[key(1, algorithm, "a third")]);
            rig.router.set_tracing(true);
            for sent in sender.sent.iter().filter(|it| it.is_on(V4, 1)) {
                rig.receive(datagram(V4.host(1, 2), &sent.transmit.payload));
            }
            Vec::from_iter(from_fn(|| rig.router.poll_traced()))
        });
        assert_eq!(one, other);
        assert!(one.iter().all(|it| it.contents.authentication.is_some()));
        assert!(
            one.iter().any(|it| it.contents.entries.len() == 3),
            "{one:?}"
        );
    }
}

#[test]
fn cleared_routes_go_and_are_asked_for_again() {
    let mut rig = Rig::new();
    rig.hear(
        V4.host(1, 2),
        &Vec::from_iter((0..3000).map(|n| rte(V4.far(n), 1))),
    );
    rig.hear(V4.host(2, 2), &[rte(V4.far(5000), 1)]);
    let clear = |rig: &mut Rig, scope: Scope| {
        let (mut routes, mut after) = (0, None);
        rig.sent.clear();
        loop {
            rig.act(|router, now| {
                let slice = router.clear_routes(now, &scope, after);
                (routes, after) = (routes + slice.routes, slice.next);
            });
            if after.is_none() {
                return routes;
            }
        }
    };
    let prefix = Some(net("10.128.0.0/23"));
    assert_eq!(
        clear(
            &mut rig,
            Scope {
                prefix,
                ..Scope::default()
            }
        ),
        2
    );
    assert_eq!(rig.kernel.len(), 2999);
    let interface = Some("eth1".into());
    assert_eq!(
        clear(
            &mut rig,
            Scope {
                interface,
                ..Scope::default()
            }
        ),
        2998
    );
    assert_eq!(Vec::from_iter(rig.kernel.keys()), [&V4.far(5000)]);
    assert_eq!(
        [1, 2].map(|link| rig.sent_on(V4, link, REQUEST).len()),
        [1, 0]
    );

    rig.hear(V4.host(1, 2), &[rte(V4.far(1), 1)]);
    assert_eq!(rig.via(V4.far(1)), [V4.host(1, 2)]);
}

#[test]
fn a_cleared_neighbor_is_forgotten_with_its_routes_unless_it_speaks_first() {
    let table = Vec::from_iter((0..3000).map(|n| rte(V4.far(n), 1)));
    for speaks in [false, true] {
        let (mut rig, peer) = (Rig::new(), V4.host(1, 2));
        rig.hear(peer, &table);
        rig.hear(V4.host(1, 3), &[rte(V4.far(5000), 1)]);
        changes(&mut rig);
        let scope = Scope {
            neighbor: Some(peer.address),
            ..Scope::default()
        };
        rig.act(|router, now| assert_eq!(router.clear_neighbors(now, &scope), 1));
        assert_eq!(news(&mut rig), [NeighborNews::Cleared]);
        if speaks {
            rig.receive(datagram(peer, &encode(RESPONSE, 2, &table[2999..])));
        }
        rig.wait(1.0);
        let routes = rig
            .router
            .neighbors(rig.now())
            .into_iter()
            .map(|it| it.routes);
        let expected = vec![1; 1 + usize::from(speaks)];
        assert_eq!(Vec::from_iter(routes), expected);
        assert_eq!(rig.kernel.len(), expected.len());
    }
}
