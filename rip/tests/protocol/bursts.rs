//! The triggered updates that go ahead of their pauses, and the bound on them.

use std::time::Duration;

use crate::packets::{RESPONSE, rte};
use crate::rig::{Ip, Rig};

/// A router that sends no periodic update for hours.
fn with_triggered_updates_only() -> Rig {
    Rig::with(|config| {
        config.timers.update_interval = Duration::from_secs(10 * 3600);
        config.timers.timeout = Duration::from_secs(20 * 3600);
    })
}

#[test]
fn seven_changes_go_out_at_once_and_the_eighth_after_a_pause() {
    for v in Ip::BOTH {
        let mut rig = with_triggered_updates_only();
        for round in 0..2 {
            let start = rig.uptime;
            for number in 0..9 {
                rig.hear(v.host(1, 2), &[rte(v.far(10 * round + number), 1)]);
                rig.wait(0.1);
            }
            // By then every pause has run, and the burst is whole again.
            rig.wait(9.0 * 5.0);

            let sent = rig.sent_on(v, 2, RESPONSE);
            let times = Vec::from_iter(sent.iter().map(|it| (it.at - start).as_millis()));
            assert_eq!(times[..7], [0, 100, 200, 300, 400, 500, 605]);
            assert!((1000..=5000).contains(&times[7]));
            assert_eq!((sent.len(), sent[7].entries().len()), (8, 2));
            rig.sent.clear();
        }
    }
}

#[test]
fn the_changes_that_follow_the_first_of_an_event_share_one_update() {
    for v in Ip::BOTH {
        let mut rig = with_triggered_updates_only();
        for metric in [9, 7, 4, 2] {
            rig.hear(v.host(1, metric), &[rte(v.far(1), metric)]);
            rig.wait(0.001);
        }
        rig.wait(10.0);
        let sent = rig.sent_on(v, 2, RESPONSE);
        assert_eq!(
            Vec::from_iter(sent.iter().map(|it| it.entries())),
            [[rte(v.far(1), 10)], [rte(v.far(1), 3)]]
        );
    }
}

#[test]
fn a_flapping_link_is_damped_to_the_rfcs_rate_however_fast_it_flaps() {
    const SECONDS: f64 = 120.0;
    for (v, period) in [(Ip::V4, 0.02), (Ip::V6, 0.2), (Ip::V4, 0.9)] {
        let mut rig = with_triggered_updates_only();
        for flap in 0..2 * (SECONDS / period / 2.0) as u32 {
            rig.change_links(|links| links[0].up = flap % 2 == 1);
            rig.wait(period);
        }
        rig.wait(5.0);

        let sent = rig.sent_on(v, 2, RESPONSE);
        for (earlier, first) in sent.iter().enumerate() {
            for (count, last) in sent[earlier..].iter().enumerate() {
                assert!(count as u64 <= 6 + (last.at - first.at).as_secs());
            }
        }
        // The mean pause is 3 s.
        assert!((35..60).contains(&sent.len()), "{}", sent.len());
        assert_eq!(rig.told_metric(v, 2, v.connected(1)), Some(1));
    }
}
