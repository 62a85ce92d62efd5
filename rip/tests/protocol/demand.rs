//! A demand circuit's packets (RFC 2091). The simulator runs whole networks of them.

use ripwire_rip::{Limits, Reason, SplitHorizon};

use crate::packets::{Rte, decode, encode, rte};
use crate::rig::{Ip, Rig, datagram};

const UPDATE_REQUEST: u8 = 9;
const UPDATE: u8 = 10;
const ACKNOWLEDGE: u8 = 11;
const FLUSH: u8 = 1;

fn packet(v: Ip, command: u8, flush: u8, sequence: u8, entries: &[Rte]) -> Vec<u8> {
    let mut packet = encode(command, v.version(), entries);
    packet.splice(4..4, [1, flush, 0, sequence]);
    packet
}

fn say(rig: &mut Rig, v: Ip, command: u8, flush: u8, sequence: u8, entries: &[Rte]) {
    rig.receive(datagram(
        v.host(1, 2),
        &packet(v, command, flush, sequence, entries),
    ));
}

/// The first link is a circuit on which both ends have sent and acknowledged their tables.
fn established(v: Ip) -> Rig {
    let mut rig = Rig::with(|config| config.interfaces[0].demand_circuit = true);
    say(&mut rig, v, ACKNOWLEDGE, FLUSH, 0, &[]);
    say(
        &mut rig,
        v,
        UPDATE,
        FLUSH,
        0,
        &[rte(v.far(1), 1), rte(v.far(2), 1)],
    );
    assert_eq!(
        rig.sent_on(v, 1, ACKNOWLEDGE)[0].transmit.payload,
        packet(v, ACKNOWLEDGE, FLUSH, 0, &[])
    );
    rig.wait(6.0);
    rig.sent.clear();
    rig
}

#[test]
fn an_idle_circuit_is_silent_and_its_routes_stand() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        rig.wait(86_400.0);
        assert!(!rig.sent.iter().any(|sent| sent.is_on(v, 1)));
        assert_eq!(rig.metric(v.far(1)), Some(2));
    }
}

#[test]
fn a_change_is_repeated_until_it_is_acknowledged() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        rig.hear(v.host(2, 2), &[rte(v.far(3), 1)]);
        rig.wait(1.5);
        say(&mut rig, v, ACKNOWLEDGE, 0, 7, &[]);
        rig.wait(1.0);
        say(&mut rig, v, ACKNOWLEDGE, 0, 1, &[]);
        rig.wait(60.0);

        let updates = rig
            .sent_on(v, 1, UPDATE)
            .into_iter()
            .map(|it| it.transmit.payload);
        assert_eq!(
            Vec::from_iter(updates),
            vec![packet(v, UPDATE, 0, 1, &[rte(v.far(3), 2)]); 3]
        );
    }
}

#[test]
fn a_neighbor_that_never_acknowledges_loses_its_routes_and_is_polled() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        rig.hear(v.host(2, 2), &[rte(v.far(3), 1)]);
        rig.wait(182.0);
        assert_eq!(rig.via(v.far(1)), []);

        rig.sent.clear();
        rig.wait(300.0);
        assert_eq!(
            [UPDATE_REQUEST, UPDATE].map(|command| rig.sent_on(v, 1, command).len()),
            [10, 0]
        );
    }
}

#[test]
fn what_a_flush_does_not_repeat_times_out() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        say(&mut rig, v, UPDATE, FLUSH, 1, &[]);
        say(&mut rig, v, UPDATE, 0, 2, &[rte(v.far(1), 1)]);
        rig.wait(181.0);
        assert_eq!([1, 2].map(|n| rig.metric(v.far(n))), [Some(2), Some(16)]);
    }
}

#[test]
fn a_request_is_answered_by_a_flush_and_the_whole_table() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        say(&mut rig, v, UPDATE_REQUEST, 0, 0, &[]);
        rig.wait(0.1);
        let update = &rig.sent_on(v, 1, UPDATE)[0].transmit.payload;
        assert_eq!(
            (update[5], decode(&update[4..], v == Ip::V6).len()),
            (FLUSH, 5)
        );
    }
}

#[test]
fn an_update_that_was_overtaken_is_ignored() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        say(&mut rig, v, UPDATE, 0, 2, &[rte(v.far(1), 5)]);
        let late = packet(v, UPDATE, 0, 1, &[rte(v.far(1), 16)]);
        rig.assert_ignores(datagram(v.host(1, 2), &late), Reason::OutOfOrder);
    }
}

#[test]
fn a_late_copy_of_a_flush_makes_it_ask_for_the_table_again() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        say(&mut rig, v, UPDATE, 0, 1, &[rte(v.far(3), 1)]);
        say(&mut rig, v, UPDATE_REQUEST, 0, 0, &[]);
        for _ in 0..2 {
            say(&mut rig, v, UPDATE, FLUSH, 0, &[]);
        }
        rig.wait(1.5);
        assert_eq!(rig.sent_on(v, 1, UPDATE_REQUEST).len(), 1);
    }
}

#[test]
fn routes_that_a_limit_refused_are_asked_for_once_there_is_room() {
    let limits: [fn(&mut Limits); 2] = [
        |limits| limits.max_routes = 2,
        |limits| limits.max_routes_per_neighbor = 2,
    ];
    for v in Ip::BOTH {
        for limit in limits {
            let mut rig = established(v);
            rig.reconfigure(|config| limit(&mut config.limits));
            let table = [1, 2, 3].map(|n| rte(v.far(n), 1));
            say(&mut rig, v, UPDATE, FLUSH, 1, &table);
            rig.sent.clear();
            rig.wait(600.0);
            assert_eq!(rig.metric(v.far(3)), None);
            assert!(rig.sent_on(v, 1, UPDATE_REQUEST).is_empty());

            say(&mut rig, v, UPDATE, 0, 2, &[rte(v.far(1), 16)]);
            // A lost route keeps its place in the table until it is collected.
            for _ in 0..125 {
                rig.wait(1.0);
                let ours = rig.sent_on(v, 1, UPDATE).pop();
                if let Some(payload) = ours.map(|it| it.transmit.payload) {
                    say(&mut rig, v, ACKNOWLEDGE, payload[5], payload[7], &[]);
                }
            }
            assert!(!rig.sent_on(v, 1, UPDATE_REQUEST).is_empty());
            say(&mut rig, v, UPDATE, FLUSH, 3, &table[1..]);
            assert_eq!(rig.metric(v.far(3)), Some(2));
        }
    }
}

#[test]
fn split_horizon_cannot_be_switched_off() {
    for v in Ip::BOTH {
        let mut rig = established(v);
        rig.reconfigure(|config| config.interfaces[0].split_horizon = SplitHorizon::None);
        say(&mut rig, v, UPDATE, FLUSH, 1, &[rte(v.far(1), 1)]);
        let mut told = Vec::new();
        for _ in 0..10 {
            rig.sent.clear();
            rig.wait(1.0);
            for sent in rig.sent_on(v, 1, UPDATE) {
                let payload = sent.transmit.payload;
                say(&mut rig, v, ACKNOWLEDGE, payload[5], payload[7], &[]);
                told.extend(decode(&payload[4..], v == Ip::V6));
            }
        }
        assert!(told.contains(&rte(v.far(1), 16)) && !told.contains(&rte(v.far(1), 2)));
    }
}
