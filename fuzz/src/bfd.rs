//! Packets into a BFD session, with time passing in between.

use std::num::NonZeroU8;
use std::time::Duration;

use bfd::{Algorithm, Key, Keys, Packet, Peer, Sessions, Settings, State};

use crate::{step, steps};

/// The one has no authentication, and the other a key of every kind.
const PLAIN: u32 = 1;
const KEYED: u32 = 2;

fn keys() -> Vec<Key> {
    use Algorithm::{Md5, MeticulousMd5, MeticulousSha1, Password, Sha1};
    let key = |it| Key::new(it as u8, it, b"secret").expect("a short secret");
    [Password, Md5, MeticulousMd5, Sha1, MeticulousSha1]
        .map(key)
        .into()
}

fn peer(interface: u32) -> Peer {
    Peer {
        interface,
        address: [10, 0, 0, 2].into(),
    }
}

pub(crate) fn watch(sessions: &mut Sessions, now: Duration) {
    let settings = Settings {
        source: [10, 0, 0, 1].into(),
        transmit_interval: Duration::from_millis(50),
        receive_interval: Duration::from_millis(70),
        multiplier: NonZeroU8::MIN,
        passive: false,
    };
    let (send, accept) = (keys().pop(), keys());
    sessions.set_keys([(KEYED, Keys { send, accept })].into());
    sessions.set_peers(now, &[PLAIN, KEYED].map(|it| (peer(it), settings)).into());
}

/// Lets the sessions work, and checks all that they send.
pub(crate) fn run_until(sessions: &mut Sessions, now: Duration) -> Vec<Packet> {
    sessions.handle_timeout(now);
    let sent: Vec<_> = std::iter::from_fn(|| sessions.poll_transmit(now))
        .take(10_000)
        .collect();
    assert!(sent.len() < 10_000, "it never comes to rest");
    sessions.reports().for_each(drop);
    while sessions.poll_change().is_some() {}
    sent.iter()
        .map(|it| Packet::parse(&it.payload).expect("its own packet"))
        .collect()
}

pub(crate) fn after(data: &[u8]) -> (Sessions, Duration) {
    let (mut sessions, mut now) = (Sessions::new(1), Duration::ZERO);
    watch(&mut sessions, now);
    for (pause, payload) in steps(data) {
        if let Ok(packet) = Packet::parse(payload) {
            assert_eq!(Packet::parse(&packet.to_bytes()), Ok(packet));
            // No fuzzer finds a digest, so what follows the packet chooses a key and a number.
            if let Some(&[key, a, b, c, d]) = payload.get(Packet::SIZE..)
                && let Some(key) = keys().get(usize::from(key))
            {
                let signed = key.sign(packet, u32::from_be_bytes([a, b, c, d]));
                let _ = sessions.handle_datagram(now, peer(KEYED), 255, &signed);
            }
        }
        for interface in [PLAIN, KEYED] {
            let _ = sessions.handle_datagram(now, peer(interface), 255, payload);
        }
        now += Duration::from_millis(u64::from(pause).pow(2));
        run_until(&mut sessions, now);
    }
    (sessions, now)
}

pub fn run(data: &[u8]) -> bool {
    after(data)
        .0
        .reports()
        .any(|(_, report)| report.state == State::Up)
}

/// Each answer that brings a session up.
pub fn seeds() -> Vec<Vec<u8>> {
    let first = run_until(&mut after(&[]).0, Duration::ZERO);
    let [plain, keyed] = [first[0], first[1]].map(|first| Packet {
        state: State::Init,
        your_discriminator: Some(first.my_discriminator),
        ..first
    });
    let unsigned = [&keyed.to_bytes()[..], &[4, 0, 0, 0, 8]].concat();
    let signed = keys().into_iter().map(|key| key.sign(keyed, 7));
    let answers = [plain.to_bytes().to_vec()]
        .into_iter()
        .chain(signed)
        .chain([unsigned]);
    answers.map(|it| step(1, &it)).collect()
}
