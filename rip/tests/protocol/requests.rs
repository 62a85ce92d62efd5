//! Answers to requests.

use std::net::SocketAddr;

use ripwire_rip::{Datagram, Query, Reason, Rule, SendMode};

use crate::packets::{REQUEST, RESPONSE, encode, rte, whole_table_request};
use crate::rig::{Ip, Rig, datagram, ip, net};

#[test]
fn the_whole_table_goes_to_the_requester_with_split_horizon() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1)]);
        let request = whole_table_request(v.version());
        let request = datagram(v.host(1, 3), &request);
        rig.receive(request);
        rig.wait(1.0);

        assert_eq!(
            rig.sent_on(v, 1, RESPONSE)[0].transmit.destination,
            request.source
        );
        assert_eq!(
            [v.far(1), v.connected(2)].map(|it| rig.told_metric(v, 1, it)),
            [Some(16), Some(1)]
        );
    }
}

#[test]
fn named_prefixes_are_answered_without_split_horizon_but_not_past_a_filter() {
    for v in Ip::BOTH {
        let mut rig = Rig::with(|config| {
            config.interfaces[0]
                .export
                .deny
                .push(Rule::within(v.far(2)))
        });
        rig.hear(v.host(1, 2), &[rte(v.far(1), 1), rte(v.far(2), 1)]);
        let query = Query::new(
            rig.now(),
            v.host(1, 1).address,
            &[1, 2, 3].map(|n| v.far(n)),
            Vec::new(),
        );
        rig.receive(datagram(v.host(1, 3), &query.requests()[0]));

        let answer = query
            .read(&rig.sent_on(v, 1, RESPONSE)[0].transmit.payload)
            .unwrap();
        let answer: Vec<_> = answer
            .iter()
            .map(|it| (it.prefix, it.metric.get()))
            .collect();
        assert_eq!(answer, [(v.far(1), 2), (v.far(2), 16), (v.far(3), 16)]);
    }
}

#[test]
fn an_empty_request_gets_no_answer() {
    for v in Ip::BOTH {
        let mut rig = Rig::new();
        rig.assert_ignores(
            datagram(v.host(1, 2), &encode(REQUEST, v.version(), &[])),
            Reason::EmptyRequest,
        );
        rig.wait(1.0);
        assert!(rig.sent.is_empty());
    }
}

#[test]
fn a_version_1_request_gets_a_version_1_answer_or_none() {
    let (v, request) = (Ip::V4, whole_table_request(1));
    Rig::new().assert_ignores(datagram(v.host(1, 2), &request), Reason::NotSending);

    let mut rig = Rig::with(|config| config.interfaces[0].send = SendMode::V1Compatible);
    rig.receive(datagram(v.host(1, 2), &request));
    rig.wait(1.0);
    let networks = ["10.0.1.0/0", "10.0.2.0/0", "10.0.3.0/0"].map(|it| rte(net(it), 1));
    assert_eq!(rig.sent[0].transmit.payload, encode(RESPONSE, 1, &networks));
}

#[test]
fn a_ripng_query_from_another_port_is_answered_from_a_global_address() {
    let (mut rig, v, request) = (Rig::new(), Ip::V6, whole_table_request(1));
    let source = SocketAddr::new(v.host(1, 2).address, 5000);
    rig.receive(Datagram {
        source,
        ..datagram(v.host(1, 2), &request)
    });
    rig.wait(1.0);

    let answer = &rig.sent[0].transmit;
    assert_eq!(
        (answer.source, answer.destination),
        (ip("fd00:1::1"), source)
    );
}

#[test]
fn requests_from_off_the_link_need_leave_and_are_answered_sparingly() {
    for v in Ip::BOTH {
        let (mut rig, request) = (Rig::new(), whole_table_request(v.version()));
        let source = SocketAddr::new(v.far(1).hosts().nth(1).unwrap(), 5000);
        let request = Datagram {
            source,
            ..datagram(v.host(1, 2), &request)
        };
        rig.assert_ignores(request, Reason::QueryRefused);

        rig.reconfigure(|config| config.allow_queries_from.push(v.far(1)));
        for _ in 0..1000 {
            rig.receive(request);
            rig.wait(0.01);
        }
        let answers = rig
            .sent
            .iter()
            .filter(|it| it.transmit.destination == source);
        assert!((20..=25).contains(&answers.count()));
    }
}
