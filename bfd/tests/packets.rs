//! The control packet.

use fastrand::Rng;
use ripwire_bfd::{Packet, Reason, State};

/// Up with Poll, a multiplier of 3, discriminators 1 and 2, and intervals of 50 ms and 1 s.
const UP: [u8; 24] = [
    0x20, 0xe0, 3, 24, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0xc3, 0x50, 0, 0x0f, 0x42, 0x40, 0, 0, 0, 0,
];

#[test]
fn the_fields_are_where_rfc_5880_has_them() {
    let packet = Packet::parse(&UP).unwrap();
    assert_eq!(
        (
            packet.state,
            packet.poll,
            packet.is_final,
            packet.multiplier.get()
        ),
        (State::Up, true, false, 3)
    );
    assert_eq!(
        (
            packet.my_discriminator.get(),
            packet.your_discriminator.unwrap().get()
        ),
        (1, 2)
    );
    assert_eq!(
        (packet.desired_min_tx, packet.required_min_rx),
        (50_000, 1_000_000)
    );
    assert_eq!(packet.to_bytes(), UP);
}

#[test]
fn each_fault_has_its_reason() {
    for (at, byte, reason) in [
        (0, 0x40, Reason::BadVersion),
        (1, 0xc1, Reason::Multipoint),
        (2, 0, Reason::BadMultiplier),
        (3, 23, Reason::BadLength),
        (3, 25, Reason::BadLength),
        (7, 0, Reason::BadDiscriminator),
        (11, 0, Reason::BadDiscriminator),
    ] {
        let mut packet = UP;
        packet[at] = byte;
        assert_eq!(Packet::parse(&packet), Err(reason), "byte {at}");
    }
    assert!((0..24).all(|length| Packet::parse(&UP[..length]) == Err(Reason::BadLength)));
}

#[test]
fn whatever_parses_survives_being_written_again() {
    let mut random = Rng::with_seed(1);
    let parsed = (0..20_000).filter_map(|_| {
        let mut bytes = [UP, UP].concat();
        (0..3).for_each(|_| bytes[random.usize(..24)] = random.u8(..));
        Packet::parse(&bytes[..random.usize(20..48)]).ok()
    });
    let checked = parsed.map(|packet| assert_eq!(Packet::parse(&packet.to_bytes()), Ok(packet)));
    assert!(checked.count() > 5000);
}
