//! Packets into a BFD session, with time passing in between.

use std::num::NonZeroU8;
use std::time::Duration;

use bfd::{Packet, Peer, Sessions, Settings, State};

use crate::{step, steps};

fn peer() -> Peer {
    Peer {
        interface: 1,
        address: [10, 0, 0, 2].into(),
    }
}

pub(crate) fn watch(sessions: &mut Sessions, now: Duration) {
    let settings = Settings {
        source: [10, 0, 0, 1].into(),
        interval: Duration::from_millis(50),
        multiplier: NonZeroU8::MIN,
    };
    sessions.set_peers(now, &[(peer(), settings)].into());
}

/// Lets the sessions work, and checks all that they send.
pub(crate) fn run_until(sessions: &mut Sessions, now: Duration) -> Vec<Packet> {
    sessions.handle_timeout(now);
    let sent: Vec<_> = std::iter::from_fn(|| sessions.poll_transmit(now))
        .take(10_000)
        .collect();
    assert!(sent.len() < 10_000, "it never comes to rest");
    sessions.reports().for_each(drop);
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
        }
        let _ = sessions.handle_datagram(now, peer(), 255, payload);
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

/// The answer that brings the session up.
pub fn seeds() -> Vec<Vec<u8>> {
    let first = run_until(&mut after(&[]).0, Duration::ZERO)[0];
    let answer = Packet {
        state: State::Init,
        your_discriminator: Some(first.my_discriminator),
        ..first
    };
    vec![step(1, &answer.to_bytes())]
}
