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
        transmit_interval: MS * interval_ms,
        receive_interval: MS * interval_ms,
        passive: false,
        multiplier: NonZeroU8::new(3).unwrap(),
    };
    numbers
        .into_iter()
        .map(|number| (peer(number), settings))
        .collect()
}

fn sending_the_first(keys: &[Key]) -> BTreeMap<u32, Keys> {
    let (send, accept) = (keys.first().cloned(), keys.to_vec());
    BTreeMap::from_iter(send.is_some().then_some((1, Keys { send, accept })))
}

fn key(id: u8, algorithm: Algorithm) -> Key {
    Key::new(id, algorithm, b"secret").unwrap()
}

const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::Password,
    Algorithm::Md5,
    Algorithm::MeticulousMd5,
    Algorithm::Sha1,
    Algorithm::MeticulousSha1,
];

struct Pair {
    ends: [Sessions; 2],
    now: Duration,
    /// Whether each end's packets arrive.
    heard: [bool; 2],
    sent: [Vec<(Duration, Packet)>; 2],
    /// The same as they were on the wire.
    datagrams: [Vec<Vec<u8>>; 2],
    events: [Vec<Event>; 2],
}

impl Pair {
    fn new() -> Self {
        Self {
            ends: [1, 2].map(Sessions::new),
            now: Duration::ZERO,
            heard: [true; 2],
            sent: Default::default(),
            datagrams: Default::default(),
            events: Default::default(),
        }
    }

    fn up(intervals_ms: [u32; 2]) -> Self {
        Self::up_with(intervals_ms, &[])
    }

    fn up_with(intervals_ms: [u32; 2], keys: &[Key]) -> Self {
        let mut pair = Self::new();
        for end in [0, 1] {
            pair.ends[end].set_keys(sending_the_first(keys));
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
                    self.datagrams[end].push(payload);
                }
            }
        }
        self.now = end_time;
        for end in [0, 1] {
            self.events[end].extend(std::iter::from_fn(|| self.ends[end].poll_event()));
        }
        std::mem::take(&mut self.events)
    }

    fn rekey(&mut self, end: usize, keys: &[Key]) {
        self.ends[end].set_keys(sending_the_first(keys));
        self.ends[end].set_peers(self.now, &watching([1 - end], 50));
    }

    /// Hands end 0 a datagram as if from end 1.
    fn inject(&mut self, datagram: &[u8]) -> Result<(), Reason> {
        self.ends[0].handle_datagram(self.now, peer(1), 255, datagram)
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
            [Event::Failed(peer(1), Cause::Silence)],
            [Event::Failed(peer(0), Cause::NeighborHeardNothing)]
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

#[test]
fn each_direction_has_an_interval_of_its_own() {
    let mut pair = Pair::up([50, 50]);
    let mut peers = watching([1], 200);
    peers
        .values_mut()
        .for_each(|it| it.receive_interval = 70 * MS);
    pair.ends[0].set_peers(pair.now, &peers);
    assert_eq!(pair.run(5000), NOTHING);
    let timers = |it: Report| (it.transmit_interval, it.detection_time.unwrap());
    assert_eq!(timers(pair.report(0)), (200 * MS, 210 * MS));
    assert_eq!(timers(pair.report(1)), (70 * MS, 600 * MS));
}

#[test]
fn a_passive_end_speaks_only_while_it_hears_the_other() {
    let mut pair = Pair::new();
    let mut peers = watching([1], 50);
    peers.values_mut().for_each(|it| it.passive = true);
    pair.ends[0].set_peers(pair.now, &peers);
    pair.run(10_000);
    assert_eq!(pair.sent[0], []);

    pair.ends[1].set_peers(pair.now, &watching([0], 50));
    assert_eq!(pair.run(2000), [[Event::Up(peer(1))], [Event::Up(peer(0))]]);

    pair.heard[1] = false;
    assert_eq!(pair.run(200)[0], [Event::Failed(peer(1), Cause::Silence)]);
    pair.sent[0].clear();
    pair.run(10_000);
    assert_eq!(pair.sent[0], []);
    pair.heard[1] = true;
    assert_eq!(pair.run(2000)[0], [Event::Up(peer(1))]);
}

#[test]
fn every_change_is_told_with_its_time_and_cause() {
    let mut pair = Pair::up([50, 50]);
    while pair.ends[0].poll_change().is_some() {}
    pair.heard[1] = false;
    pair.run(200);
    let failure = pair.report(0).last_change;
    assert!((2100 * MS..=2150 * MS).contains(&failure.at));
    pair.heard[1] = true;
    pair.run(2000);
    assert_eq!(pair.report(0).last_failure, Some(failure));
    pair.ends[1].set_peers(pair.now, &BTreeMap::new());
    pair.run(100);
    pair.ends[0].set_peers(pair.now, &BTreeMap::new());

    let changes = std::iter::from_fn(|| pair.ends[0].poll_change());
    assert_eq!(
        Vec::from_iter(changes.map(|(_, it)| (it.to, it.cause))),
        [
            (State::Down, Cause::Silence),
            (State::Init, Cause::NeighborHeard),
            (State::Up, Cause::NeighborConfirmed),
            (State::Down, Cause::NeighborShutDown),
            (State::AdminDown, Cause::ShutDown),
        ]
    );
}

#[test]
fn only_a_packet_with_the_right_key_counts() {
    for algorithm in ALGORITHMS {
        let mut pair = Pair::up_with([50, 50], &[key(1, algorithm)]);
        assert_eq!(pair.run(5000), NOTHING);
        let down = Packet {
            state: State::Down,
            ..pair.sent[1][0].1
        };
        let other = ALGORITHMS[algorithm as usize % 5];
        let guess = Key::new(1, algorithm, b"secre").unwrap();
        for (datagram, reason) in [
            (down.to_bytes().to_vec(), Reason::MissingAuthentication),
            (key(2, algorithm).sign(down, 0), Reason::UnknownKey),
            (key(1, other).sign(down, 0), Reason::UnknownKey),
            (guess.sign(down, 0), Reason::WrongSecret),
        ] {
            assert_eq!(pair.inject(&datagram), Err(reason), "{algorithm:?}");
        }
        // A stranger is not taken for one who asks for a session.
        let call = Packet {
            your_discriminator: None,
            ..down
        };
        for (key, reason) in [
            (guess, Reason::WrongSecret),
            (key(1, algorithm), Reason::NoSession),
        ] {
            let outcome = pair.ends[0].handle_datagram(pair.now, peer(7), 255, &key.sign(call, 0));
            assert_eq!(outcome, Err(reason));
        }
        assert_eq!(pair.run(1000), NOTHING);

        let signed = key(1, algorithm).sign(down, 0);
        let outcome = Pair::up([50, 50]).inject(&signed);
        assert_eq!(outcome, Err(Reason::UnexpectedAuthentication));
    }
}

#[test]
fn a_signed_packet_can_be_neither_changed_nor_replayed() {
    for &algorithm in &ALGORITHMS[1..] {
        let key = key(1, algorithm);
        let mut pair = Pair::up_with([50, 50], std::slice::from_ref(&key));
        let old = pair.datagrams[1].last().unwrap().clone();
        pair.run(1100);
        assert_eq!(pair.inject(&old), Err(Reason::BadSequence));

        let last = pair.datagrams[1].last().unwrap().clone();
        assert_eq!(pair.inject(&last).is_err(), algorithm.is_meticulous());
        let packet = Packet::parse(&last).unwrap();
        let number = u32::from_be_bytes(last[28..32].try_into().unwrap());
        let ahead = |by| key.sign(packet, number.wrapping_add(by));
        for bit in 0..last.len() * 8 {
            let mut changed = ahead(1);
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(pair.inject(&changed).is_err(), "{algorithm:?}, bit {bit}");
        }
        assert_eq!(pair.inject(&ahead(10)), Err(Reason::BadSequence));
        assert_eq!(pair.inject(&ahead(9)), Ok(()));
    }
}

#[test]
fn keys_roll_over_without_a_failure_and_a_wrong_one_is_named_as_the_cause() {
    let [old, new] = [key(1, Algorithm::Md5), key(2, Algorithm::MeticulousSha1)];
    let mut pair = Pair::up_with([50, 50], &[old.clone(), new.clone()]);
    for end in [0, 1] {
        pair.rekey(end, &[new.clone(), old.clone()]);
        assert_eq!(pair.run(2000), NOTHING);
    }
    pair.rekey(0, &[new]);
    assert_eq!(pair.run(2000), NOTHING);

    pair.rekey(1, &[old]);
    assert_eq!(
        pair.run(200)[0],
        [Event::Failed(peer(1), Cause::Authentication)]
    );
}

#[test]
fn without_a_key_that_may_send_nothing_is_sent_but_a_shutdown_is_still_signed() {
    let mut pair = Pair::up_with([50, 50], &[key(1, Algorithm::MeticulousMd5)]);
    pair.ends[1].set_keys(BTreeMap::new());
    pair.ends[1].set_peers(pair.now, &BTreeMap::new());
    assert_eq!(pair.run(1000)[0], [Event::Released(peer(1))]);

    pair.ends[0].set_keys([(1, Keys::default())].into());
    pair.ends[0].set_peers(pair.now, &watching([1], 50));
    pair.sent[0].clear();
    pair.run(5000);
    assert_eq!(pair.sent[0], []);
}

#[test]
fn sequence_numbers_survive_a_restart_and_the_state_holds_no_secret() {
    for &algorithm in &ALGORITHMS[1..] {
        let keys = [key(1, algorithm)];
        let mut pair = Pair::up_with([50, 50], &keys);
        let (old, change) = (pair.datagrams[1][0].clone(), pair.report(0).last_change);
        pair.ends[0].set_restarting(true);
        assert_eq!(pair.run(100), NOTHING);
        let saved = pair.ends[0].save(pair.now);
        assert!(!saved.windows(6).any(|it| it == b"secret"));
        pair.ends[0] = Sessions::new(3);
        assert_eq!(pair.run(12_000), NOTHING);

        pair.ends[0].resume(pair.now, &saved).unwrap();
        pair.rekey(0, &keys);
        assert_eq!(pair.inject(&old), Err(Reason::BadSequence));
        assert_eq!(pair.run(30_000), NOTHING, "{algorithm:?}");
        assert_eq!(pair.report(0).last_change, change);
    }
}

#[test]
fn a_slow_session_outlives_a_kill_although_its_saved_number_is_old() {
    for &algorithm in &ALGORITHMS[1..] {
        let keys = [key(1, algorithm)];
        let mut pair = Pair::up_with([300, 300], &keys);
        pair.run(3000);
        let saved = pair.ends[0].save(pair.now);
        pair.run(4900);
        pair.ends[0] = Sessions::new(3);
        assert_eq!(pair.run(200), NOTHING);

        pair.ends[0].resume(pair.now, &saved).unwrap();
        pair.ends[0].set_keys(sending_the_first(&keys));
        pair.ends[0].set_peers(pair.now, &watching([1], 300));
        assert_eq!(pair.run(30_000), NOTHING, "{algorithm:?}");
    }
}

#[test]
fn a_peer_that_starts_afresh_with_another_number_is_heard_again() {
    let keys = [key(1, Algorithm::MeticulousSha1)];
    let mut pair = Pair::up_with([50, 50], &keys);
    pair.ends[1] = Sessions::new(9);
    pair.rekey(1, &keys);
    pair.run(3000);
    assert_eq!([0, 1].map(|end| pair.report(end).state), [State::Up; 2]);
}
