//! Two routers on one link, on a simulated clock.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::num::NonZeroU8;
use std::time::Duration;

use ripwire_bfd::*;

const MS: Duration = Duration::from_millis(1);

fn peer(number: usize) -> Peer {
    Peer {
        interface: 1,
        address: Ipv4Addr::from(0x0a00_0001 + number as u32).into(),
    }
}

fn watching(
    numbers: impl IntoIterator<Item = usize>,
    interval_ms: u32,
) -> BTreeMap<Peer, Settings> {
    let settings = Settings {
        source: peer(0).address,
        interval: MS * interval_ms,
        multiplier: NonZeroU8::new(3).unwrap(),
    };
    numbers
        .into_iter()
        .map(|number| (peer(number), settings))
        .collect()
}

struct Pair {
    ends: [Sessions; 2],
    now: Duration,
    /// Whether each end's packets arrive.
    heard: [bool; 2],
    sent: [Vec<(Duration, Packet)>; 2],
    events: [Vec<Event>; 2],
}

impl Pair {
    fn up(intervals_ms: [u32; 2]) -> Self {
        let mut pair = Self {
            ends: [1, 2].map(Sessions::new),
            now: Duration::ZERO,
            heard: [true; 2],
            sent: Default::default(),
            events: Default::default(),
        };
        for end in [0, 1] {
            pair.ends[end].set_peers(pair.now, &watching([1 - end], intervals_ms[end]));
        }
        assert_eq!(pair.run(2000), [[Event::Up(peer(1))], [Event::Up(peer(0))]]);
        pair.sent = Default::default();
        pair
    }

    /// Returns what each end reported meanwhile.
    fn run(&mut self, milliseconds: u32) -> [Vec<Event>; 2] {
        let end_time = self.now + MS * milliseconds;
        let next = |ends: &[Sessions; 2]| ends.iter().filter_map(Sessions::poll_timeout).min();
        while let Some(due) = next(&self.ends).filter(|&due| due <= end_time) {
            self.now = self.now.max(due);
            for end in [0, 1] {
                self.ends[end].handle_timeout(self.now);
                while let Some(Transmit { payload, .. }) = self.ends[end].poll_transmit(self.now) {
                    self.sent[end].push((self.now, Packet::parse(&payload).unwrap()));
                    if self.heard[end] {
                        let _ =
                            self.ends[1 - end].handle_datagram(self.now, peer(end), 255, &payload);
                    }
                }
            }
        }
        self.now = end_time;
        for end in [0, 1] {
            self.events[end].extend(std::iter::from_fn(|| self.ends[end].poll_event()));
        }
        std::mem::take(&mut self.events)
    }

    fn report(&self, end: usize) -> Report {
        self.ends[end].reports().next().unwrap().1
    }
}

const NOTHING: [[Event; 0]; 2] = [[], []];

#[test]
fn packets_go_at_the_slower_ends_interval_less_a_jitter() {
    let mut pair = Pair::up([50, 100]);
    assert_eq!(pair.run(60_000), NOTHING);
    for sent in &pair.sent {
        let gaps = || sent.windows(2).map(|it| (it[1].0 - it[0].0).as_millis());
        assert_eq!((gaps().min(), gaps().max()), (Some(75), Some(100)));
    }
    assert_eq!(pair.report(0).detection_time, Some(300 * MS));
}

#[test]
fn silence_is_noticed_after_three_intervals_and_the_other_end_is_told() {
    let mut pair = Pair::up([50, 50]);
    pair.run(100);
    pair.heard[1] = false;
    let silent_for = (pair.now - pair.sent[1].last().unwrap().0).as_millis() as u32;
    assert_eq!(pair.run(149 - silent_for), NOTHING);
    assert_eq!(
        pair.run(2),
        [
            [Event::Failed(peer(1), Diagnostic::DETECTION_TIME_EXPIRED)],
            [Event::Failed(peer(0), Diagnostic::NEIGHBOR_SIGNALED_DOWN)]
        ]
    );

    pair.heard[1] = true;
    assert_eq!(pair.run(2000), [[Event::Up(peer(1))], [Event::Up(peer(0))]]);
    assert_eq!(pair.report(0).failures, 1);
}

#[test]
fn a_peer_that_never_speaks_is_tried_slowly_and_never_judged() {
    let mut pair = Pair::up([50, 50]);
    pair.ends = [3, 4].map(Sessions::new);
    pair.ends[0].set_peers(pair.now, &watching([1], 50));
    assert_eq!(pair.run(30_000), NOTHING);
    assert!((30..=41).contains(&pair.sent[0].len()));
}

#[test]
fn a_shutdown_on_purpose_is_no_failure() {
    let mut pair = Pair::up([50, 50]);
    pair.ends[1].set_peers(pair.now, &BTreeMap::new());
    assert_eq!(pair.run(30_000), [vec![Event::Released(peer(1))], vec![]]);
    assert_eq!(
        (pair.report(0).failures, pair.ends[1].reports().count()),
        (0, 0)
    );
}

#[test]
fn a_change_of_timers_is_polled_and_breaks_nothing() {
    let mut pair = Pair::up([50, 50]);
    for interval in [1000, 50] {
        pair.ends[0].set_peers(pair.now, &watching([1], interval));
        assert!(!pair.ends[0].is_settled());
        assert_eq!(pair.run(5000), NOTHING);
        assert!(pair.ends[0].is_settled());
        assert_eq!(pair.report(1).detection_time, Some(3 * interval * MS));
    }
}

#[test]
fn an_announced_restart_goes_unnoticed() {
    let mut pair = Pair::up([50, 50]);
    pair.ends[0].set_restarting(true);
    assert_eq!(pair.run(100), NOTHING);
    assert!(pair.ends[0].is_settled());
    let saved = pair.ends[0].save(pair.now);
    pair.ends[0] = Sessions::new(3);
    assert_eq!(pair.run(10_000), NOTHING);

    assert_eq!(
        pair.ends[0].resume(pair.now, &saved[..saved.len() - 1]),
        Err(ResumeError)
    );
    pair.ends[0].resume(pair.now, &saved).unwrap();
    pair.ends[0].set_peers(pair.now, &watching([1], 50));
    assert_eq!(pair.run(30_000), NOTHING);
    assert_eq!(pair.report(1).detection_time, Some(150 * MS));
}

#[test]
fn only_a_packet_from_the_link_and_for_the_session_counts() {
    let mut pair = Pair::up([50, 50]);
    pair.run(100);
    let down = Packet {
        state: State::Down,
        ..pair.sent[1][0].1
    };
    let stranger = Packet {
        your_discriminator: None,
        ..down
    };
    let elsewhere = Peer {
        interface: 2,
        ..peer(1)
    };
    for (from, hop_limit, packet, reason) in [
        (peer(1), 254, down, Reason::HopLimit),
        (elsewhere, 255, down, Reason::BadDiscriminator),
        (peer(7), 255, stranger, Reason::NoSession),
    ] {
        assert_eq!(
            pair.ends[0].handle_datagram(pair.now, from, hop_limit, &packet.to_bytes()),
            Err(reason)
        );
    }
    assert_eq!(pair.run(1000), NOTHING);
}

#[test]
fn sessions_are_bounded() {
    let mut sessions = Sessions::new(1);
    assert_eq!(
        sessions.set_peers(Duration::ZERO, &watching(0..MAX_SESSIONS + 5, 50)),
        5
    );
    assert_eq!(sessions.reports().count(), MAX_SESSIONS);
}

#[test]
fn after_any_damaged_packets_the_session_comes_up_again() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut pair = Pair::up([50, 50]);
        pair.run(100);
        for _ in 0..20 {
            let mut bytes = pair.sent[1][0].1.to_bytes();
            // Not the top of an interval: a peer may well ask for an hour's.
            bytes[random.choice([0, 1, 1, 2, 7, 14, 18]).unwrap()] = random.u8(..);
            let _ = pair.ends[0].handle_datagram(pair.now, peer(1), 255, &bytes);
            pair.run(random.u32(..100));
        }
        pair.run(5000);
        assert_eq!([0, 1].map(|end| pair.report(end).state), [State::Up; 2]);
    }
}
