//! Living with RIPv1: the switches, and masks that have to be inferred.

use ripwire_rip::{Reason, ReceiveMode, SendMode};

use crate::packets::{RESPONSE, encode, rte};
use crate::rig::{Ip, Rig, datagram, ip, net};

const V4: Ip = Ip::V4;

#[test]
fn a_missing_mask_is_inferred_in_either_version() {
    for version in [1, 2] {
        for meant in [
            "10.5.6.0/24",
            "10.5.6.7/32",
            "11.0.0.0/8",
            "172.16.0.0/16",
            "172.16.1.0/32",
            "192.168.7.0/24",
            "0.0.0.0/0",
        ] {
            let (mut rig, meant) = (Rig::new(), net(meant));
            let packet = encode(
                RESPONSE,
                version,
                &[rte(net(&format!("{}/0", meant.addr())), 1)],
            );
            rig.receive(datagram(V4.host(1, 2), &packet));
            assert_eq!(Vec::from_iter(rig.kernel.into_keys()), [meant]);
        }
    }
}

#[test]
fn the_send_switch_sets_the_version_and_the_destination() {
    for (mode, expected) in [
        (SendMode::V1, Some((1, ip("10.0.1.255")))),
        (SendMode::V1Compatible, Some((2, ip("10.0.1.255")))),
        (SendMode::V2, Some((2, ip("224.0.0.9")))),
        (SendMode::None, None),
    ] {
        let mut rig = Rig::with(|config| config.interfaces[0].send = mode);
        rig.wait_for_update();
        let sent = rig.sent_on(V4, 1, RESPONSE).pop().map(|it| it.transmit);
        assert_eq!(
            sent.map(|it| (it.payload[1], it.destination.ip())),
            expected
        );
    }
}

#[test]
fn the_receive_switch_picks_the_versions() {
    for (mode, heard) in [
        (ReceiveMode::V1, [true, false]),
        (ReceiveMode::V2, [false, true]),
        (ReceiveMode::Both, [true, true]),
        (ReceiveMode::None, [false, false]),
    ] {
        for (version, heard) in (1..).zip(heard) {
            let mut rig = Rig::with(|config| config.interfaces[0].receive = Some(mode));
            rig.receive(datagram(
                V4.host(1, 2),
                &encode(RESPONSE, version, &[rte(net("10.9.9.0/0"), 1)]),
            ));
            assert_eq!(rig.kernel.len() == 1, heard, "{mode:?} {version}");
            assert_eq!(rig.ignored().contains_key(&Reason::VersionRefused), !heard);
        }
    }
}

#[test]
fn version_1_routers_are_told_only_what_they_understand() {
    for mode in [SendMode::V1, SendMode::V1Compatible] {
        let mut rig = Rig::with(|config| config.interfaces[0].send = mode);
        let understood = [("10.5.6.0/24", 1), ("10.5.7.7/32", 2), ("0.0.0.0/0", 3)];
        let summarized = [("172.16.1.0/24", 7), ("172.16.2.0/24", 4)];
        let hidden = [
            ("10.6.0.0/16", 1),
            ("10.5.8.128/25", 1),
            ("192.168.0.0/16", 1),
        ];
        let routes = [&understood[..], &summarized, &hidden].concat();
        rig.hear(
            V4.host(2, 2),
            &Vec::from_iter(
                routes
                    .iter()
                    .map(|(prefix, metric)| rte(net(prefix), *metric)),
            ),
        );
        rig.wait_for_update();

        let told = rig.told(V4, 1).into_values().filter(|it| it.metric > 1);
        let mut told: Vec<_> = told.map(|it| (it.metric, it.prefix.addr())).collect();
        told.sort_unstable();
        assert_eq!(
            told,
            [
                (2, ip("10.5.6.0")),
                (3, ip("10.5.7.7")),
                (4, ip("0.0.0.0")),
                (5, ip("172.16.0.0"))
            ]
        );
    }
}
