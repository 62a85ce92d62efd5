//! Authentication.

use std::time::Duration;

use ripwire_rip::{Algorithm, Event, Key, Reason, ReceiveMode, Secret};

use crate::packets::{RESPONSE, encode, rte};
use crate::rig::{Ip, Rig, UNIX_START, config, datagram, links, net};

const V4: Ip = Ip::V4;
pub const ALGORITHMS: [Algorithm; 6] = [
    Algorithm::Password,
    Algorithm::Md5,
    Algorithm::HmacSha1,
    Algorithm::HmacSha256,
    Algorithm::HmacSha384,
    Algorithm::HmacSha512,
];

pub fn key(id: u8, algorithm: Algorithm, secret: &str) -> Key {
    Key::new(id, algorithm, Secret::new(secret))
}

pub fn with_keys(keys: &[Key]) -> Rig {
    Rig::with(|config| config.interfaces[0].keys = keys.into())
}

/// Host 2 of the first link, which has a route to pass on.
fn neighbor(keys: &[Key]) -> Rig {
    let mut config = config();
    config.interfaces[0].keys = keys.into();
    let mut rig = Rig::starting(config, links(2));
    rig.hear(V4.host(2, 9), &[rte(V4.far(1), 1)]);
    rig
}

fn next_update(neighbor: &mut Rig) -> Vec<u8> {
    neighbor.wait_for_update();
    neighbor.sent_on(V4, 1, RESPONSE).remove(0).transmit.payload
}

#[test]
fn only_the_right_key_is_accepted() {
    for algorithm in ALGORITHMS {
        let from = V4.host(1, 2);
        let update = |keys: &[Key]| next_update(&mut neighbor(keys));
        let right = [key(1, algorithm, "right")];
        let mut rig = with_keys(&right);

        rig.assert_ignores(
            datagram(from, &update(&[key(1, algorithm, "wrong")])),
            Reason::WrongSecret,
        );
        rig.assert_ignores(datagram(from, &update(&[])), Reason::Unauthenticated);
        Rig::new().assert_ignores(
            datagram(from, &update(&right)),
            Reason::UnexpectedAuthentication,
        );

        rig.receive(datagram(from, &update(&right)));
        assert_eq!(rig.metric(V4.far(1)), Some(3));
    }
}

#[test]
fn a_new_neighbor_gets_the_table_without_a_signed_request() {
    let mut rig = with_keys(&[key(1, Algorithm::Md5, "right")]);
    rig.receive(datagram(V4.host(1, 2), &signed_with_md5(1, 16)));
    rig.wait(0.1);
    assert_eq!(rig.told_metric(V4, 1, V4.connected(2)), Some(1));
}

#[test]
fn a_password_is_the_first_entry_and_padded_with_zeros() {
    let update = next_update(&mut neighbor(&[key(0, Algorithm::Password, "open")]));
    assert_eq!(
        update[4..24],
        *b"\xff\xff\0\x02open\0\0\0\0\0\0\0\0\0\0\0\0"
    );

    let late = [&update[..4], &update[24..], &update[4..24]].concat();
    let mut rig = with_keys(&[key(0, Algorithm::Password, "open")]);
    rig.assert_ignores(datagram(V4.host(1, 2), &late), Reason::Unauthenticated);
}

#[test]
fn no_changed_bit_passes_a_digest() {
    for &algorithm in &ALGORITHMS[1..] {
        let keys = [key(1, algorithm, "right")];
        let (mut rig, update) = (with_keys(&keys), next_update(&mut neighbor(&keys)));
        for bit in 0..update.len() * 8 {
            let mut changed = update.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            rig.receive(datagram(V4.host(1, 2), &changed));
        }
        assert!(rig.kernel.is_empty());
        assert_eq!(rig.ignored().values().sum::<u64>(), update.len() as u64 * 8);
    }
}

#[test]
fn a_key_shuts_out_version_1_unless_the_switch_lets_it_in() {
    let mut rig = with_keys(&[key(1, Algorithm::Md5, "right")]);
    let update = encode(RESPONSE, 1, &[rte(net("10.9.9.0/0"), 1)]);
    rig.assert_ignores(datagram(V4.host(1, 2), &update), Reason::VersionRefused);

    rig.reconfigure(|config| config.interfaces[0].receive = Some(ReceiveMode::Both));
    rig.receive(datagram(V4.host(1, 2), &update));
    assert_eq!(rig.kernel.len(), 1);
}

#[test]
fn an_older_sequence_number_is_a_replay_and_an_equal_one_is_not() {
    let keys = [key(1, Algorithm::HmacSha256, "right")];
    let (mut rig, mut neighbor) = (with_keys(&keys), neighbor(&keys));
    let [old, new] = [(); 2].map(|()| next_update(&mut neighbor));
    for _ in 0..2 {
        rig.receive(datagram(V4.host(1, 2), &new));
    }
    assert!(rig.ignored().is_empty());
    rig.assert_ignores(datagram(V4.host(1, 2), &old), Reason::Replayed);
}

#[test]
fn a_neighbor_may_count_afresh_once_its_routes_have_timed_out() {
    for first in [0, 1, 7] {
        let mut rig = with_keys(&[key(1, Algorithm::Md5, "right")]);
        rig.receive(datagram(V4.host(1, 2), &signed_with_md5(200, 16)));
        let afresh = signed_with_md5(first, 16);
        rig.wait(179.0);
        rig.assert_ignores(datagram(V4.host(1, 2), &afresh), Reason::Replayed);

        rig.wait(2.0);
        rig.receive(datagram(V4.host(1, 2), &afresh));
        assert_eq!(rig.metric(V4.far(2)), Some(2));
    }
}

#[test]
fn a_neighbor_on_a_demand_circuit_is_heard_again_after_it_counts_afresh() {
    let mut config = config();
    config.interfaces[0].keys = vec![key(1, Algorithm::Md5, "right")];
    config.interfaces[0].demand_circuit = true;
    let [mut rig, mut other] = [1, 2].map(|host| Rig::starting(config.clone(), links(host)));
    let converse = |rig: &mut Rig, other: &mut Rig, seconds| {
        for _ in 0..seconds {
            pass_on(rig, other, 1);
            pass_on(other, rig, 2);
        }
    };
    other.uptime += Duration::from_secs(100_000);
    other.hear(V4.host(2, 9), &[rte(V4.far(1), 1)]);
    converse(&mut rig, &mut other, 20);
    assert_eq!(rig.metric(V4.far(1)), Some(3));

    let mut other = Rig::starting(config, links(2));
    other.change_links(|links| links[1].addresses = vec![net("10.9.9.2/24").into()]);
    converse(&mut rig, &mut other, 600);
    assert_eq!(rig.metric(net("10.9.9.0/24")), Some(2));
}

/// Lets a second pass for `from`, which is that host of the first link, and delivers what it sent.
fn pass_on(from: &mut Rig, to: &mut Rig, host: u8) {
    from.wait(1.0);
    for sent in from.sent.drain(..).filter(|sent| sent.is_on(V4, 1)) {
        to.receive(datagram(V4.host(1, host), &sent.transmit.payload));
    }
}

#[test]
fn a_secret_longer_than_its_digest_is_accepted_in_both_preparations() {
    use sha1::{Digest, Sha1};
    let secret = "thirty bytes of secret, no less";
    let configured = key(1, Algorithm::HmacSha1, secret);
    // RFC 4822 section 2.5 hashes such a key first.
    let hashed = Key::new(
        1,
        Algorithm::HmacSha1,
        Secret::new(&Sha1::digest(secret)[..]),
    );
    let as_the_rfc_says = Key {
        hash_long_secret: true,
        ..configured.clone()
    };
    let signed = |key: &Key| next_update(&mut neighbor(std::slice::from_ref(key)));
    assert_eq!(signed(&as_the_rfc_says), signed(&hashed));
    assert_ne!(signed(&configured), signed(&hashed));
    for theirs in [configured.clone(), hashed] {
        let mut rig = with_keys(std::slice::from_ref(&configured));
        rig.receive(datagram(
            V4.host(1, 2),
            &next_update(&mut neighbor(&[theirs])),
        ));
        assert_eq!(rig.metric(V4.far(1)), Some(3));
    }
}

#[test]
fn keyed_md5_may_state_a_length_of_16_or_20() {
    for (length, accepted) in [(16, true), (20, true), (18, false)] {
        let mut rig = with_keys(&[key(1, Algorithm::Md5, "right")]);
        rig.receive(datagram(V4.host(1, 2), &signed_with_md5(5, length)));
        assert_eq!(rig.kernel.len() == 1, accepted, "{length}");
    }
}

/// RFC 2082 section 3.2.1, with key 1 and the secret "right".
fn signed_with_md5(sequence: u8, stated_length: u8) -> Vec<u8> {
    use md5::{Digest, Md5};
    let plain = encode(RESPONSE, 2, &[rte(V4.far(2), 1)]);
    let entry = [0xff, 0xff, 0, 3, 0, 44, 1, stated_length, 0, 0, 0, sequence];
    let signed = [
        &plain[..4],
        &entry,
        &[0; 8],
        &plain[4..],
        &[0xff, 0xff, 0, 1],
    ]
    .concat();
    let digest = Md5::digest([&signed[..], b"right", &[0; 11]].concat());
    [&signed[..], &digest].concat()
}

#[test]
fn a_signed_packet_stays_within_512_bytes() {
    for (algorithm, entries) in ALGORITHMS.into_iter().zip([24, 23, 23, 22, 21, 21]) {
        let mut neighbor = neighbor(&[key(1, algorithm, "right")]);
        neighbor.hear(
            V4.host(2, 9),
            &Vec::from_iter((0..50).map(|n| rte(V4.far(n), 1))),
        );
        assert!(next_update(&mut neighbor).len() <= 512);
        assert_eq!(
            neighbor.sent_on(V4, 1, RESPONSE)[0].entries().len(),
            entries
        );
    }
}

#[test]
fn a_rollover_drops_no_update_and_then_retires_the_old_key() {
    let (mut old, mut new) = (
        key(1, Algorithm::Md5, "old"),
        key(2, Algorithm::HmacSha512, "new"),
    );
    new.send.from = Some(UNIX_START + 50);
    old.accept.until = Some(UNIX_START + 100);
    let keys = [old.clone(), new];
    let (mut rig, mut rolling) = (with_keys(&keys), neighbor(&keys));
    let key_ids = [(); 3].map(|()| {
        let update = next_update(&mut rolling);
        rig.wait(42.0);
        rig.receive(datagram(V4.host(1, 2), &update));
        update[10]
    });

    assert_eq!(key_ids, [1, 2, 2]);
    assert!(rig.ignored().is_empty());
    rig.assert_ignores(
        datagram(V4.host(1, 3), &next_update(&mut neighbor(&[old]))),
        Reason::UnknownKey,
    );
}

#[test]
fn without_a_valid_key_it_falls_silent_and_says_so_once() {
    let mut expiring = key(1, Algorithm::Md5, "right");
    expiring.send.until = Some(UNIX_START + 5);
    let mut rig = with_keys(&[expiring]);
    rig.wait(100.0);
    assert!(rig.sent_on(V4, 1, RESPONSE).is_empty());
    assert_eq!(rig.events, [Event::NoSendKey { interface: 1 }]);
}

#[test]
fn a_secret_is_neither_printed_nor_saved() {
    let rig = with_keys(&[key(1, Algorithm::HmacSha1, "hunter2")]);
    let printed = format!("{:?}", rig.router);
    assert!(
        printed.contains("HmacSha1")
            && !printed.contains("hunter2")
            && !printed.contains("104, 117, 110")
    );
    assert!(!String::from_utf8_lossy(&rig.router.save(rig.now())).contains("hunter2"));
}
