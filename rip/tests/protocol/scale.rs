//! Large tables, and the limits on them.

use ripwire_rip::{NextHop, Reason};

use crate::packets::{RESPONSE, Rte, rte, whole_table_request};
use crate::rig::{Ip, Rig, datagram, net};

fn many(v: Ip, count: u32) -> Vec<Rte> {
    (0..count).map(|number| rte(v.far(number), 1)).collect()
}

#[test]
fn a_large_update_is_paced_and_a_triggered_one_overtakes_it() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.hear(v.host(1, 2), &many(v, 10_000));
        rig.wait(10.0);
        rig.sent.clear();
        rig.receive(datagram(v.host(2, 2), &whole_table_request(v.version())));
        rig.wait(0.1);
        rig.hear(v.host(1, 2), &[rte(v.far(9999), 7)]);
        rig.wait(0.02);

        assert_eq!(rig.told_metric(v, 2, v.far(9999)), Some(8));
        assert!((900..1200).contains(&rig.told(v, 2).len()));
        rig.wait(1.3);
        assert_eq!(rig.told(v, 2).len(), 10_003);
        let sent = rig.sent_on(v, 2, RESPONSE);
        assert!(
            sent.chunk_by(|one, next| one.at == next.at)
                .all(|burst| burst.len() <= 4)
        );
    }
}

#[test]
fn past_a_limit_new_routes_are_refused_and_known_ones_stay() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| {
            config.limits.max_routes_per_neighbor = 30;
            config.limits.max_routes = 50;
        });
        let routes = many(v, 80);
        for _ in 0..3 {
            rig.hear(v.host(1, 2), &routes[..40]);
            rig.hear(v.host(2, 2), &routes[40..]);
            rig.wait(80.0);
        }
        let kept = (0..30).chain(40..60).map(|number| v.far(number));
        assert_eq!(
            Vec::from_iter(rig.kernel.keys().copied()),
            Vec::from_iter(kept)
        );
        assert_eq!(
            rig.ignored(),
            [(Reason::NeighborRouteLimit, 30), (Reason::RouteLimit, 60)].into()
        );
    }
}

#[test]
fn a_flood_of_senders_displaces_no_neighbor_that_has_routes() {
    let (mut rig, v) = (Rig::new(), Ip::V6);
    rig.hear(v.host(1, 2), &many(v, 1));
    for address in net("fe80::9:0/116").hosts() {
        rig.hear(
            NextHop {
                interface: 1,
                address,
            },
            &[rte(v.far(0), 16)],
        );
    }
    rig.hear(v.host(1, 3), &many(v, 1));

    assert_eq!(rig.router.totals().neighbors, 256);
    assert_eq!(rig.via(v.far(0)), [v.host(1, 2), v.host(1, 3)]);
}

#[test]
fn endless_churn_leaves_nothing_behind() {
    let (mut rig, v) = (Rig::new(), Ip::V4);
    for number in 0..3000 {
        for metric in [1, 16] {
            rig.hear(v.host(1, 2), &[rte(v.far(number), metric)]);
            rig.wait(0.05);
            while rig.router.poll_change(rig.now()).is_some() {}
        }
    }
    let state = format!("{:?}", rig.router);
    let is_remembered = |number| state.contains(&v.far(number).to_string());
    assert_eq!([10, 2999].map(is_remembered), [false, true]);
}
