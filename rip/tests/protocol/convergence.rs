//! What follows the loss of a route.

use ripwire_rip::BfdConfig;

use crate::packets::{REQUEST, rte};
use crate::rig::{Ip, Rig};

/// A route of metric 3 by the first link, and an offer on the second.
fn with_second_offer(v: Ip, advertised: u8) -> Rig {
    let mut rig = Rig::with(|config| config.interfaces[0].bfd = Some(BfdConfig::default()));
    rig.hear(v.host(1, 2), &[rte(v.far(1), 2)]);
    rig.hear(v.host(2, 2), &[rte(v.far(1), advertised)]);
    rig.wait(6.0);
    rig.sent.clear();
    rig
}

#[test]
fn an_offer_that_cannot_loop_takes_over_at_once() {
    for v in Ip::BOTH {
        let mut rig = with_second_offer(v, 2);
        rig.reconfigure(|config| config.interfaces[1].cost = crate::rig::metric(4));
        assert_eq!(rig.via(v.far(1)), [v.host(1, 2)]);

        rig.change_links(|links| links[0].up = false);
        assert_eq!(
            (rig.via(v.far(1)), rig.metric(v.far(1))),
            (vec![v.host(2, 2)], Some(6))
        );
    }
}

#[test]
fn an_offer_that_might_loop_is_taken_once_its_sender_has_been_asked() {
    for v in Ip::BOTH {
        let mut rig = with_second_offer(v, 4);
        rig.hear(v.host(1, 2), &[rte(v.far(1), 16)]);
        rig.wait(0.01);
        rig.hear(v.host(2, 2), &[rte(v.far(1), 4)]);
        assert_eq!(
            rig.via(v.far(1)),
            [],
            "that crossed the withdrawal on the wire"
        );
        assert_eq!(rig.told_metric(v, 2, v.far(1)), Some(16));

        rig.wait(0.1);
        assert_eq!(rig.sent_on(v, 2, REQUEST).len(), 1);
        rig.hear(v.host(2, 2), &[rte(v.far(1), 4)]);
        assert_eq!(rig.via(v.far(1)), [v.host(2, 2)]);
    }
}

#[test]
fn a_worse_metric_is_sent_three_times_before_anyone_is_asked() {
    for v in Ip::BOTH {
        let mut rig = with_second_offer(v, 16);
        rig.hear(v.host(1, 2), &[rte(v.far(1), 16)]);
        rig.wait(0.05);
        let said = rig
            .sent
            .iter()
            .filter(|it| it.is_on(v, 2))
            .map(|it| it.entries());
        assert_eq!(Vec::from_iter(said), [[rte(v.far(1), 16)]; 3]);
    }
}

#[test]
fn a_search_that_finds_nothing_ends() {
    for v in Ip::BOTH {
        let mut rig = with_second_offer(v, 16);
        rig.hear(v.host(1, 2), &[rte(v.far(1), 16)]);
        rig.wait(100.0);
        assert_eq!(rig.sent_on(v, 2, REQUEST).len(), 3);
    }
}

#[test]
fn a_neighbor_that_bfd_has_lost_is_not_heard_until_it_is_back() {
    for v in Ip::BOTH {
        let (mut rig, first) = (with_second_offer(v, 2), v.host(1, 2));
        assert_eq!(
            Vec::from_iter(rig.router.bfd_neighbors().map(|it| it.0)),
            [first]
        );
        rig.act(|router, now| router.neighbor_down(now, first));
        rig.hear(first, &[rte(v.far(1), 1)]);
        assert_eq!(rig.via(v.far(1)), [v.host(2, 2)]);

        rig.act(|router, now| router.neighbor_up(now, first));
        assert_eq!(rig.sent_on(v, 1, REQUEST).len(), 1);
        rig.hear(first, &[rte(v.far(1), 1)]);
        assert_eq!(rig.via(v.far(1)), [first]);
    }
}

#[test]
fn a_link_keeps_its_bfd_keys_while_a_shutdown_withdraws_the_routes() {
    for v in Ip::BOTH {
        let mut rig = with_second_offer(v, 2);
        rig.router.shut_down(rig.now());
        let watched = Vec::from_iter(rig.router.bfd_neighbors().map(|it| it.0.interface));
        let keyed = Vec::from_iter(rig.router.bfd_links().map(|it| it.0.interface));
        assert_eq!((watched, keyed), (vec![1], vec![1]));
    }
}

#[test]
fn a_router_that_only_asks_for_bfd_is_watched_while_its_session_is_up() {
    for v in Ip::BOTH {
        let caller = v.host(1, 2);
        let mut rig = Rig::with(|config| {
            config.interfaces[0].bfd = Some(Default::default());
            config.interfaces[0].accept_from = Some(vec![caller.address.into()]);
        });
        let watched = |rig: &Rig| Vec::from_iter(rig.router.bfd_neighbors().map(|it| it.0));
        for from in [caller, v.host(1, 3), v.host(2, 2)] {
            rig.act(|router, now| router.neighbor_calls(now, from));
        }
        for (up, expected) in [(true, vec![caller]), (false, vec![])] {
            rig.act(|router, now| router.set_in_session(now, caller, up));
            rig.wait(400.0);
            assert_eq!(watched(&rig), expected);
        }
    }
}
